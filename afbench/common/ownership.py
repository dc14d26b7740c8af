"""Record which files afbench wrote, so that afbench never deletes the user's own files.

Some folders, such as datasets, may be deleted and rebuilt later. When afbench finishes such a folder, it adds a
*record*, which is a hidden JSON file that lists the checksum of each file. `remove_own_files` deletes the files whose
checksums are unchanged, and moves all other files to `replaced/`.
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
    """A record of the files that afbench wrote in a folder.

    Attributes:
        key: A description of the inputs that the folder was built from. It is the folder's cache key, and may be empty.
        files: The checksum of each file, by its path relative to the folder.
    """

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
    """Return whether a folder still matches its record.

    The result is false if there is no record, if a recorded file is missing or has changed, or if a media file or a
    link has been added.
    """
    if not (record := read_record(folder)):
        return False
    present = {path.relative_to(folder).as_posix(): path for path in files_below(folder)}
    added = (present[name] for name in present.keys() - record.files.keys())
    if any(path.suffix.lower() in MEDIA_EXTENSIONS or path.is_symlink() for path in added):
        return False
    return all(name in present and _checksum(present[name]) == checksum for name, checksum in record.files.items())


def remove_own_files(folder: Path, root: Path, is_own_if_unrecorded: Callable[[Path], bool] | None = None) -> None:
    """Remove `folder`, deleting the files that afbench wrote and moving all other files to `root/replaced`.

    A file that has been edited counts as the user's. A folder from an earlier release of afbench may have no record. In
    that case, `is_own_if_unrecorded` is called with each file and returns whether afbench wrote it. Without that
    function, every file in such a folder is treated as the user's.
    """
    record = read_record(folder)

    def was_written_by_afbench(path: Path) -> bool:
        if record is None:
            return is_own_if_unrecorded is not None and is_own_if_unrecorded(path)
        name = path.relative_to(folder).as_posix()
        return name == RECORD or (name in record.files and record.files[name] == _checksum(path))

    if folder.is_symlink() or folder.is_file():
        user_files = [folder]
    else:
        files = list(files_below(folder))
        user_files = [path for path in files if not was_written_by_afbench(path)]
        for path in set(files).difference(user_files):
            path.unlink()
    if user_files:
        target = set_aside(user_files, root)
        names = first_few([path.name for path in user_files])
        note(f"Moved {plural(len(user_files), 'file')} that may be yours ({names}) from {folder} to {target}.")
    for parent, _, _ in os.walk(folder, topdown=False):
        os.rmdir(parent)


def set_aside(paths: Sequence[Path], root: Path) -> Path:
    """Move `paths`, which must be inside `root`, to a new numbered folder in `root/replaced`. Return that folder."""
    (root / REPLACED).mkdir(exist_ok=True)
    for number in itertools.count(1):
        target = root / REPLACED / str(number)
        with suppress(FileExistsError):
            target.mkdir()
            break
    for path in paths:
        destination = target / path.relative_to(root)
        destination.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, destination)
    return target


def files_below(folder: Path) -> Iterator[Path]:
    """Yield every file and link in `folder` and its subfolders. Links are never followed."""
    for parent, folders, names in os.walk(folder):
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        yield from (Path(parent, name) for name in sorted([*names, *links]))


def _checksum(path: Path) -> str:
    """Return a string that identifies a file's content, or the target of a link.

    For an ordinary file this is its SHA-256. For a sparse file, only the size and the data outside the holes are
    hashed.
    """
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
