"""The references' quads in one sorted array, at eight bytes each, and the peaks that matches are checked against."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from afbench.matchers.baseline.peaks import Peaks
from afbench.matchers.baseline.quads import Density, Ints, Quads, find_quads

REFERENCE = Density(peaks=12, partners=4, seconds=1.5)
CHECKED_PEAKS = 25  # a second
_SPAN_STEP = REFERENCE.seconds / 127
# An entry, from the top: the hash (24 bits), the row of the quad's first peak (33), and its span (7).
_ROW_SHIFT, _HASH_SHIFT = np.uint64(7), np.uint64(40)
_MOST_HITS = 300  # a hash that is more common than this says too little to be worth its time


@dataclass(frozen=True)
class Fingerprint:
    """One reference: its peaks, and entries that count rows from its own first peak."""

    peaks: Peaks
    entries: NDArray[np.uint64]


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


def fingerprint(peaks: Peaks) -> Fingerprint:
    peaks = peaks[peaks.rank() < CHECKED_PEAKS]
    quads = find_quads(peaks, REFERENCE)
    spans = np.rint(quads.span / _SPAN_STEP).astype(np.uint64)
    return Fingerprint(
        peaks, quads.hash.astype(np.uint64) << _HASH_SHIFT | quads.first.astype(np.uint64) << _ROW_SHIFT | spans
    )


class Index:
    def __init__(self, prints: Iterable[Fingerprint]) -> None:
        nothing = np.zeros(0, np.float32)
        entries, peaks, starts = [np.zeros(0, np.uint64)], [Peaks(nothing, nothing, nothing)], [0]
        for one in prints:
            entries.append(one.entries + (np.uint64(starts[-1]) << _ROW_SHIFT))
            peaks.append(one.peaks)
            starts.append(starts[-1] + len(one.peaks))
        self._starts = np.array(starts)
        self._entries = np.concatenate(entries)
        del entries
        self._entries.sort()
        self._peaks = Peaks(*(np.concatenate([vars(part)[name] for part in peaks]) for name in vars(peaks[0])))

    def peaks(self, reference: int) -> Peaks:
        return self._peaks[self._starts[reference] : self._starts[reference + 1]]

    def look_up(self, peaks: Peaks, quads: Quads, most_shift: float, most_stretch: float) -> Hits:
        order = np.argsort(quads.hash)
        lowest = quads.hash[order].astype(np.uint64) << _HASH_SHIFT
        begin = np.searchsorted(self._entries, lowest)
        counts = np.searchsorted(self._entries, lowest + (np.uint64(1) << _HASH_SHIFT)) - begin
        counts[counts > _MOST_HITS] = 0
        quad = np.repeat(order, counts)
        entries = self._entries[np.arange(len(quad)) + np.repeat(begin - (np.cumsum(counts) - counts), counts)]
        row = (entries >> _ROW_SHIFT & np.uint64((1 << 33) - 1)).astype(np.int64)
        span, own_span = (entries & np.uint64(127)).astype(np.float32) * np.float32(_SPAN_STEP), quads.span[quad]
        shift = peaks.pitch[quads.first[quad]] - self._peaks.pitch[row]
        keep = (np.abs(shift) < most_shift) & (span < own_span * most_stretch) & (own_span < span * most_stretch)
        row, times = row[keep], peaks.time[quads.first[quad[keep]]]
        reference = np.searchsorted(self._starts, row, side="right") - 1
        return Hits(reference, times, self._peaks.time[row], own_span[keep], span[keep], shift[keep])
