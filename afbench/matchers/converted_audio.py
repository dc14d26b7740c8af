"""The WAV files that matchers are given, kept in the cache so that each is converted only once.

An entry is a WAV file followed by a checksum. A matcher gets a copy, which is checked as it is made.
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

_MOST_BYTES = 5e9
_SHARE_OF_ROOM = 0.25  # of what the disk would have free without the entries; the rest is for stages and indexes
_CHECKSUM_BYTES = 4
_BLOCK = 1 << 20
_OWN_NAME = re.compile(r"[0-9a-f]{24}|\..*\.afbench-part")
_PROCESS_BEGAN = time.time()


class ConvertedAudio:
    """Some files as WAV, in the format `wav` or, without one, in stereo at their own sample rates.

    `staged_bytes` is the room that the matcher's copies of them all will take.
    """

    def __init__(
        self, originals: Iterable[Path], wav: Wav | None, threads: int, staged_bytes: float, *, are_queries: bool
    ) -> None:
        self._wav, self._are_queries = wav, are_queries
        self._folder = cache_folder() / "converted"
        tools = decoding_version("audio/encode.py", *SCANNING_CODE), quick_ffmpeg_version() if are_queries else None
        self._version = key_of(tools, wav and (wav.sample_rate, wav.channels))
        originals = list(originals)
        self._entries = dict(zip(originals, parallel_map(self._entry_for, originals, threads), strict=True))
        # All are marked before any is added, so that none is forgotten to make room for another of these files.
        are_kept = [entry is not None and _mark_as_used(entry) for entry in self._entries.values()]
        self._room = _Room(self._folder, staged_bytes)
        if not all(are_kept):
            self._room.take(0)  # while the disk holds none of the matcher's copies

    def copy(self, original: Path, place: Path) -> None:
        """Write `original` as WAV to `place`, which shares nothing with it or with the cache."""
        entry = self._entries[original]
        if entry and _restore(entry, place):
            return
        if wav := self._wav:
            convert_to_wav(original.resolve(), place, wav.sample_rate, wav.channels, is_query=self._are_queries)
        else:
            write_plain_wav(original.resolve(), place)
        if entry and entry == self._entry_for(original):  # or the WAV may be that of the file's new content
            with suppress(AfbenchError, OSError):
                self._keep(place, entry)

    def _entry_for(self, original: Path) -> Path | None:
        """None if the file cannot be read, which converting it will explain. FFmpeg takes the suffix as a hint."""
        try:
            return self._folder / key_of(content_hash(original), original.resolve().suffix, self._version)
        except OSError:
            return None

    def _keep(self, converted: Path, entry: Path) -> None:
        entry.unlink(missing_ok=True)
        size = converted.stat().st_size
        if _is_whole_wav(converted) and self._room.take(size + _CHECKSUM_BYTES):
            with atomic_path(entry, durable=False) as draft, converted.open("rb") as source, draft.open("wb") as target:
                target.write(_copy_and_sum(source, target, size, entry.name))
            _mark_as_used(entry)


class _Room:
    """Keeps the entries within their limit, by forgetting the least lately used.

    None that was used since this process began is forgotten. Runs go through their files in the same order, so with
    more than fit, each entry would be forgotten just before it was wanted. This way, those that fit stay.
    """

    def __init__(self, folder: Path, staged_bytes: float) -> None:
        self._folder, self._staged_bytes, self._lock = folder, staged_bytes, threading.Lock()
        self._left: float | None = None  # bytes, once the folder has been looked at
        self._idle: list[tuple[float, int, Path]] = []  # the date and size of what may be forgotten, the oldest last
        self._idle_bytes = 0

    def take(self, size: int) -> bool:
        """Make room for `size` bytes, and return whether there is."""
        with self._lock, suppress(OSError):
            if self._left is None:
                self._left = 0  # which stands if the folder cannot be used
                self._left = self._look()
            if self._left >= 0 and size > self._left + self._idle_bytes:
                return False  # nothing is forgotten for a file that would still not fit
            while size > self._left and self._idle:
                _, freed, path = self._idle.pop()
                self._idle_bytes -= freed
                path.unlink(missing_ok=True)
                self._left += freed
            if size <= self._left:
                self._left -= size
                return True
        return False

    def _look(self) -> float:
        """List what may be forgotten, with any drafts of a killed run, and return the bytes left under the limit."""
        self._folder.mkdir(parents=True, exist_ok=True)
        files = []
        for path in (path for path in self._folder.iterdir() if _OWN_NAME.fullmatch(path.name)):
            with suppress(FileNotFoundError):  # another run has just removed it
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        self._idle = sorted((file for file in files if file[0] < _PROCESS_BEGAN), reverse=True)
        self._idle_bytes = sum(size for _, size, _ in self._idle)
        held = sum(size for _, size, _ in files)
        room = shutil.disk_usage(self._folder).free + held - self._staged_bytes
        return min(_MOST_BYTES, _SHARE_OF_ROOM * room) - held


def _mark_as_used(entry: Path) -> bool:
    """Whether the entry is there and could be marked. The time is given, since the file system's clock may lag."""
    try:
        os.utime(entry, (now := time.time(), now))
    except OSError:
        return False
    return True


def _restore(entry: Path, place: Path) -> bool:
    """Copy an entry's WAV to `place`, and return whether it was there and undamaged."""
    try:
        with entry.open("rb") as source, place.open("wb") as target:
            size = os.fstat(source.fileno()).st_size - _CHECKSUM_BYTES
            return _copy_and_sum(source, target, size, entry.name) == source.read()
    except OSError:
        return False


def _copy_and_sum(source: BinaryIO, target: BinaryIO, size: int, key: str) -> bytes:
    """Copy `size` bytes, and return their checksum. It covers the `key` too, so that no entry passes for another."""
    checksum = zlib.crc32(key.encode())
    while size > 0 and (block := source.read(min(size, _BLOCK))):
        checksum, size = zlib.crc32(block, checksum), size - len(block)
        target.write(block)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _is_whole_wav(path: Path) -> bool:
    """Whether its header has its true length. FFmpeg 5 exits with 0 if a full disk stops only the end of its work."""
    with path.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "little") == path.stat().st_size - 8
