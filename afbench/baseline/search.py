"""From hits to alignments: vote for alignments, follow each along the peaks, and keep the best for each stretch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from afbench.baseline.index import Hits, Index
from afbench.baseline.peaks import Peaks
from afbench.baseline.quads import Density, Quads, find_quads

_QUERY = Density(peaks=22, partners=8, seconds=1.6, doubt=0.2)
_WINDOW = 4.0  # seconds of query that vote together
_WINDOWS_AT_ONCE = 8
_SEEDS = 4  # alignments followed from each window
_CHECKED_PEAKS = 60  # a second, in the query
_TOLERANCE = np.array([0.03, 0.6])  # seconds and bins within which a peak counts as found
_MISS = 0.25  # each reference peak costs this, and earns 1 if it is found; by chance about a tenth are
_LEAST_SCORE = 12
_LEAST_SIGNIFICANCE = 4.0  # the share of peaks found beyond chance, times the root of their number
_LEAST_WEAK_SCORE, _MOST_WEAK_SCORE = 4, _LEAST_SCORE - 0.25
_WRONG_SHIFTS = (-15, -6, 6, 15)  # bins
_LONGEST_OVERLAP = 6.0  # seconds that two alignments may share, as in a cross-fade


@dataclass(frozen=True)
class SearchLimits:
    density: Density = _QUERY
    most_shift: float = 36  # bins: an octave
    most_stretch: float = 2.1
    least_votes: int = 2  # hits in one window that must agree before an alignment is followed


@dataclass(frozen=True)
class Alignment:
    """Query time `t` in `[begin, end)` plays reference time `offset + speed * t`, `shift` bins higher."""

    reference: int
    offset: float
    speed: float
    shift: float
    begin: float
    end: float
    score: float = 0
    peaks: int = 1  # of the reference, in this stretch

    @property
    def found(self) -> float:
        """The share of those peaks that the query has."""
        return self.score / self.peaks + _MISS

    def in_reference(self, time: float) -> float:
        return self.offset + self.speed * time

    def in_query(self, times: np.ndarray) -> np.ndarray:
        return (times - self.offset) / self.speed

    def covers(self, other: "Alignment") -> bool:
        middle = (other.begin + other.end) / 2
        same_line = (
            abs(self.in_reference(middle) - other.in_reference(middle)) < 0.1 and abs(self.shift - other.shift) < 1
        )
        return self.reference == other.reference and same_line and self.begin < middle < self.end


class QuerySearch:
    def __init__(self, index: Index, peaks: Peaks, search: SearchLimits) -> None:
        self._index, self._search = index, search
        self._peaks = peaks[peaks.rank() < _CHECKED_PEAKS]
        self._tree = KDTree(np.column_stack([self._peaks.time, self._peaks.pitch]) / _TOLERANCE)

    def alignments(self, ignoring: int = -1) -> list[Alignment]:
        """Every alignment that holds, the best first."""
        return [alignment for alignment in self._followed(ignoring) if alignment.score >= _LEAST_SCORE]

    def _followed(self, ignoring: int = -1) -> list[Alignment]:
        """The same, and then those that score too little. These stand in no seed's way."""
        found: list[Alignment] = []
        weak: list[Alignment] = []
        for hits in self._hits():
            others = hits if ignoring < 0 else hits[hits.reference != ignoring]
            for seed in _seeds(others, self._search.least_votes):
                if not any(alignment.covers(seed) for alignment in found) and (alignment := self._follow(seed)):
                    (found if alignment.score >= _LEAST_SCORE else weak).append(alignment)
        return sorted(found + weak, key=lambda alignment: -alignment.score)

    def best_alignments(self, *, weak_too: bool = False) -> list[Alignment]:
        """The best alignment for each stretch of the query. A refrain or a similar track loses to the real thing.

        With `weak_too`, doubtful alignments fill the stretches that are left. They score less than all the others.
        """
        kept: list[Alignment] = []
        followed = self._followed()
        for alignment in (one for one in followed if one.score >= _LEAST_SCORE):
            begin, end = _longest_free(alignment, kept)
            free = self._scored(alignment, begin, end)[0]
            if free.score < _LEAST_SCORE or not self._significance(free) >= _LEAST_SIGNIFICANCE:
                continue
            reach = _LONGEST_OVERLAP
            kept.append(alignment if begin - alignment.begin < reach and alignment.end - end < reach else free)
        for alignment in followed if weak_too else ():
            free = self._scored(alignment, *_longest_free(alignment, kept))[0]
            if free.score >= _LEAST_WEAK_SCORE and (score := self._weak_score(free)) >= _LEAST_WEAK_SCORE:
                kept.append(replace(free, score=score))
        return sorted(kept, key=lambda alignment: alignment.begin)

    def _weak_score(self, alignment: Alignment) -> float:
        """Its score, or its significance on the scale of scores if that is less, so that one threshold is both bars."""
        significance = self._significance(alignment) * _LEAST_SCORE / _LEAST_SIGNIFICANCE
        return round(min(significance, alignment.score, _MOST_WEAK_SCORE), 2)

    def _hits(self) -> Iterator[Hits]:
        search, time, step = self._search, self._peaks.time, _WINDOW * _WINDOWS_AT_ONCE
        for begin in np.arange(0, time.max(initial=0), step):
            peaks = self._peaks.between(begin - 1, begin + step + search.density.seconds + 1)
            quads = find_quads(peaks, search.density)
            is_own = (peaks.time[quads.first] >= begin) & (peaks.time[quads.first] < begin + step)
            own = Quads(quads.hash[is_own], quads.first[is_own], quads.span[is_own])
            yield self._index.look_up(peaks, own, search.most_shift, search.most_stretch)

    def _follow(self, alignment: Alignment) -> Alignment | None:
        """Widen the stretch looked at, refitting the line to the peaks found, for as long as they keep coming."""
        reach = 1.0
        for _ in range(40):
            low, high = alignment.begin - reach, alignment.end + reach
            wider, refitted = self._scored(alignment, low, high)
            if wider.score < _LEAST_SCORE / 4:
                return None
            if wider.score <= alignment.score + 1 and reach >= 8:
                break
            alignment, reach = refitted, min(2 * reach, max(8, (wider.end - wider.begin) / 2))
        return max(alignment, wider, key=lambda one: one.score)

    def _significance(self, alignment: Alignment) -> float:
        """Two pieces with one rhythm share peaks at any pitch, so chance is measured at wrong pitches."""
        controls = (replace(alignment, shift=alignment.shift + wrong) for wrong in _WRONG_SHIFTS)
        chance = np.mean(
            [(self._partners(one, alignment.begin - 0.01, alignment.end + 0.01)[1] >= 0).mean() for one in controls]
        )
        return float((alignment.found - chance) * alignment.peaks**0.5)

    def _partners(self, alignment: Alignment, low: float, high: float) -> tuple[Peaks, np.ndarray]:
        """The reference's peaks that the line puts in `[low, high)`, and for each the query's row there, or -1."""
        peaks = self._index.peaks(alignment.reference).between(
            alignment.in_reference(low), alignment.in_reference(high)
        )
        expected = np.column_stack([alignment.in_query(peaks.time.astype(np.float64)), peaks.pitch + alignment.shift])
        distance, partner = self._tree.query(expected / _TOLERANCE, p=np.inf, distance_upper_bound=1)
        return peaks, np.where(np.isfinite(distance), partner, -1)

    def _scored(self, alignment: Alignment, low: float, high: float) -> tuple[Alignment, Alignment]:
        """The best-scoring part of `[low, high)` on the alignment's line; and that, with the line fitted to it."""
        peaks, partner = self._partners(alignment, low, high)
        found = partner >= 0
        running = np.concatenate([[0], np.cumsum(found - _MISS)])
        last = int((running - np.minimum.accumulate(running)).argmax())
        first = int(running[: last + 1].argmin())
        rows = first + np.flatnonzero(found[first:last])
        if len(rows) < 4:
            return (nothing := replace(alignment, score=0)), nothing
        begin, end = alignment.in_query(peaks.time[[first, last - 1]].astype(np.float64)).tolist()
        score = float(running[last] - running[first])
        part = replace(alignment, begin=begin, end=end, score=score, peaks=last - first)
        own = self._peaks[partner[rows]]
        speed, offset = _line(own.time, peaks.time[rows], alignment.speed)
        return part, replace(part, speed=speed, offset=offset, shift=float((own.pitch - peaks.pitch[rows]).mean()))


def _line(query_times: np.ndarray, reference_times: np.ndarray, guess: float) -> tuple[float, float]:
    """The speed and offset that fit by least squares; points that lie close together keep the `guess`."""
    x, y = query_times.astype(np.float64), reference_times.astype(np.float64)
    dx, dy = x - x.mean(), y - y.mean()
    speed = float((dx @ dy + 0.01 * guess) / (dx @ dx + 0.01))
    return speed, float(y.mean() - speed * x.mean())


def _with_company(hits: Hits) -> Hits:
    """Without most of the hits that are alone in their cell, and so could never be seeds.

    Sorting a 32-bit hash of the cells is far quicker than ranking the cells themselves. A collision only keeps a hit.
    """
    window = (hits.query_time / np.float32(_WINDOW)).astype(np.int32)
    speed = hits.reference_span / hits.query_span
    middle = hits.reference_time + speed * ((window.astype(np.float32) + 0.5) * np.float32(_WINDOW) - hits.query_time)
    key = hits.reference.astype(np.uint32) * np.uint32(0x9E3779B1) + window.view(np.uint32)
    for value in (hits.shift / 1.5, np.log(speed) / 0.1, middle / 0.5):
        key = key * np.uint32(0x85EBCA6B) + np.rint(value).astype(np.int32).view(np.uint32)
    ordered = np.sort(key)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    is_shared = np.zeros(1 << 20, bool)
    is_shared[shared & 0xFFFFF] = True
    return hits[np.flatnonzero(is_shared[key & 0xFFFFF])]


def _seeds(hits: Hits, least_votes: int) -> Iterator[Alignment]:
    """In each window, the alignments that most hits agree on."""
    hits = _with_company(hits)
    if not len(hits.reference):
        return
    window = (hits.query_time // _WINDOW).astype(np.int64)
    speed = hits.reference_span / hits.query_span
    middle = hits.reference_time + speed * ((window + 0.5) * _WINDOW - hits.query_time)
    cell = (window - window.min()) << 20 | hits.reference
    for value, bits in ((hits.shift / 1.5, 6), (np.log(speed) / 0.1, 5), (middle / 0.5, 26)):
        cell = cell << bits | np.rint(value).astype(np.int64) + (1 << bits - 1)
    order = np.argsort(cell)
    starts = np.flatnonzero(np.diff(cell[order], prepend=-1))
    votes = np.diff(starts, append=len(order))
    starts, votes = starts[votes >= least_votes], votes[votes >= least_votes]
    ranked = np.lexsort((-votes, window[order[starts]]))
    windows = window[order[starts[ranked]]]
    best = ranked[np.arange(len(ranked)) - np.searchsorted(windows, windows) < _SEEDS]
    for cell_at in best[np.argsort(-votes[best], kind="stable")]:
        own = hits[order[starts[cell_at] :][: votes[cell_at]]]
        query_times = np.concatenate([own.query_time, own.query_time + own.query_span])
        reference_times = np.concatenate([own.reference_time, own.reference_time + own.reference_span])
        fitted, offset = _line(query_times, reference_times, float((own.reference_span / own.query_span).mean()))
        if fitted > 0.2:
            span = float(query_times.min()), float(query_times.max())
            yield Alignment(int(own.reference[0]), offset, fitted, float(own.shift.mean()), *span)


def _longest_free(alignment: Alignment, taken: list[Alignment]) -> tuple[float, float]:
    """The longest part of `alignment` that none of `taken` lies on."""
    parts, at = [], alignment.begin - 0.01
    for other in sorted(taken, key=lambda other: other.begin):
        parts.append((at, min(other.begin, alignment.end + 0.01)))
        at = max(at, other.end)
    return max([*parts, (at, alignment.end + 0.01)], key=lambda part: part[1] - part[0])
