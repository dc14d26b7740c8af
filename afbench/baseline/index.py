"""The references' quads on disk, sorted by hash, and the peaks that alignments are checked against.

An entry holds all that a vote needs in eight bytes. From the top: the reference (22 bits), the time of the quad's first
peak (24), that peak's pitch (11), and the quad's span (7).
"""

import functools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from afbench.baseline.fingerprints import SPAN_STEP, Fingerprint
from afbench.baseline.peaks import Peaks
from afbench.baseline.quads import Ints, Quads
from afbench.common.errors import AfbenchError

_TIME_STEP, _PITCH_STEP = 1 / 256, 1 / 8  # seconds and bins
_MOST_REFERENCES, _LONGEST = 1 << 22, (1 << 24) * _TIME_STEP
_HASH_BITS, _SHARD_BITS = 24, 7  # entries are sorted one shard of the hashes at a time
_ENTRIES_AT_ONCE, _ENTRIES_SORTED_AT_ONCE = 2_000_000, 12_000_000
_LARGEST_MAPPED = 1 << 30  # bytes of entries; a larger index is read piece by piece, so that none of it stays in memory
# A hash that is more common than this says too little to be worth its time. The bar rises with a large catalogue.
_MOST_HITS, _ENTRIES_FOR_EACH_HIT = 300, 1_000_000
_UNSORTED = np.dtype([("hash", "<u4"), ("entry", "<u8")])


@dataclass(frozen=True)
class Hits:
    """Query quads that have the shape of a reference quad, and the alignment that each suggests."""

    reference: Ints
    query_time: NDArray[np.float32]
    reference_time: NDArray[np.float32]
    query_span: NDArray[np.float32]
    reference_span: NDArray[np.float32]
    shift: NDArray[np.float32]  # bins by which the query is higher

    def __getitem__(self, rows: np.ndarray) -> "Hits":
        return Hits(*(column[rows] for column in vars(self).values()))


def build_index(folder: Path, fingerprints: Iterable[Fingerprint]) -> "Index":
    """Memory holds a bounded number of entries at a time, however many references there are."""
    shards, peak_starts = [folder / f"shard{number}" for number in range(1 << _SHARD_BITS)], [0]
    with ExitStack() as files:
        unsorted, peaks = (
            [files.enter_context(path.open("wb")) for path in shards],
            files.enter_context((folder / "peaks").open("wb")),
        )
        waiting: list[np.ndarray] = [np.zeros(0, _UNSORTED)]
        waiting_entries = 0

        def spill() -> None:
            rows = np.concatenate(waiting)
            shard = (rows["hash"] >> _HASH_BITS - _SHARD_BITS).astype(np.uint8)
            parts = np.split(
                rows[np.argsort(shard, kind="stable")], np.cumsum(np.bincount(shard, minlength=len(shards)))[:-1]
            )
            for file, part in zip(unsorted, parts, strict=True):
                file.write(part.tobytes())
            del waiting[1:]

        for reference, one in enumerate(fingerprints):
            peaks.write(np.array([one.peaks.time, one.peaks.pitch, one.peaks.strength], "<f4").tobytes())
            peak_starts.append(peak_starts[-1] + len(one.peaks))
            waiting.append(_entries(reference, one))
            if (waiting_entries := waiting_entries + len(one.hashes)) >= _ENTRIES_AT_ONCE:
                spill()
                waiting_entries = 0
        spill()
    hashes, counts = [], []
    with (folder / "entries").open("wb") as entries:
        for rows in (part for path in shards for part in _parts_of_shard(path)):
            keys = np.sort(rows["hash"].astype(np.uint64) << 32 | np.arange(len(rows), dtype=np.uint64))
            entries.write(rows["entry"][keys & 0xFFFFFFFF].tobytes())
            firsts = np.flatnonzero(np.diff(keys >> 32, prepend=np.uint64(1 << _HASH_BITS)))
            hashes.append((keys[firsts] >> 32).astype(np.uint32))
            counts.append(np.diff(firsts, append=len(keys)))
    np.save(folder / "hashes.npy", np.concatenate([*hashes, np.array([1 << 31], np.uint32)]))  # the last is a guard
    np.save(folder / "entry_starts.npy", np.cumsum(np.concatenate([[0], *counts, [0]])))
    np.save(folder / "peak_starts.npy", np.array(peak_starts))
    return Index(folder)


def _parts_of_shard(path: Path) -> Iterator[np.ndarray]:
    """A shard's rows, in parts that hold whole hashes and come in their order. The file is then deleted.

    Some hashes are far more common than others, so one shard of a large catalogue can be too much to sort at once.
    """
    size, hashes_in_a_shard = path.stat().st_size // _UNSORTED.itemsize, 1 << _HASH_BITS - _SHARD_BITS

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, size, _ENTRIES_AT_ONCE):
            yield np.fromfile(path, _UNSORTED, _ENTRIES_AT_ONCE, offset=first * _UNSORTED.itemsize)

    if size <= _ENTRIES_SORTED_AT_ONCE:
        yield np.fromfile(path, _UNSORTED)
    else:
        counts = sum(np.bincount(rows["hash"] % hashes_in_a_shard, minlength=hashes_in_a_shard) for rows in blocks())
        part_of_hash = np.cumsum(counts) // _ENTRIES_SORTED_AT_ONCE
        for part in np.unique(part_of_hash):
            yield np.concatenate([rows[part_of_hash[rows["hash"] % hashes_in_a_shard] == part] for rows in blocks()])
    path.unlink()


def _entries(reference: int, one: Fingerprint) -> np.ndarray:
    time, pitch = one.peaks.time[one.first].clip(0), one.peaks.pitch[one.first].clip(0)
    if reference >= _MOST_REFERENCES or time.max(initial=0) >= _LONGEST - 1:
        raise AfbenchError(
            f"The baseline takes {_MOST_REFERENCES:,} references of up to {_LONGEST / 3600:.0f} h; split yours."
        )
    steps = np.rint(time / _TIME_STEP).astype(np.uint64) << 18 | np.rint(pitch / _PITCH_STEP).astype(np.uint64) << 7
    rows = np.empty(len(time), _UNSORTED)
    rows["hash"], rows["entry"] = one.hashes, np.uint64(reference << 42) | steps | one.spans
    return rows


class Index:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._hashes, self._entry_starts, peak_starts = (
            np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r"))
            for name in ("hashes", "entry_starts", "peak_starts")
        )
        entries = int(self._entry_starts[-1])
        self._most_hits = max(_MOST_HITS, entries // _ENTRIES_FOR_EACH_HIT)
        is_mapped = 0 < 8 * entries <= _LARGEST_MAPPED
        self._mapped = np.asarray(np.memmap(folder / "entries", "<u8", "r")) if is_mapped else None
        # Not a method, as a cycle of references would keep the files mapped, and Windows deletes no such file.
        self.peaks = functools.lru_cache(256)(functools.partial(_read_peaks, folder / "peaks", peak_starts))

    def look_up(self, peaks: Peaks, quads: Quads, most_shift: float, most_stretch: float) -> Hits:
        quad = np.argsort(quads.hash)
        hashes = quads.hash[quad].clip(0, 1 << 30).astype(np.uint32)
        place = np.searchsorted(self._hashes, hashes)
        begin = self._entry_starts[place]
        counts = self._entry_starts[place + 1] - begin
        is_useful = (self._hashes[place] == hashes) & (counts <= self._most_hits)
        quad, counts = quad[is_useful], counts[is_useful]
        entries = self._entries(begin[is_useful], counts)

        # Most entries fail on pitch or span, so that is tried first, in the entries' own small integers.
        own_pitch, own_span = peaks.pitch[quads.first[quad]], quads.span[quad]
        lowest_pitch = np.floor((own_pitch - most_shift) / _PITCH_STEP + 1).astype(np.int16)
        shortest = np.floor(own_span / most_stretch / SPAN_STEP + 1).astype(np.uint8)
        longest = np.ceil(own_span * most_stretch / SPAN_STEP - 1).clip(0, 127).astype(np.uint8)
        low_bits = entries.astype(np.uint32)
        pitch, span = (low_bits >> 7).astype(np.int16) & 0x7FF, low_bits.astype(np.uint8) & 0x7F
        is_near = (pitch - np.repeat(lowest_pitch, counts)).view(np.uint16) < round(2 * most_shift / _PITCH_STEP)
        is_near &= (span >= np.repeat(shortest, counts)) & (span <= np.repeat(longest, counts))
        kept = np.flatnonzero(is_near)
        own, entries = np.repeat(np.arange(len(quad), dtype=np.int32), counts)[kept], entries[kept]
        return Hits(
            reference=(entries >> 42).view(np.int64),
            query_time=peaks.time[quads.first[quad]][own],
            reference_time=((entries >> 18).astype(np.int32) & 0xFFFFFF).astype(np.float32) * np.float32(_TIME_STEP),
            query_span=own_span[own],
            reference_span=span[kept] * np.float32(SPAN_STEP),
            shift=own_pitch[own] - pitch[kept] * np.float32(_PITCH_STEP),
        )

    def _entries(self, begin: Ints, counts: Ints) -> NDArray[np.uint64]:
        """The runs of `counts` entries from each of `begin`, end to end."""
        if self._mapped is not None:
            return self._mapped[np.arange(counts.sum()) + np.repeat(begin - (np.cumsum(counts) - counts), counts)]
        with (self._folder / "entries").open("rb", buffering=0) as file:
            runs = []
            for size, at in zip((8 * counts).tolist(), (8 * begin).tolist(), strict=True):
                file.seek(at)
                runs.append(file.read(size))
            return np.frombuffer(b"".join(runs), "<u8")


def _read_peaks(path: Path, starts: Ints, reference: int) -> Peaks:
    first, last = starts[reference : reference + 2].tolist()
    return Peaks(*np.fromfile(path, "<f4", 3 * (last - first), offset=12 * first).reshape(3, -1))


def close_index() -> None:
    """Let go of the files of the index that `open_index` last gave, so that they can be deleted."""
    _opened.cache_clear()


def open_index(folder: Path) -> Index:
    """The index in `folder`, which one process opens only once."""
    return _opened(folder, (folder / "entries").stat().st_mtime_ns)


@functools.lru_cache(1)
def _opened(folder: Path, modified: int) -> Index:
    return Index(folder)
