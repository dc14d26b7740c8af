"""The `run` stage."""

import functools
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import get_args

import pandas as pd

from afbench.audio.tools import tool_versions
from afbench.baseline.version import code_version
from afbench.common.cache import content_hash, key_of
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, UsageError, log, require_choice
from afbench.common.files import PathLike, write_text
from afbench.common.locks import locked
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map, usable_cores
from afbench.common.version import VERSION
from afbench.corpus.filtering import filter_tracks
from afbench.corpus.listing import list_tracks
from afbench.leaderboard.datasets import SuiteMaker
from afbench.leaderboard.entries import Entry, enter, folder_name
from afbench.leaderboard.estimate import estimate
from afbench.leaderboard.leaderboard import Leaderboard, leaderboard_page
from afbench.leaderboard.results import Record, Scored, overall_verdict, score_entries, system_records
from afbench.leaderboard.speech import has_mostly_short_clips, join_clips
from afbench.leaderboard.stamps import Stamps
from afbench.leaderboard.suite import Suite, load_suite
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName
from afbench.matchers.match import program_of
from afbench.matchers.program import Job
from afbench.matchers.runner import RunOptions
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame

_SOUNDS = {"noise": "noise", "speech": "speech", "impulses": "rooms", "microphones": "microphones"}
_CANDIDATES_FOR_HIT_RATES = 10


def run(
    music: PathLike,
    out: PathLike,
    *,
    matchers: Sequence[MatcherName | PathLike] = ("baseline",),
    size: Size = "small",
    suite: PathLike | None = None,
    noise_dir: PathLike | None = None,
    speech_dir: PathLike | None = None,
    impulse_dir: PathLike | None = None,
    microphone_dir: PathLike | None = None,
    force: bool = False,
    link: bool = False,
    timeout: float | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Leaderboard:
    """List and filter music, generate a suite of datasets, run each matcher on them, and rank the matchers.

    The same call resumes an interrupted run. With one more matcher, or a changed one, it does only that work.

    Args:
        music: A folder of music, or a track list.
        out: The folder to work in. It gets `report.html` and `results.json`.
        matchers: Built-in matchers' names, and TOML files that describe others.
        size: `small` is a first look, `standard` has intervals of about 3 points, and `large` is for a cluster.
        suite: A TOML file of conditions, in place of the built-in suite.
        noise_dir, speech_dir, impulse_dir, microphone_dir: Recordings to use in place of the synthetic ones.
        force: Run every matcher again, and reuse none of its indexes or results. The datasets are kept.
        link, timeout: As in `match`.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler for listing, filtering, generating and the baseline.

    Returns:
        The results, as in `results.json`.

    Example:
        >>> board = afbench.run("music", "benchmark", suite="suite.toml")
        >>> board.systems[0]["name"]
        'baseline'
    """
    require_choice(size, get_args(Size), "size")
    chosen_suite, cores = load_suite(suite), usable_cores(threads)
    if timeout is not None and not timeout > 0:
        raise UsageError(f"--timeout must be more than 0 seconds, not {timeout}.")
    named = _named([matchers] if isinstance(matchers, str | os.PathLike) else matchers)
    given = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    recordings = {kind: Path(folder) for kind, folder in given.items() if folder is not None}
    stamps = Stamps(_claim(Path(out), [Path(music), *recordings.values()]))
    with locked(stamps.out / ".lock", out):
        tracks, tracks_key = _distinct_tracks(Path(music), stamps, threads, scheduler)
        log.info("%s", estimate(chosen_suite, size, tracks["track_duration"].tolist(), len(named), cores))
        recordings_keys = {kind: _content_key(media_files(folder), threads) for kind, folder in recordings.items()}
        if "speech" in recordings and has_mostly_short_clips(recordings["speech"], threads):
            joined = stamps.out / "speech"
            work = functools.partial(join_clips, recordings["speech"], joined, threads)
            key = key_of(tool_versions(()), recordings_keys["speech"])
            stamps.make(joined, key, work, functools.partial(media_files, joined))
            recordings["speech"] = joined
        places_key = key_of(tracks_key, recordings_keys, tracks["track_file"].tolist(), recordings)
        datasets = SuiteMaker(chosen_suite, size, stamps, recordings, places_key, threads, scheduler).make(tracks)

        options = RunOptions(cores, timeout, force, link, scheduler)
        entries = [enter(name, matcher, datasets, stamps, options) for name, matcher in named.items()]
        log.info("Scoring")
        scored, entries = score_entries(entries, datasets, chosen_suite)
        signature = {"afbench": VERSION, "suite": chosen_suite.label, "size": size, "music": tracks_key[:12]}
        signature["sounds"] = key_of(recordings_keys)[:12] if recordings else "synthetic"
        board = _leaderboard(signature, chosen_suite, scored, entries, recordings)
        write_text(stamps.out / "results.json", json.dumps(asdict(board), indent=1, allow_nan=False) + "\n")
        write_text(stamps.out / "report.html", leaderboard_page(board, scored))
    return board


def _named(matchers: Sequence[PathLike]) -> dict[str, PathLike]:
    """Each matcher by its name. A file that is wrong stops the run now; a matcher that is not installed fails later."""
    named: dict[str, PathLike] = {}
    for matcher in matchers:
        name = os.fspath(matcher) if matcher in MATCHER_NAMES else program_of(matcher, Job()).name
        if folder_name(name) in map(folder_name, named):
            raise UsageError(f"Two matchers are called {name}; give each its own name in its TOML file.")
        named[name] = matcher
    if not named:
        raise UsageError("No matcher was given; name at least one, such as baseline.")
    return named


def _claim(out: Path, inputs: Sequence[Path]) -> Path:
    """`out` must be new, empty or an earlier run's, and must not lie where its queries would be taken for music."""
    for path in inputs:
        if not path.exists():
            raise AfbenchError(f"{path}: no such file or folder; check the path.")
        if out.resolve().is_relative_to(path.resolve()):
            raise AfbenchError(f"{out} is inside {path}, where its queries would be taken for input; put it elsewhere.")
    if out.exists() and not (out / ".done").is_dir() and (out.is_file() or any(out.iterdir())):
        raise AfbenchError(f"{out} holds other files; give --out a new or empty folder.")
    (out / ".done").mkdir(parents=True, exist_ok=True)
    return out


def _content_key(files: Sequence[PathLike], threads: int | None) -> str:
    present = list(filter(os.path.isfile, files))
    return key_of([os.path.basename(file) for file in present], *parallel_map(content_hash, present, threads))


def _distinct_tracks(
    music: Path, stamps: Stamps, threads: int | None, scheduler: str | None
) -> tuple[pd.DataFrame, str]:
    """The tracks that pass the filter, and a key that stands for their content."""
    listed = list_tracks(music, threads=threads, scheduler=scheduler) if music.is_dir() else read_tracks(music)
    write_frame(stamps.out / "tracks.csv", listed)
    key, distinct = _content_key(listed["track_file"].tolist(), threads), stamps.out / "distinct.csv"
    work = functools.partial(filter_tracks, listed, distinct, threads=threads, scheduler=scheduler)
    stamps.make(distinct, key_of(VERSION, code_version(), key, listed.to_numpy().tolist()), work)
    return read_tracks(distinct), key


def _leaderboard(
    signature: Mapping[str, str],
    suite: Suite,
    scored: Sequence[Scored],
    entries: Sequence[Entry],
    recordings: Mapping[str, Path],
) -> Leaderboard:
    records = system_records([entry for entry in entries if entry.error is None], scored)
    failed: list[Record] = [
        {"name": one.name, "status": "failed", "conditions": {}, "error": one.error, "log": one.log, "notes": one.notes}
        for one in entries
        if one.error is not None
    ]
    conditions = [
        {
            "name": one.dataset.condition.name,
            "description": one.description,
            "dataset": f"datasets/{one.dataset.folder.name}",
            "sweep": one.dataset.condition.sweep,
            "in_table": one.dataset.condition.is_in_table,
            "level": one.main.level,
            "signature": one.main.signature,
            "verdict": one.main.verdict,
            "comparisons": one.main.comparisons,
        }
        for one in scored
        if one.dataset.has_whole_catalogue
    ]
    used = {effect.recordings for one in suite.conditions for effect in suite.chosen_profile(one).typical.effects}
    sounds = {word: "recorded" if kind in recordings else "synthetic" for kind, word in _SOUNDS.items() if kind in used}
    line = "|".join(f"{key}:{value}" for key, value in signature.items())
    return Leaderboard(line, overall_verdict(records, scored), records + failed, conditions, sounds)
