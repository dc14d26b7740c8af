"""Deleting only what afbench wrote.

When afbench finishes a folder that it may later rebuild, it saves a checksum of each file there. `remove_own_files`
deletes the files that still match that record, and moves all others to `replaced/`.
"""

import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from afbench.common.cache import content_hash
from afbench.common.copying import data_blocks, is_sparse
from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.names import MEDIA_EXTENSIONS

RECORD = ".afbench-files.json"
REPLACED = "replaced"


class Record(NamedTuple):
    """The checksum of each file that afbench wrote in a folder, and the key that the folder was made for."""

    key: dict[str, str]
    files: dict[str, str]


def record_files(folder: Path, key: Mapping[str, str] | None = None) -> None:
    """Record that afbench wrote every file that is now in `folder`."""
    checksums = {path.relative_to(folder).as_posix(): _checksum(path) for path in files_below(folder)}
    checksums.pop(RECORD, None)
    write_text(folder / RECORD, json.dumps(Record(dict(key or {}), checksums)._asdict(), indent=1))


def read_record(folder: Path) -> Record | None:
    """Return a folder's record, or None if it has no readable one."""
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError, AfbenchError):
        fields = json.loads(read_limited(folder / RECORD, LARGEST_MANIFEST))
        return Record(dict(fields["key"]), dict(fields["files"]))
    return None


def is_intact(folder: Path) -> bool:
    """Return whether the recorded files are unchanged, and no audio has been added to them."""
    if not (record := read_record(folder)):
        return False
    present = {path.relative_to(folder).as_posix(): path for path in files_below(folder)}
    added = (present[name] for name in present.keys() - record.files.keys())
    return not any(path.suffix.lower() in MEDIA_EXTENSIONS or path.is_symlink() for path in added) and all(
        name in present and _checksum(present[name]) == checksum for name, checksum in record.files.items()
    )


def remove_own_files(folder: Path, root: Path, is_own_if_unrecorded: Callable[[Path], bool] | None = None) -> None:
    """Remove `folder`, deleting the files that afbench wrote and moving any others to `root/replaced`.

    A file that has been edited counts as the user's. In a folder without a record, such as one from an earlier
    release, `is_own_if_unrecorded` says which files afbench wrote; by default it wrote none.
    """
    record = read_record(folder)

    def is_own(path: Path) -> bool:
        if record is None:
            return is_own_if_unrecorded is not None and is_own_if_unrecorded(path)
        name = path.relative_to(folder).as_posix()
        return name == RECORD or (name in record.files and record.files[name] == _checksum(path))

    if folder.is_symlink() or folder.is_file():
        foreign = [folder]
    else:
        files = list(files_below(folder))
        foreign = [path for path in files if not is_own(path)]
        for path in set(files).difference(foreign):
            path.unlink()
    if foreign:
        target = set_aside(foreign, root)
        names = first_few([path.name for path in foreign])
        note(f"Moved {plural(len(foreign), 'file')} that may be yours ({names}) from {folder} to {target}.")
    for parent, _, _ in os.walk(folder, topdown=False):
        os.rmdir(parent)


def set_aside(paths: Sequence[Path], root: Path) -> Path:
    """Move `paths`, which lie below `root`, to a new numbered folder in `root/replaced`, and return that folder."""
    (root / REPLACED).mkdir(exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (target := root / REPLACED / str(number)).mkdir()
            break
    for path in paths:
        (place := target / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, place)
    return target


def files_below(folder: Path) -> Iterator[Path]:
    """Yield everything below `folder` that is not itself a folder. A link is yielded, and never followed."""
    for parent, folders, names in os.walk(folder):
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        yield from (Path(parent, name) for name in sorted([*names, *links]))


def _checksum(path: Path) -> str:
    """Return a file's SHA-256, or a link's target."""
    if path.is_symlink():
        return f"link to {os.readlink(path)}"
    if not path.is_file():
        return "special file"
    if not is_sparse(path):
        return content_hash(path)
    digest = hashlib.sha256(str(path.stat().st_size).encode())
    for offset, block in data_blocks(path):
        digest.update(f" {offset} ".encode() + block)
    return digest.hexdigest()
