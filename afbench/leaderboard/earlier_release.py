"""Handle a run folder that was written by afbench 1.1 or 1.2."""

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

# This file marks a run folder as already checked. Every release after 1.1 writes it.
_MARK = ".done/taken-over"
_MOVED = ("datasets", "matches", "report.html", "results.json")
# The track lists are copied instead of moved, because one of them may be the input of the current run.
_COPIED = ("tracks.csv", "distinct.csv", "distinct.dropped.csv")


def keep_earlier_release(out: Path, inputs: Sequence[Path]) -> None:
    """Move any output of afbench 1.1 in the run folder `out` to a subfolder, so that it is not overwritten.

    If the move is interrupted, the next run moves the rest. An error is raised if one of the current run's `inputs`
    would be moved.
    """
    if (out / _MARK).exists():
        return
    if old_outputs := [name for name in _MOVED if os.path.lexists(out / name)]:
        for path, name in itertools.product(inputs, old_outputs):
            if path.resolve().is_relative_to((out / name).resolve()):
                raise AfbenchError(f"{path} would be moved with the run of afbench 1.1 in {out}; give another --out.")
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
    write_text(out / _MARK, "")


def made_by_release_1_2(dataset: Path, out: Path) -> Callable[[Path], bool]:
    """Return a function that tells whether a file of `dataset` was written by afbench 1.2 and is unchanged.

    Only such files are safe to delete when the dataset is replaced. Release 1.2 stored one hash for the whole dataset.
    If that hash no longer matches, the user may have edited any file, so the function accepts only symbolic links.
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
