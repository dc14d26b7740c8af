"""Taking over a folder of afbench 1.1's `run`, whose datasets, matches and results this one cannot build on."""

import itertools
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from afbench.common.errors import AfbenchError, note
from afbench.common.files import write_text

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


def _has_room(folder: Path, names: list[str]) -> bool:
    return not folder.is_file() and not any(os.path.lexists(folder / name) for name in names)
