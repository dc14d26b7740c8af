"""Convert audio files to WAV for matchers, and cache the results so that each file is converted only once.

A cache entry consists of a WAV file followed by a checksum. A matcher receives a copy of the WAV file, and the checksum
is verified while that copy is written.
"""

import os
import re
import shutil
import threading
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from afbench.audio.encode import convert_to_wav, write_plain_wav
from afbench.audio.scan import SCANNING_CODE
from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import cache_folder, content_hash, key_of
from afbench.common.errors import AfbenchError
from afbench.common.files import atomic_path
from afbench.common.parallel import parallel_map
from afbench.matchers.program import Wav

_MOST_BYTES = 5e9  # The cache of converted audio never grows beyond this size.
# The cache may use at most this fraction of the available disk space. That is the free space, plus the cache's own
# size, minus the space that the matcher's copies of the audio will need. The rest is left for other files, such as
# indexes.
_FRACTION_OF_FREE_SPACE = 0.25
_CHECKSUM_BYTES = 4
_BLOCK_BYTES = 1 << 20
_ENTRY_OR_DRAFT_NAME = re.compile(r"[0-9a-f]{24}|\..*\.afbench-part")  # Files with other names are never deleted.
_PROCESS_BEGAN = time.time()


class ConvertedAudio:
    """A converter that turns a fixed set of audio files into WAV files, and reuses cached conversions when possible.

    Args:
        originals: The audio files to convert.
        wav: The target format. If it is None, each file is converted to stereo at its original sample rate.
        threads: The number of threads for hashing the files.
        staged_bytes: The disk space that the matcher's copies of all the files will need.
        are_queries: Whether the files are queries rather than references.
    """

    def __init__(
        self, originals: Iterable[Path], wav: Wav | None, threads: int, staged_bytes: float, *, are_queries: bool
    ) -> None:
        self._wav, self._are_queries = wav, are_queries
        self._folder = cache_folder() / "converted"
        decoder_version = decoding_version("audio/encode.py", *SCANNING_CODE)
        ffmpeg_version = quick_ffmpeg_version() if are_queries else None
        self._version = key_of((decoder_version, ffmpeg_version), wav and (wav.sample_rate, wav.channels))
        originals = list(originals)
        self._entries = dict(zip(originals, parallel_map(self._entry_for, originals, threads), strict=True))
        # The entries of all `originals` are marked as used before any entry is added. Otherwise, caching one of these
        # files could evict another that is about to be needed.
        are_cached = [entry is not None and _mark_as_used(entry) for entry in self._entries.values()]
        self._quota = _CacheQuota(self._folder, staged_bytes)
        if not all(are_cached):
            self._quota.reserve(0)  # Measure the free disk space now, before the matcher's copies occupy any of it.

    def copy(self, original: Path, destination: Path) -> None:
        """Write `original` to `destination` as a WAV file that is not linked to the original or to the cache."""
        entry = self._entries[original]
        if entry and _restore(entry, destination):
            return
        if wav := self._wav:
            convert_to_wav(original.resolve(), destination, wav.sample_rate, wav.channels, is_query=self._are_queries)
        else:
            write_plain_wav(original.resolve(), destination)
        # The entry's name is a hash of the original. If the original has changed since it was hashed, the WAV file may
        # contain different audio and must not be cached under that name.
        if entry and entry == self._entry_for(original):
            with suppress(AfbenchError, OSError):
                self._add_to_cache(destination, entry)

    def _entry_for(self, original: Path) -> Path | None:
        """Return the path of a file's cache entry, or None if the file is unreadable.

        An unreadable file is reported later, when it is converted. The file's suffix is part of the cache key because
        FFmpeg uses the suffix as a hint about the format.
        """
        try:
            return self._folder / key_of(content_hash(original), original.resolve().suffix, self._version)
        except OSError:
            return None

    def _add_to_cache(self, converted: Path, entry: Path) -> None:
        """Store the WAV file `converted` as the cache entry `entry`, if the file is complete and fits in the cache."""
        entry.unlink(missing_ok=True)
        size = converted.stat().st_size
        if _is_complete_wav(converted) and self._quota.reserve(size + _CHECKSUM_BYTES):
            with atomic_path(entry, durable=False) as draft, converted.open("rb") as source, draft.open("wb") as target:
                target.write(_copy_with_checksum(source, target, size, entry.name))
            _mark_as_used(entry)


class _CacheQuota:
    """A size limit on the cache folder, which is enforced by evicting the least recently used entries.

    An entry that has been used since this process started is never evicted. This rule matters when a dataset is too
    large for the cache. Every run reads the files in the same order. Without the rule, the last files of a run would
    evict the first, and the next run would find none of its files in the cache. With the rule, the first files stay
    cached and the others are converted each time.
    """

    def __init__(self, folder: Path, staged_bytes: float) -> None:
        self._folder, self._staged_bytes = folder, staged_bytes
        self._lock = threading.Lock()
        self._available_bytes: float | None = None  # This is None until the folder has been scanned.
        # Each item holds an entry's time of last use, its size and its path. The oldest entry comes last.
        self._evictable: list[tuple[float, int, Path]] = []
        self._evictable_bytes = 0

    def reserve(self, size: int) -> bool:
        """Reserve `size` bytes, evicting old entries if necessary, and return whether the reservation succeeded."""
        with self._lock, suppress(OSError):
            if self._available_bytes is None:
                self._available_bytes = 0  # This value remains if the scan fails, so that nothing is cached.
                self._available_bytes = self._scan()
            if self._available_bytes >= 0 and size > self._available_bytes + self._evictable_bytes:
                return False  # The file would not fit even after eviction, so nothing is evicted.
            while size > self._available_bytes and self._evictable:
                _, freed, path = self._evictable.pop()
                self._evictable_bytes -= freed
                path.unlink(missing_ok=True)
                self._available_bytes += freed
            if size <= self._available_bytes:
                self._available_bytes -= size
                return True
        return False

    def _scan(self) -> float:
        """Find the evictable files, and return the number of bytes by which the cache may still grow.

        Partly written files that a killed run left behind are evictable too.
        """
        self._folder.mkdir(parents=True, exist_ok=True)
        files = []
        for path in self._folder.iterdir():
            if _ENTRY_OR_DRAFT_NAME.fullmatch(path.name):
                with suppress(FileNotFoundError):  # Another run may have just removed the file.
                    status = path.stat()
                    files.append((status.st_mtime, status.st_size, path))
        self._evictable = sorted((file for file in files if file[0] < _PROCESS_BEGAN), reverse=True)
        self._evictable_bytes = sum(size for _, size, _ in self._evictable)
        cached_bytes = sum(size for _, size, _ in files)
        free_without_cache = shutil.disk_usage(self._folder).free + cached_bytes - self._staged_bytes
        return min(_MOST_BYTES, _FRACTION_OF_FREE_SPACE * free_without_cache) - cached_bytes


def _mark_as_used(entry: Path) -> bool:
    """Set an entry's modification time to now, and return False if the entry is missing or cannot be modified.

    The time is passed explicitly because the file system's clock may lag behind this process's clock. The entry could
    otherwise appear to be older than this process, and be evicted.
    """
    now = time.time()
    try:
        os.utime(entry, (now, now))
    except OSError:
        return False
    return True


def _restore(entry: Path, destination: Path) -> bool:
    """Copy a cache entry's WAV file to `destination`, and return whether the entry exists and is not corrupt."""
    try:
        with entry.open("rb") as source, destination.open("wb") as target:
            size = os.fstat(source.fileno()).st_size - _CHECKSUM_BYTES
            return _copy_with_checksum(source, target, size, entry.name) == source.read()
    except OSError:
        return False


def _copy_with_checksum(source: BinaryIO, target: BinaryIO, size: int, key: str) -> bytes:
    """Copy `size` bytes from `source` to `target`, and return their checksum.

    The checksum also covers the cache key `key`, so that one entry cannot be mistaken for another.
    """
    checksum = zlib.crc32(key.encode())
    while size > 0 and (block := source.read(min(size, _BLOCK_BYTES))):
        checksum = zlib.crc32(block, checksum)
        size -= len(block)
        target.write(block)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _is_complete_wav(path: Path) -> bool:
    """Return whether the length in a WAV file's header equals the file's actual length.

    This check is needed because FFmpeg 5 exits with status 0 if the disk fills up just as it is finishing a file.
    """
    with path.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "little") == path.stat().st_size - 8
