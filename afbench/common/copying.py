"""Copies that share nothing with their originals, made as cheaply as the file system allows."""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

_FICLONE = 0x40049409  # from Linux's fs.h
_BLOCK = 1 << 20


def copy_file(original: Path, copy: Path) -> None:
    """A reflink where the file system has them (Btrfs, XFS, ZFS), and otherwise a copy that keeps any holes."""
    if reflink(original, copy):
        return
    if not is_sparse(original):
        shutil.copyfile(original, copy)
        return
    with copy.open("wb") as target:
        for offset, block in data_blocks(original):
            target.seek(offset)
            target.write(block)
        target.truncate(original.stat().st_size)


def reflink(original: Path, copy: Path) -> bool:
    """Try to make a copy that takes no room until one of the two files is written to."""
    if sys.platform != "linux":
        return False
    try:
        import fcntl
    except ImportError:
        return False
    with original.open("rb") as source, copy.open("xb") as target:
        try:
            fcntl.ioctl(target.fileno(), _FICLONE, source.fileno())
        except OSError:
            copy.unlink()
            return False
    return True


def is_sparse(path: Path) -> bool:
    """Return whether a file has large holes. A database such as LMDB can be a terabyte long, and nearly all hole."""
    return hasattr(os, "SEEK_DATA") and bytes_on_disk(path) < path.stat().st_size - _BLOCK


def data_blocks(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield each block of a sparse file that is not in a hole, with its offset."""
    to_data, to_hole = vars(os)["SEEK_DATA"], vars(os)["SEEK_HOLE"]  # which Windows lacks
    with path.open("rb", buffering=0) as source:
        end = 0
        try:
            while True:
                begin = source.seek(end, to_data)
                end = source.seek(begin, to_hole)
                source.seek(begin)
                while block := source.read(min(_BLOCK, end - source.tell())):
                    yield source.tell() - len(block), block
        except OSError as error:
            if error.errno != errno.ENXIO:  # which means that no data follows
                raise


def copy_path(original: Path, copy: Path) -> None:
    """Copy a file or a folder, with dates and permissions. Links stay links; sockets and pipes are left out."""

    def copy_with_date(source: str | Path, target: str | Path) -> None:
        if stat.S_ISREG(os.stat(source).st_mode):
            copy_file(Path(source), Path(target))
            shutil.copystat(source, target)

    if original.is_dir():
        shutil.copytree(original, copy, symlinks=True, copy_function=copy_with_date, dirs_exist_ok=True)
    else:
        copy_with_date(original, copy)


def remove(path: Path) -> None:
    """Remove whatever a program has left at `path`, even if it is read-only. No link is followed."""
    if path.is_symlink() or (path.exists() and not path.is_dir()):
        try:
            path.unlink()
        except PermissionError:  # Windows deletes no read-only file
            if path.is_symlink():
                raise
            path.chmod(0o600)
            path.unlink()
    elif path.exists():
        path.chmod(0o700)
        for inner in path.iterdir():
            remove(inner)
        path.rmdir()


def bytes_on_disk(path: Path) -> int:
    """A file's size without its holes."""
    status = path.stat()
    return min(status.st_size, 512 * getattr(status, "st_blocks", status.st_size))


def file_state(path: Path) -> tuple[int, ...]:
    """Numbers that change whenever a file is written to or replaced, even if its date is set back."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def folder_state(folder: Path) -> dict[Path, tuple[int, ...]]:
    """The `file_state` of every file below a folder."""
    return {path: file_state(path) for path in folder.rglob("*") if path.is_file()}
