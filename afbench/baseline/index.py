"""Build and search the baseline matcher's index on disk.

A quad is a group of four spectrogram peaks, and its span is the time from its first peak to its last. The index has one
entry for each quad of each reference, sorted by the quad's hash. The index also stores the peaks of each reference. The
search confirms a match by looking for those peaks in the query.

An entry is a 64-bit integer with these fields, starting from the most significant bit:

- The number of the reference (22 bits).
- The time of the quad's first peak (24 bits).
- The pitch of that peak, which is its position on the logarithmic frequency axis (11 bits).
- The quad's span (7 bits).
"""

import functools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from afbench.baseline.fingerprints import SPAN_STEP, Fingerprint
from afbench.baseline.peaks import Peaks
from afbench.baseline.quads import Ints, Quads
from afbench.common.errors import AfbenchError

# An entry stores times as multiples of this many seconds, and pitches as multiples of this many frequency bins.
_TIME_STEP = 1 / 256
_PITCH_STEP = 1 / 8
# These limits follow from the sizes of an entry's fields.
_MAX_REFERENCES = 1 << 22
_MAX_SECONDS = (1 << 24) * _TIME_STEP
# To bound memory use, the entries are split into buckets by the top bits of their hash, and sorted bucket by bucket.
_HASH_BITS = 24
_BUCKET_BITS = 7
_ENTRIES_AT_ONCE = 2_000_000
_ENTRIES_SORTED_AT_ONCE = 12_000_000
# The entries are memory-mapped if they take at most this many bytes. A larger index is read piece by piece, so that it
# does not stay in memory.
_LARGEST_MAPPED = 1 << 30
# The search ignores any hash that has too many entries. Such a hash is slow to process, and says little about which
# reference is playing. The limit is 300 entries per hash. In an index of more than 300 million entries, the limit is a
# millionth of the total instead.
_ENTRY_LIMIT_PER_HASH = 300
_ENTRY_LIMIT_DIVISOR = 1_000_000
_UNSORTED = np.dtype([("hash", "<u4"), ("entry", "<u8")])


@dataclass(frozen=True)
class Hits:
    """A table of hits. A hit is a quad of the query that has the same hash as a quad of a reference.

    Each attribute is an array with one value per hit. Times and spans are in seconds.

    Attributes:
        reference: The number of the reference.
        query_time: The time of the quad's first peak in the query.
        reference_time: The time of the quad's first peak in the reference.
        query_span: The quad's span in the query.
        reference_span: The quad's span in the reference.
        shift: The pitch of the quad's first peak in the query minus its pitch in the reference, in frequency bins.
    """

    reference: Ints
    query_time: NDArray[np.float32]
    reference_time: NDArray[np.float32]
    query_span: NDArray[np.float32]
    reference_span: NDArray[np.float32]
    shift: NDArray[np.float32]

    def __getitem__(self, rows: np.ndarray) -> "Hits":
        return Hits(*(column[rows] for column in vars(self).values()))


def build_index(folder: Path, fingerprints: Iterable[Fingerprint]) -> "Index":
    """Write an index of `fingerprints` to `folder`, and return the opened index.

    References are numbered in the order of `fingerprints`. The entries are first split among temporary files, called
    buckets, by the top bits of their hash. Each bucket is then sorted separately, so the number of entries in memory is
    bounded however many references there are.
    """
    buckets = [folder / f"shard{number}" for number in range(1 << _BUCKET_BITS)]
    peak_starts = [0]
    with ExitStack() as files:
        bucket_files = [files.enter_context(path.open("wb")) for path in buckets]
        peaks_file = files.enter_context((folder / "peaks").open("wb"))
        buffered: list[np.ndarray] = [np.zeros(0, _UNSORTED)]
        buffered_entries = 0

        def flush_buffer() -> None:
            """Append the buffered entries to their bucket files, and empty the buffer."""
            rows = np.concatenate(buffered)
            bucket = (rows["hash"] >> _HASH_BITS - _BUCKET_BITS).astype(np.uint8)
            boundaries = np.cumsum(np.bincount(bucket, minlength=len(buckets)))[:-1]
            parts = np.split(rows[np.argsort(bucket, kind="stable")], boundaries)
            for file, part in zip(bucket_files, parts, strict=True):
                file.write(part.tobytes())
            del buffered[1:]

        for reference, fingerprint in enumerate(fingerprints):
            peaks_file.write(
                np.array([fingerprint.peaks.time, fingerprint.peaks.pitch, fingerprint.peaks.strength], "<f4").tobytes()
            )
            peak_starts.append(peak_starts[-1] + len(fingerprint.peaks))
            buffered.append(_entries(reference, fingerprint))
            buffered_entries += len(fingerprint.hashes)
            if buffered_entries >= _ENTRIES_AT_ONCE:
                flush_buffer()
                buffered_entries = 0
        flush_buffer()
    hashes, counts = [], []
    with (folder / "entries").open("wb") as entries_file:
        for rows in chain.from_iterable(map(_parts_of_bucket, buckets)):
            # Each key has a row's hash in its upper half and the row's index in its lower half, so sorting the keys
            # gives a stable order by hash.
            keys = np.sort(rows["hash"].astype(np.uint64) << 32 | np.arange(len(rows), dtype=np.uint64))
            entries_file.write(rows["entry"][keys & 0xFFFFFFFF].tobytes())
            run_starts = np.flatnonzero(np.diff(keys >> 32, prepend=np.uint64(1 << _HASH_BITS)))
            hashes.append((keys[run_starts] >> 32).astype(np.uint32))
            counts.append(np.diff(run_starts, append=len(keys)))
    # The last value is a sentinel that is larger than any hash, so that a binary search never runs past the end.
    np.save(folder / "hashes.npy", np.concatenate([*hashes, np.array([1 << 31], np.uint32)]))
    np.save(folder / "entry_starts.npy", np.cumsum(np.concatenate([[0], *counts, [0]])))
    np.save(folder / "peak_starts.npy", np.array(peak_starts))
    return Index(folder)


def _parts_of_bucket(path: Path) -> Iterator[np.ndarray]:
    """Yield the rows of a bucket file in parts that are small enough to sort, and then delete the file.

    Some hashes are far more common than others, so one bucket of a large catalogue can be too large to sort at once.
    All rows with the same hash are in the same part, and the parts are yielded in order of increasing hash.
    """
    size = path.stat().st_size // _UNSORTED.itemsize
    hashes_per_bucket = 1 << _HASH_BITS - _BUCKET_BITS

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, size, _ENTRIES_AT_ONCE):
            yield np.fromfile(path, _UNSORTED, _ENTRIES_AT_ONCE, offset=first * _UNSORTED.itemsize)

    if size <= _ENTRIES_SORTED_AT_ONCE:
        yield np.fromfile(path, _UNSORTED)
    else:
        counts = sum(np.bincount(rows["hash"] % hashes_per_bucket, minlength=hashes_per_bucket) for rows in blocks())
        part_of_hash = np.cumsum(counts) // _ENTRIES_SORTED_AT_ONCE
        for part in np.unique(part_of_hash):
            yield np.concatenate([rows[part_of_hash[rows["hash"] % hashes_per_bucket] == part] for rows in blocks()])
    path.unlink()


def _entries(reference: int, fingerprint: Fingerprint) -> np.ndarray:
    """Pack each quad of a reference's fingerprint into an entry, and return rows of (hash, entry)."""
    time = fingerprint.peaks.time[fingerprint.first].clip(0)
    pitch = fingerprint.peaks.pitch[fingerprint.first].clip(0)
    if reference >= _MAX_REFERENCES or time.max(initial=0) >= _MAX_SECONDS - 1:
        raise AfbenchError(
            f"The baseline matcher can index at most {_MAX_REFERENCES:,} references, each up to "
            f"{_MAX_SECONDS / 3600:.0f} hours long; use fewer references, or split the long ones."
        )
    steps = np.rint(time / _TIME_STEP).astype(np.uint64) << 18 | np.rint(pitch / _PITCH_STEP).astype(np.uint64) << 7
    rows = np.empty(len(time), _UNSORTED)
    rows["hash"] = fingerprint.hashes
    rows["entry"] = np.uint64(reference << 42) | steps | fingerprint.spans
    return rows


class Index:
    """An index that `build_index` wrote, opened for searching."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._hashes, self._entry_starts, peak_starts = (
            np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r"))
            for name in ("hashes", "entry_starts", "peak_starts")
        )
        entries = int(self._entry_starts[-1])
        self._max_entries_per_hash = max(_ENTRY_LIMIT_PER_HASH, entries // _ENTRY_LIMIT_DIVISOR)
        is_mapped = 0 < 8 * entries <= _LARGEST_MAPPED
        self._mapped = np.asarray(np.memmap(folder / "entries", "<u8", "r")) if is_mapped else None
        # `peaks(reference)` returns a reference's peaks. It is a cached function rather than a cached method, because a
        # cache that held `self` would keep the files memory-mapped, and Windows cannot delete a mapped file.
        self.peaks = functools.lru_cache(256)(functools.partial(_read_peaks, folder / "peaks", peak_starts))

    def look_up(self, peaks: Peaks, quads: Quads, max_shift: float, max_stretch: float) -> Hits:
        """Return the hits for a query's `quads`, which were built from `peaks`.

        A hit is only returned if the two quads are similar enough. Their pitches must differ by less than `max_shift`
        frequency bins, and their spans must differ by less than a factor of `max_stretch`.
        """
        quad_indices = np.argsort(quads.hash)
        hashes = quads.hash[quad_indices].clip(0, 1 << 30).astype(np.uint32)
        hash_position = np.searchsorted(self._hashes, hashes)
        begin = self._entry_starts[hash_position]
        counts = self._entry_starts[hash_position + 1] - begin
        is_useful = (self._hashes[hash_position] == hashes) & (counts <= self._max_entries_per_hash)
        quad_indices = quad_indices[is_useful]
        counts = counts[is_useful]
        entries = self._entries(begin[is_useful], counts)

        # Most entries are rejected because of their pitch or span. For speed, those two fields are tested in their
        # stored integer form, and only the accepted entries are converted to seconds and bins.
        query_pitch = peaks.pitch[quads.first[quad_indices]]
        query_span = quads.span[quad_indices]
        lowest_pitch = np.floor((query_pitch - max_shift) / _PITCH_STEP + 1).astype(np.int16)
        shortest = np.floor(query_span / max_stretch / SPAN_STEP + 1).astype(np.uint8)
        longest = np.ceil(query_span * max_stretch / SPAN_STEP - 1).clip(0, 127).astype(np.uint8)
        low_bits = entries.astype(np.uint32)
        pitch = (low_bits >> 7).astype(np.int16) & 0x7FF
        span = low_bits.astype(np.uint8) & 0x7F
        # A negative difference becomes a large number when it is viewed as unsigned, so one comparison rejects pitches
        # that are too low as well as pitches that are too high.
        is_near = (pitch - np.repeat(lowest_pitch, counts)).view(np.uint16) < round(2 * max_shift / _PITCH_STEP)
        is_near &= (span >= np.repeat(shortest, counts)) & (span <= np.repeat(longest, counts))
        accepted = np.flatnonzero(is_near)
        quad_of_hit = np.repeat(np.arange(len(quad_indices), dtype=np.int32), counts)[accepted]
        entries = entries[accepted]
        return Hits(
            reference=(entries >> 42).view(np.int64),
            query_time=peaks.time[quads.first[quad_indices]][quad_of_hit],
            reference_time=((entries >> 18).astype(np.int32) & 0xFFFFFF).astype(np.float32) * np.float32(_TIME_STEP),
            query_span=query_span[quad_of_hit],
            reference_span=span[accepted] * np.float32(SPAN_STEP),
            shift=query_pitch[quad_of_hit] - pitch[accepted] * np.float32(_PITCH_STEP),
        )

    def _entries(self, begin: Ints, counts: Ints) -> NDArray[np.uint64]:
        """Read `counts[i]` consecutive entries from position `begin[i]` for each i, and concatenate them."""
        if self._mapped is not None:
            output_starts = np.cumsum(counts) - counts
            return self._mapped[np.arange(counts.sum()) + np.repeat(begin - output_starts, counts)]
        with (self._folder / "entries").open("rb", buffering=0) as file:
            runs = []
            for size, offset in zip((8 * counts).tolist(), (8 * begin).tolist(), strict=True):
                file.seek(offset)
                runs.append(file.read(size))
            return np.frombuffer(b"".join(runs), "<u8")


def _read_peaks(path: Path, starts: Ints, reference: int) -> Peaks:
    """Read one reference's peaks from the index. `starts` holds the position of each reference's first peak."""
    first, last = starts[reference : reference + 2].tolist()
    return Peaks(*np.fromfile(path, "<f4", 3 * (last - first), offset=12 * first).reshape(3, -1))


def close_index() -> None:
    """Drop the index that `open_index` has cached, so that its files are closed and can be deleted."""
    _open_cached.cache_clear()


def open_index(folder: Path) -> Index:
    """Return the index in `folder`. The most recently opened index is reused, unless it has been rebuilt since."""
    return _open_cached(folder, (folder / "entries").stat().st_mtime_ns)


@functools.lru_cache(1)
def _open_cached(folder: Path, modified: int) -> Index:
    """Open an index and cache it. `modified` is part of the cache key, so a rebuilt index is opened again."""
    return Index(folder)
