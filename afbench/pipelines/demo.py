"""Demonstrate the whole pipeline on synthetic music, for `afbench demo`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import get_args

from afbench.audio.encode import encode
from afbench.common.choices import Difficulty
from afbench.common.errors import AfbenchError, capture_notes, log
from afbench.common.files import atomic_path, write_text
from afbench.common.parallel import parallel_map
from afbench.corpus import music
from afbench.corpus.filtering import filter_tracks
from afbench.corpus.track_lists import list_tracks
from afbench.dataset.packaging import package
from afbench.evaluation.evaluate import evaluate
from afbench.generation.generate import generate
from afbench.matchers.match import match
from afbench.reporting.report import report
from afbench.tables.writer import write_frame

# The demo is small so that it finishes quickly.
_TRACK_COUNT = 14
_SECONDS_PER_TRACK = 45
_CHUNKS_PER_DATASET = 24
# A folder whose ABOUT.txt has exactly this text is from an earlier demo, and may be overwritten.
_ABOUT = "Made by 'afbench demo'. All the audio here is synthetic. It is safe to delete.\n"


def run_demo(folder: Path, threads: int | None) -> str:
    """Run the demo in `folder`, and return a summary to print.

    The demo synthesises some tracks and filters out a duplicate. It then generates an easy, a medium and a hard
    dataset. For each dataset, it runs the built-in baseline matcher, scores the matches and makes a zip file. Finally
    it writes a report on the hard dataset.
    """
    about_file = folder / "ABOUT.txt"
    is_demo_folder = (
        about_file.is_file() and about_file.stat().st_size == len(_ABOUT) and about_file.read_bytes() == _ABOUT.encode()
    )
    if folder.exists() and not is_demo_folder and (folder.is_file() or any(folder.iterdir())):
        raise AfbenchError(f"{folder} holds other files; set --out to a new or empty folder.")
    write_text(about_file, _ABOUT)
    log.info("Composing %s synthetic tracks, and one duplicate for the filter to find", _TRACK_COUNT)
    # The extra track is an MP3 copy of track 3, which gives the duplicate filter something to find.
    pieces = [(seed, f"synthetic{seed:02}.flac") for seed in range(_TRACK_COUNT)] + [(3, "planted-copy.mp3")]
    list(parallel_map(lambda piece: _write_track(piece[0], folder / "music" / piece[1]), pieces, threads))
    credits = {"artist_name": "afbench (synthetic)", "license_title": "CC0 1.0"}
    write_frame(folder / "tracks.csv", list_tracks(folder / "music", threads=threads).assign(**credits))
    tracks = filter_tracks(folder / "tracks.csv", folder / "distinct.csv", threads=threads).kept
    rows = []
    for seed, name in enumerate(get_args(Difficulty), 1):
        log.info("Generating, matching, scoring and zipping %s", name)
        dataset = generate(
            tracks,
            folder / name,
            difficulty=name,
            chunks=_CHUNKS_PER_DATASET,
            seed=seed,
            threads=threads,
            overwrite=True,
        )
        with _only_warnings():  # The messages about what is cached would only distract from the demo.
            match_result = match(folder / name, folder / f"{name}.baseline.csv", threads=threads)
        levels = evaluate(dataset.annotation_file, match_result.matches).levels
        with capture_notes():  # The warnings concern metadata that only a published dataset needs.
            package(folder / name, folder / f"{name}.zip")
        rates = [
            levels[level].total[f"pooled_{rate}"] for level in ("files", "seconds") for rate in ("recall", "precision")
        ]
        rows.append(f"{name:8}{dataset.chunks:7}" + "".join(f"{rate:11.1%}" for rate in rates))
    page = report(
        dataset.annotation_file,
        {"baseline": folder / "hard.baseline.csv"},
        folder / "report.html",
        dataset=folder / "hard",
    )
    return "\n".join(
        [
            "\nResults of the baseline matcher on synthetic music, counted by files and by seconds\n",
            f"{'':15}{'files':>11}{'':11}{'seconds':>11}",
            f"{'':8}{'chunks':>7}" + f"{'recall':>11}{'precision':>11}" * 2,
            *rows,
            f"\nDatasets  {folder / 'easy'}, medium and hard, each also as a zip",
            f"Matches   {folder / 'hard.baseline.csv'} and one for each other dataset",
            f"Report    {page}  (open it in a browser)",
        ]
    )


@contextmanager
def _only_warnings() -> Iterator[None]:
    """Hide informational log messages inside the `with` block."""
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _write_track(seed: int, path: Path) -> None:
    """Compose a synthetic track from `seed`, and encode it in the format that the suffix of `path` names."""
    with atomic_path(path) as draft:
        encode(music.compose(seed, _SECONDS_PER_TRACK), music.RATE, path.suffix[1:], draft)
