"""Taking over the run folder of an earlier release."""

import functools
import itertools
import json
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, note
from afbench.common.files import write_text
from afbench.common.limits import read_limited
from afbench.dataset.layout import Layout
from afbench.leaderboard.sources import content_key

_MARK = ".done/taken-over"  # every later run's folder has it
_MOVED = ("datasets", "matches", "report.html", "results.json")
_COPIED = ("tracks.csv", "distinct.csv", "distinct.dropped.csv")  # as one of them may be this run's input


def keep_earlier_release(out: Path, inputs: Sequence[Path]) -> None:
    """Move what 1.1 made in `out` to a folder within it. If this is interrupted, the next run moves the rest."""
    if (out / _MARK).exists():
        return
    if made := [name for name in _MOVED if os.path.lexists(out / name)]:
        for path, name in itertools.product(inputs, made):
            if path.resolve().is_relative_to((out / name).resolve()):
                raise AfbenchError(f"{path} would be moved with the run of afbench 1.1 in {out}; give another --out.")
        folders = (out / f"afbench-1.1{f'-{number}' if number > 1 else ''}" for number in itertools.count(1))
        kept = next(folder for folder in folders if _has_room(folder, made))
        kept.mkdir(exist_ok=True)
        for name in _COPIED:
            if (out / name).is_file() and not (kept / name).exists():
                shutil.copyfile(out / name, kept / name)
        for name in made:
            (out / name).rename(kept / name)
        note(f"{out} held a run of afbench 1.1, which cannot be compared with this one. It is now in {kept}.")
    write_text(out / _MARK, "")


def made_by_release_1_2(dataset: Path, out: Path) -> Callable[[Path], bool]:
    """Return a function that tells whether a file of `dataset` was written by release 1.2, and is unchanged.

    That release kept one hash for a whole dataset. If it no longer matches, only the links count as afbench's.
    """

    @functools.cache
    def unchanged_files() -> set[Path]:
        layout = Layout.of(dataset)
        files = [layout.annotations, layout.exact, layout.recipe, layout.manifest, *layout.audio()]
        with suppress(OSError, ValueError, LookupError, TypeError, AfbenchError):
            stamp = json.loads(read_limited(out / ".done" / key_of(dataset.relative_to(out).as_posix())))
            if stamp["content"] == content_key(files, None):
                return {*files, dataset / "tracks.csv"}
        return set()

    return lambda path: path.is_symlink() or path in unchanged_files()


def _has_room(folder: Path, names: list[str]) -> bool:
    return not folder.is_file() and not any(os.path.lexists(folder / name) for name in names)
