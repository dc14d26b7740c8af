"""The `run` stage."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, UsageError, log, require_choice
from afbench.common.files import PathLike, write_text
from afbench.common.locks import locked
from afbench.common.parallel import usable_cores
from afbench.common.version import VERSION
from afbench.leaderboard.datasets import SuiteMaker
from afbench.leaderboard.entries import enter, folder_name
from afbench.leaderboard.estimate import estimate
from afbench.leaderboard.results import Leaderboard
from afbench.leaderboard.score import leaderboard, measure_entries
from afbench.leaderboard.sources import Sources, gather_sources
from afbench.leaderboard.stamps import Stamps
from afbench.leaderboard.suite import Suite, load_suite
from afbench.matchers.adapting import adapter_of
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName
from afbench.matchers.program import Job
from afbench.matchers.runner import RunOptions
from afbench.reporting.leaderboard import leaderboard_page

_SOUNDS = {"noise": "noise", "speech": "speech", "impulses": "rooms", "microphones": "microphones"}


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
    tune: bool = True,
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
        size: `small` sees a gain of 5 points, `standard` one of 2, and `large` is for a cluster.
        suite: A TOML file of conditions, in place of the built-in suite.
        noise_dir, speech_dir, impulse_dir, microphone_dir: Recordings to use in place of the synthetic ones.
        tune: Choose each matcher's setting and threshold on other queries. Otherwise take its first, and every answer.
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
    chosen_suite, options = load_suite(suite), RunOptions(usable_cores(threads), timeout, force, link, scheduler)
    named = _named([matchers] if isinstance(matchers, str | os.PathLike) else matchers)
    given = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    recordings = {kind: Path(folder) for kind, folder in given.items() if folder is not None}
    stamps = Stamps(_claim(Path(out), [Path(music), *recordings.values()]))
    with locked(stamps.out / ".lock", out):
        sources = gather_sources(Path(music), recordings, stamps, threads, scheduler)
        log.info(
            "%s", estimate(chosen_suite, size, sources.tracks["track_duration"].tolist(), len(named), options.threads)
        )
        datasets = SuiteMaker(chosen_suite, size, stamps, sources, threads, scheduler).make(tune=tune)
        entries = [enter(name, matcher, datasets, stamps, options) for name, matcher in named.items()]
        log.info("Scoring")
        measured = measure_entries(entries, datasets)
        signature = _signature(chosen_suite, size, sources, is_tuned=any(one.is_for_tuning for one in datasets))
        board = leaderboard(signature, entries, datasets, measured, _sounds(chosen_suite, sources))
        write_text(stamps.out / "results.json", json.dumps(asdict(board), indent=1, allow_nan=False) + "\n")
        write_text(stamps.out / "report.html", leaderboard_page(board, measured))
    return board


def _named(matchers: Sequence[PathLike]) -> dict[str, PathLike]:
    """Each matcher by its name. A file that is wrong stops the run now; a matcher that is not installed fails later."""
    named: dict[str, PathLike] = {}
    for matcher in matchers:
        name = os.fspath(matcher) if matcher in MATCHER_NAMES else adapter_of(matcher, Job()).name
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


def _signature(suite: Suite, size: Size, sources: Sources, *, is_tuned: bool) -> str:
    sounds = key_of(sources.recordings_keys)[:12] if sources.recordings else "synthetic"
    made_from = f"suite:{suite.label}|size:{size}|music:{sources.music_key[:12]}|sounds:{sounds}"
    return f"afbench:{VERSION}|{made_from}|tuning:{'settings-and-threshold' if is_tuned else 'none'}"


def _sounds(suite: Suite, sources: Sources) -> dict[str, str]:
    used = {effect.recordings for one in suite.conditions for effect in suite.chosen_profile(one).typical.effects}
    return {
        word: "recorded" if kind in sources.recordings else "synthetic"
        for kind, word in _SOUNDS.items()
        if kind in used
    }
