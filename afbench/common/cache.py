"""Cache arrays that are slow to compute from a file. The cache key includes a hash of the file's content.

The cache only saves time and never changes a result. A corrupt entry is computed again, and a failure to write an entry
is ignored.
"""

import functools
import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import platformdirs

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, atomic_path, sha256

Arrays = Mapping[str, np.ndarray]
# The FAT file system stores timestamps in steps of this many seconds. Other file systems use smaller steps.
_TIMESTAMP_RESOLUTION = 2.0


def cache_folder() -> Path:
    """Return afbench's cache folder, which is `AFBENCH_CACHE` if that is set, or else the platform's default."""
    return Path(os.environ.get("AFBENCH_CACHE") or platformdirs.user_cache_dir("afbench"))


def key_of(*values: object) -> str:
    """Return a short hash of `values`, for use as a cache key."""
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:24]


def content_hash(path: PathLike) -> str:
    """Return the SHA-256 of a file. The hash is remembered in this process until the file changes."""
    status = os.stat(path)
    if abs(time.time() - max(status.st_mtime, status.st_ctime)) < _TIMESTAMP_RESOLUTION:
        # The file has only just changed. Another write could follow without changing its timestamps, so the hash must
        # not be remembered yet.
        return sha256(path)
    return _hash_once(os.path.realpath(path), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(maxsize=200_000)
def _hash_once(path: str, state: tuple[int, ...]) -> str:
    """Hash a file and remember the result.

    `state` holds the file's inode, size and timestamps. It is passed only so that `lru_cache` treats a changed file as
    a new call.
    """
    return sha256(path)


def cached(kind: str, path: PathLike, version: str, compute: Callable[[], Arrays]) -> Arrays:
    """Return the cached arrays for the file at `path`, or call `compute` and cache its result.

    `kind` names the subfolder of the cache. The cache key consists of the file's content and `version`, so `version`
    must identify everything else that the result depends on.
    """
    file_hash = content_hash(path)
    key = hashlib.sha256(f"{file_hash} {version}".encode()).hexdigest()
    entry = cache_folder() / kind / key[:2] / f"{key}.npz"
    if (stored := _read_entry(entry, key)) is not None:
        return stored
    arrays = compute()
    with suppress(AfbenchError, OSError):
        # If the file changed during the computation, the result may not belong to the hash in the cache key.
        if content_hash(path) == file_hash:
            with atomic_path(entry, durable=False) as draft, draft.open("wb") as file:
                np.savez(file, allow_pickle=False, key=key, names=list(arrays), **arrays)
    return arrays


def _read_entry(entry: Path, key: str) -> Arrays | None:
    """Return the arrays in a cache entry, or None if the entry is missing, is corrupt or has a different key.

    An entry is an `.npz` file, which is a zip, so the zip's checksums reveal corruption.
    """
    try:
        with entry.open("rb") as file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                return None
            file.seek(0)
            with np.load(file) as stored:
                if stored["key"] == key:
                    return {name: stored[name] for name in stored["names"].tolist()}
                return None
    except Exception:  # zipfile and NumPy raise a dozen different exception types for corrupt input.
        return None
