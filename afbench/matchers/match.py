"""The `match` stage. Every matcher runs as a program of its own, given only audio, so that costs compare."""

import importlib.util
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError, UsageError, require_choice
from afbench.common.files import PathLike, sidecar, write_text
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import usable_cores
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import Layout, require_audio
from afbench.dataset.manifest import require_complete
from afbench.matchers.cost import Cost
from afbench.matchers.measure import failure, run_measured
from afbench.matchers.outputs import convert
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import read_tracks

_PLACEHOLDERS = ("references", "queries", "reference_list", "query_list", "output")
_AUDFPRINT_FRAMES_PER_SECOND = 11025 / 256


@dataclass(frozen=True)
class MatcherRun:
    """What a matcher found, and what it cost."""

    matches: pd.DataFrame
    cost: Cost


@dataclass(frozen=True)
class _Program:
    steps: Sequence[Sequence[str]]
    answers_in_log: bool = False


def _baseline(layout: Layout, threads: int) -> _Program:
    arguments = ["{reference_list}", "{query_list}", "{output}", str(threads)]
    return _Program([[sys.executable, "-P", "-m", "afbench.matchers.baseline", *arguments]])


def _audfprint(layout: Layout, threads: int) -> _Program:
    """By default it reports one match a query, and wraps reference times at 380 s."""
    if not importlib.util.find_spec("audfprint2"):
        raise AfbenchError("audfprint2 is not installed; install it with: pip install audfprint2")
    longest = read_tracks(layout.track_list)["track_duration"].max() if layout.track_list else 0
    bits = max(16, math.ceil(math.log2(1 + longest * _AUDFPRINT_FRAMES_PER_SECOND)))
    common = [sys.executable, "-P", "-m", "audfprint2", "--ffmpeg-path", ffmpeg_path(), "-d", "{output}.pklz", "-l"]
    index = [*common, "-u", str(bits), "-H", str(threads), "new", "{reference_list}"]
    query = [*common, "-v", "-R", "-X", "-x", "20", "-N", "10", "-Q", "0.01", "match", "{query_list}"]
    return _Program([index, query], answers_in_log=True)


MATCHERS: dict[str, Callable[[Layout, int], _Program]] = {"baseline": _baseline, "audfprint": _audfprint}


def match(
    dataset: PathLike,
    output: PathLike,
    *,
    matcher: str | None = None,
    command: Sequence[str] | None = None,
    timeout: float | None = None,
    threads: int | None = None,
) -> MatcherRun:
    """Run a matcher on a dataset, and write its matches to `output`, with its cost and its log beside them.

    `matcher` is baseline (the default) or audfprint. `command` is any other program as a list of arguments, in which
    `{references}` and `{queries}` become folders, `{reference_list}` and `{query_list}` files of paths, and `{output}`
    the file that it must write; without `{output}`, its standard output is read.
    """
    if command is not None and (matcher or isinstance(command, str) or not command):
        raise UsageError("Give either a matcher's name, or a command as a list of arguments.")
    if timeout is not None and not timeout > 0:
        raise UsageError(f"--timeout must be more than 0 seconds, not {timeout}.")
    for word in re.findall(r"(?m)^\{(\w+)\}$", "\n".join(map(os.fspath, command or ()))):
        require_choice(word, _PLACEHOLDERS, "placeholder")
    make = MATCHERS[require_choice(matcher or "baseline", MATCHERS, "matcher")]
    with open_dataset(dataset) as layout, tempfile.TemporaryDirectory(prefix="afbench-") as scratch:
        check_output(output, Kind.MATCHES, dataset, layout.annotations, layout.exact, layout.track_list)
        program = _Program([list(map(os.fspath, command))]) if command else make(layout, usable_cores(threads))
        places, files = _places(layout, Path(scratch))
        steps = [[_filled(argument, places) for argument in step] for step in program.steps]
        log = sidecar(output, ".run.log")
        log.parent.mkdir(parents=True, exist_ok=True)
        printed = not any("{output}" in argument for step in program.steps for argument in step)
        answer = log if program.answers_in_log else places["output"]
        cost = run_measured(steps, log, answer if printed else None, timeout or 600 + 30 * files)
        if not answer.exists():
            raise failure("ended without writing {output} (no shell runs it, so > does not redirect)", log)
        if printed and not answer.stat().st_size:
            raise failure("printed nothing, and its command has no {output} to write to", log)
        try:
            matches = convert(answer, output)
        except AfbenchError as error:
            if answer == log or answer.is_dir():
                raise
            write_text(kept := sidecar(output, ".raw.txt"), answer.read_text(errors="replace"))
            raise AfbenchError(f"{str(error).replace(str(answer), str(kept))} The matcher's log is {log}.") from error
    cost.write(output)
    return MatcherRun(matches, cost)


def _places(layout: Layout, scratch: Path) -> tuple[dict[str, Path], int]:
    """What each placeholder stands for, and the number of audio files."""
    require_complete(layout.manifest)
    annotations = read_annotations(layout.annotations, times=False)
    places, files = {"output": scratch / "matches.csv"}, 0
    for kind, folder, cure in (("reference", layout.references, "link"), ("query", layout.queries, "generate")):
        found = require_audio(folder, annotations[f"{kind}_id"].cat.categories, f"run 'afbench {cure}'.")
        places |= {folder.name: folder.absolute(), f"{kind}_list": scratch / f"{folder.name}.txt"}
        write_text(places[f"{kind}_list"], "".join(f"{path.absolute()}\n" for path in found.values()))
        files += len(found)
    return places, files


def _filled(argument: str, places: dict[str, Path]) -> str:
    return re.sub(r"\{(" + "|".join(_PLACEHOLDERS) + r")\}", lambda found: str(places[found[1]]), argument)
