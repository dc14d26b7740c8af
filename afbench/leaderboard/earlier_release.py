"""Avoid losing files when a run's output folder was last used by afbench 1.1 or 1.2.

Results from afbench 1.1 cannot be compared with current results, so they are moved to the subfolder `afbench-1.1`. A
dataset from afbench 1.2 can be replaced, but any file in it that the user may have edited must not be deleted.
"""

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

# If this file exists, the folder has already been checked for output of afbench 1.1. Releases after 1.1 write it.
_CHECKED_MARKER = ".done/taken-over"
# These outputs of afbench 1.1 are moved to the subfolder.
_MOVED = ("datasets", "matches", "report.html", "results.json")
# The track lists are copied instead of moved, because one of them may be the input of the current run.
_COPIED = ("tracks.csv", "distinct.csv", "distinct.dropped.csv")


def keep_earlier_release(out: Path, inputs: Sequence[Path]) -> None:
    """Move any output of afbench 1.1 in the run folder `out` to a subfolder, so that it is not overwritten.

    If the move is interrupted, the next run moves the rest. An error is raised if one of the current run's `inputs`
    would be moved.
    """
    if (out / _CHECKED_MARKER).exists():
        return
    if old_outputs := [name for name in _MOVED if os.path.lexists(out / name)]:
        for path, name in itertools.product(inputs, old_outputs):
            if path.resolve().is_relative_to((out / name).resolve()):
                raise AfbenchError(
                    f"{out} holds output of afbench 1.1, which must be moved to a subfolder. {path} would be moved "
                    "too, but this run needs it as input; choose another folder with --out."
                )
        numbered_names = (f"afbench-1.1-{number}" for number in itertools.count(2))
        candidates = (out / name for name in itertools.chain(["afbench-1.1"], numbered_names))
        backup = next(folder for folder in candidates if _can_receive(folder, old_outputs))
        backup.mkdir(exist_ok=True)
        for name in _COPIED:
            if (out / name).is_file() and not (backup / name).exists():
                shutil.copyfile(out / name, backup / name)
        for name in old_outputs:
            (out / name).rename(backup / name)
        note(f"{out} held a run of afbench 1.1, which cannot be compared with this one. It is now in {backup}.")
    write_text(out / _CHECKED_MARKER, "")


def made_by_release_1_2(dataset: Path, out: Path) -> Callable[[Path], bool]:
    """Return a function that tells whether a file of `dataset` is safe to delete when the dataset is replaced.

    A file is safe to delete if it is a symbolic link, or if afbench 1.2 wrote it and the user has not edited it.
    Release 1.2 stored only one hash for the whole dataset. If that hash no longer matches, any file may have been
    edited, so only the symbolic links are safe to delete.
    """

    @functools.cache
    def unchanged_files() -> set[Path]:
        layout = Layout.of(dataset)
        files = [layout.annotations, layout.exact, layout.recipe, layout.manifest, *layout.audio()]
        with suppress(OSError, ValueError, LookupError, TypeError, AfbenchError):
            record = json.loads(read_limited(out / ".done" / key_of(dataset.relative_to(out).as_posix())))
            if record["content"] == content_key(files, None):
                return {*files, dataset / "tracks.csv"}
        return set()

    return lambda path: path.is_symlink() or path in unchanged_files()


def _can_receive(folder: Path, names: list[str]) -> bool:
    """Return whether files with these `names` can be moved into `folder` without overwriting anything."""
    return not folder.is_file() and not any(os.path.lexists(folder / name) for name in names)
