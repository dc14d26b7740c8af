"""The `run` stage."""

import functools
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import get_args

import pandas as pd

from afbench.common.cache import content_hash
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, UsageError, log, note, quiet_notes, require_choice
from afbench.common.files import PathLike, write_text
from afbench.common.locks import locked
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map, usable_cores
from afbench.common.version import VERSION
from afbench.corpus.filtering import filter_tracks
from afbench.corpus.listing import list_tracks
from afbench.dataset.layout import audio_by_id
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName
from afbench.matchers.match import match, program_of
from afbench.matchers.program import Job
from afbench.running.datasets import Dataset, SuiteMaker
from afbench.running.estimate import estimate
from afbench.running.leaderboard import Leaderboard, leaderboard_page
from afbench.running.results import Record, Scored, overall_verdict, score_dataset, system_records
from afbench.running.speech import has_mostly_short_clips, join_clips
from afbench.running.stamps import Stamps, key_of
from afbench.running.suite import Suite, load_suite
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
        timeout: As in `match`.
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
            stamps.make(
                joined, recordings_keys["speech"], functools.partial(join_clips, recordings["speech"], joined, threads)
            )
            recordings["speech"] = joined
        places_key = key_of(tracks_key, recordings_keys, tracks["track_file"].tolist(), recordings)
        datasets = SuiteMaker(chosen_suite, size, stamps, recordings, places_key, threads, scheduler).make(tracks)

        failures = {
            name: _match_all(name, matcher, datasets, stamps, timeout, cores, scheduler)
            for name, matcher in named.items()
        }
        finished = [name for name, failure in failures.items() if failure is None]
        log.info("Scoring")
        scored = [
            score_dataset(
                one,
                chosen_suite.chosen_profile(one.condition).profile.description,
                {name: _output(stamps.out, name, one) for name in finished},
            )
            for one in (datasets if finished else ())
        ]
        signature = {"afbench": VERSION, "suite": chosen_suite.label, "size": size, "music": tracks_key[:12]}
        signature["sounds"] = key_of(recordings_keys)[:12] if recordings else "synthetic"
        board = _leaderboard(signature, chosen_suite, scored, failures, recordings)
        write_text(stamps.out / "results.json", json.dumps(asdict(board), indent=1, allow_nan=False) + "\n")
        write_text(stamps.out / "report.html", leaderboard_page(board, scored))
    return board


def _named(matchers: Sequence[PathLike]) -> dict[str, PathLike]:
    """Each matcher by its name. A file that is wrong stops the run now; a matcher that is not installed fails later."""
    named: dict[str, PathLike] = {}
    for matcher in matchers:
        name = os.fspath(matcher) if matcher in MATCHER_NAMES else program_of(matcher, Job()).name
        if _folder_name(name) in map(_folder_name, named):
            raise UsageError(f"Two matchers are called {name}; give each its own name in its TOML file.")
        named[name] = matcher
    if not named:
        raise UsageError("No matcher was given; name at least one, such as baseline.")
    return named


def _folder_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name).lower()


def _output(out: Path, name: str, dataset: Dataset) -> Path:
    return out / "matches" / _folder_name(name) / f"{dataset.folder.name}.csv"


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
    stamps.make(distinct, key_of(VERSION, key, listed.to_numpy().tolist()), work)
    return read_tracks(distinct), key


def _match_all(
    name: str,
    matcher: PathLike,
    datasets: Sequence[Dataset],
    stamps: Stamps,
    timeout: float | None,
    cores: int,
    scheduler: str | None,
) -> Record | None:
    """Run a matcher on each dataset that it has not yet answered. If it fails, return why."""
    output = None
    try:
        for number, dataset in enumerate(datasets, 1):
            output, top = (
                _output(stamps.out, name, dataset),
                _CANDIDATES_FOR_HIT_RATES if dataset.condition.hit_rates else None,
            )
            program = program_of(matcher, Job(audio_by_id(dataset.folder / "references"), cores, top))
            key = key_of(dataset.key, program.identity([*program.index, *program.query]))
            if not stamps.is_done(output, key):
                log.info("Running %s on %s (%s of %s)", name, dataset.folder.name, number, len(datasets))
            where = scheduler if matcher == "baseline" else None
            work = functools.partial(
                match, dataset.folder, output, matcher=matcher, top=top, timeout=timeout, threads=cores, scheduler=where
            )
            with quiet_notes("Using the index"):
                stamps.make(output, key, work)
    except AfbenchError as error:
        note(f"{name} failed, and the others go on. {error}")
        run_log = output and output.with_suffix(".run.log")
        return {
            "error": str(error),
            "log": run_log.relative_to(stamps.out).as_posix() if run_log and run_log.exists() else None,
        }
    return None


def _leaderboard(
    signature: Mapping[str, str],
    suite: Suite,
    scored: Sequence[Scored],
    failures: Mapping[str, Record | None],
    recordings: Mapping[str, Path],
) -> Leaderboard:
    records = system_records([name for name, failure in failures.items() if failure is None], scored)
    failed = [
        {"name": name, "status": "failed", "conditions": {}, **failure} for name, failure in failures.items() if failure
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
