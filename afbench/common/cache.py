"""Results that are slow to compute from a file, kept on disk under the hash of that file's content.

The cache only ever saves time. An entry that is damaged is computed again, and one that cannot be written is dropped.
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
_COARSEST_TICK = 2.0  # seconds, in FAT's time stamps


def cache_folder() -> Path:
    return Path(os.environ.get("AFBENCH_CACHE") or platformdirs.user_cache_dir("afbench"))


def key_of(*facts: object) -> str:
    """A short hash that stands for these values."""
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:24]


def content_hash(path: PathLike) -> str:
    """The SHA-256 of a file, which one process reads only once for as long as the file does not change."""
    status = os.stat(path)
    if abs(time.time() - max(status.st_mtime, status.st_ctime)) < _COARSEST_TICK:
        return sha256(path)  # a second write within this tick would leave the time stamps as they are
    return _hash_once(os.path.realpath(path), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(maxsize=200_000)
def _hash_once(path: str, state: tuple[int, ...]) -> str:
    return sha256(path)


def cached(kind: str, path: PathLike, version: str, compute: Callable[[], Arrays]) -> Arrays:
    """What `compute` gives for the file at `path`. `version` must name all else that the result depends on."""
    content = content_hash(path)
    key = hashlib.sha256(f"{content} {version}".encode()).hexdigest()
    entry = cache_folder() / kind / key[:2] / f"{key}.npz"
    if (stored := _read_entry(entry, key)) is not None:
        return stored
    arrays = compute()
    with suppress(AfbenchError, OSError):
        if content_hash(path) == content:  # or the result may be that of the file's new content
            with atomic_path(entry, durable=False) as draft, draft.open("wb") as file:
                np.savez(file, allow_pickle=False, key=key, names=list(arrays), **arrays)
    return arrays


def _read_entry(entry: Path, key: str) -> Arrays | None:
    """An entry is a zip, so its checksums show damage."""
    try:
        with entry.open("rb") as file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                return None
            file.seek(0)
            with np.load(file) as stored:
                return {name: stored[name] for name in stored["names"].tolist()} if stored["key"] == key else None
    except Exception:  # zipfile and NumPy raise a dozen kinds on damaged input
        return None
