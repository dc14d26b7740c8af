"""Copy and remove files and folders, and detect whether they have changed.

A copy is always independent of its original: writing to one never changes the other. Two features of file systems make
copies cheaper where they are available. A reflink is a copy-on-write clone of a file. A sparse file has holes, which
are runs of zeros that take no disk space and need not be copied.
"""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

# This ioctl request creates a reflink. Its number comes from Linux's fs.h.
_FICLONE = 0x40049409
_BLOCK_BYTES = 1 << 20


def copy_file(original: Path, copy: Path) -> None:
    """Copy a file as a reflink if the file system supports that (Btrfs, XFS, ZFS), or else by copying its data.

    The copy of a sparse file is sparse too.
    """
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
    """Try to make a copy that takes no disk space until either file is modified. Return whether that succeeded."""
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
    """Return whether a file has large holes. For example, a 1 TB LMDB database file can be almost all holes."""
    return hasattr(os, "SEEK_DATA") and bytes_on_disk(path) < path.stat().st_size - _BLOCK_BYTES


def data_blocks(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and the bytes of each block of data in a sparse file, skipping the holes."""
    # Windows lacks these constants, so plain attribute access would fail type checking there.
    seek_data, seek_hole = vars(os)["SEEK_DATA"], vars(os)["SEEK_HOLE"]
    with path.open("rb", buffering=0) as source:
        end = 0
        try:
            while True:
                begin = source.seek(end, seek_data)
                end = source.seek(begin, seek_hole)
                source.seek(begin)
                while block := source.read(min(_BLOCK_BYTES, end - source.tell())):
                    yield source.tell() - len(block), block
        except OSError as error:
            if error.errno != errno.ENXIO:  # ENXIO only means that the file has no more data.
                raise


def copy_path(original: Path, copy: Path) -> None:
    """Copy a file or a folder, preserving timestamps and permissions.

    Symbolic links inside a folder are copied as links. Sockets and pipes are skipped.
    """

    def copy_with_metadata(source: str | Path, target: str | Path) -> None:
        if stat.S_ISREG(os.stat(source).st_mode):
            copy_file(Path(source), Path(target))
            shutil.copystat(source, target)

    if original.is_dir():
        shutil.copytree(original, copy, symlinks=True, copy_function=copy_with_metadata, dirs_exist_ok=True)
    else:
        copy_with_metadata(original, copy)


def remove(path: Path) -> None:
    """Remove the file or folder at `path`, if there is one, even if it is read-only. Links are never followed."""
    if path.is_symlink() or (path.exists() and not path.is_dir()):
        try:
            path.unlink()
        except PermissionError:  # Windows refuses to delete a read-only file.
            if path.is_symlink():
                raise
            path.chmod(0o600)
            path.unlink()
    elif path.exists():
        path.chmod(0o700)
        for child in path.iterdir():
            remove(child)
        path.rmdir()


def bytes_on_disk(path: Path) -> int:
    """Return a file's size in bytes, not counting its holes."""
    status = path.stat()
    return min(status.st_size, 512 * getattr(status, "st_blocks", status.st_size))


def file_state(path: Path) -> tuple[int, ...]:
    """Return a tuple that changes whenever a file is modified or replaced, even if its modification time is reset."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def folder_state(folder: Path) -> dict[Path, tuple[int, ...]]:
    """Return the `file_state` of every file in a folder and its subfolders."""
    return {path: file_state(path) for path in folder.rglob("*") if path.is_file()}
