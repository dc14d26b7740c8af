"""Find the parts of a query that match references in the baseline matcher's index.

An alignment maps query time linearly to the time in one reference, with a constant pitch shift. The search has three
steps:

1. Vote. A hit is a quad (a group of four spectrogram peaks) that has the same hash in the query and in a reference.
   Each hit votes for the alignment that it implies. The query is divided into short windows. In each window, the
   alignments with the most votes become seeds, which are the starting points for the next step.
2. Extend. Each seed is extended in both directions for as long as the reference's peaks are found in the query.
3. Select. The best alignment is chosen for each part of the query.

An alignment's match score is a sum over the reference's spectrogram peaks in the aligned time range. Each peak that is
found in the query adds 0.75, and each peak that is not found subtracts 0.25.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from afbench.baseline.index import Hits, Index
from afbench.baseline.peaks import Peaks
from afbench.baseline.quads import Density, Quads, find_quads

_QUERY_DENSITY = Density(peaks=22, partners=8, seconds=1.6, boundary_margin=0.2)
# Votes are counted separately in each window of this many seconds of the query.
_WINDOW_SECONDS = 4.0
# The quads of this many windows are looked up in the index together.
_WINDOWS_AT_ONCE = 8
# At most this many seeds are taken from each window.
_SEEDS_PER_WINDOW = 4
# About this many of the query's strongest peaks per second are used.
_PEAKS_PER_SECOND = 60
# A reference peak counts as *found* if the query has a peak close to where the alignment predicts one. These are the
# largest allowed differences in time (seconds) and in frequency (bins).
_TOLERANCE = np.array([0.03, 0.6])
# A reference peak that is not found subtracts this cost from the match score. A peak that is found adds 1 minus this
# cost. Only about a tenth of the peaks are found by chance, so a wrong alignment tends to lose points.
_COST_PER_PEAK = 0.25
# An alignment is reported as a normal match if it reaches this match score and this significance. Significance measures
# how far the number of found peaks exceeds chance (see `QuerySearch._significance`).
_MIN_SCORE = 12
_MIN_SIGNIFICANCE = 4.0
# A weak match is a low-confidence alignment that is reported only if `include_weak` is set. Its match score lies
# between these two values, so it always ranks below the normal matches.
_MIN_WEAK_SCORE = 4
_MAX_WEAK_SCORE = _MIN_SCORE - 0.25
# These deliberately wrong pitch shifts, in frequency bins, are used to measure how many peaks are found by chance.
_WRONG_SHIFTS = (-15, -6, 6, 15)
# An alignment may overlap a better one by less than this many seconds at each end, as happens in a cross-fade.
_MAX_OVERLAP = 6.0


@dataclass(frozen=True)
class SearchLimits:
    """A set of parameters that limits the search.

    Attributes:
        density: The parameters that control how many quads are built from the query.
        max_shift: The largest pitch shift, in frequency bins. The default is one octave.
        max_stretch: The largest factor by which the query may be faster or slower than the reference.
        min_votes: The number of hits in one window that must agree on an alignment for it to become a seed.
    """

    density: Density = _QUERY_DENSITY
    max_shift: float = 36
    max_stretch: float = 2.1
    min_votes: int = 2


@dataclass(frozen=True)
class Alignment:
    """A linear mapping from a time range of the query to a reference.

    At each query time `t` in `[begin, end)`, the query plays the reference's audio from time `offset + speed * t`.

    Attributes:
        reference: The number of the reference in the index.
        offset: The reference time that corresponds to query time 0, in seconds.
        speed: The number of reference seconds per query second.
        shift: The number of frequency bins by which the query is higher than the reference.
        begin: The start of the range in the query, in seconds.
        end: The end of the range in the query, in seconds.
        score: The match score.
        peaks: The number of reference peaks in the range.
    """

    reference: int
    offset: float
    speed: float
    shift: float
    begin: float
    end: float
    score: float = 0
    peaks: int = 1

    @property
    def found_fraction(self) -> float:
        """Return the fraction of the reference's peaks in this range that were found in the query."""
        return self.score / self.peaks + _COST_PER_PEAK

    def in_reference(self, time: float) -> float:
        """Convert a time in the query to a time in the reference."""
        return self.offset + self.speed * time

    def in_query(self, times: np.ndarray) -> np.ndarray:
        """Convert times in the reference to times in the query."""
        return (times - self.offset) / self.speed

    def covers(self, other: "Alignment") -> bool:
        """Return whether `other` duplicates this alignment.

        A duplicate has the same reference, and nearly the same timing and pitch shift. The middle of its query range
        must also lie within this alignment's range.
        """
        middle = (other.begin + other.end) / 2
        same_line = (
            abs(self.in_reference(middle) - other.in_reference(middle)) < 0.1 and abs(self.shift - other.shift) < 1
        )
        return self.reference == other.reference and same_line and self.begin < middle < self.end


class QuerySearch:
    """A search of an index for the references that occur in one query, which is represented by its peaks."""

    def __init__(self, index: Index, peaks: Peaks, limits: SearchLimits) -> None:
        self._index = index
        self._limits = limits
        self._peaks = peaks[peaks.rank() < _PEAKS_PER_SECOND]
        self._tree = KDTree(np.column_stack([self._peaks.time, self._peaks.pitch]) / _TOLERANCE)

    def alignments(self, ignoring: int = -1) -> list[Alignment]:
        """Return all alignments that reach the minimum match score, best first. They may overlap.

        `ignoring` is the number of a reference to exclude, which is useful when the query is itself in the index.
        """
        return [alignment for alignment in self._candidates(ignoring) if alignment.score >= _MIN_SCORE]

    def _candidates(self, ignoring: int = -1) -> list[Alignment]:
        """Extend the seeds, and return the resulting alignments, best first, including those with low match scores.

        A seed is skipped if it duplicates an alignment that has already been found (see `Alignment.covers`). Only
        alignments that reach the minimum match score can cause a seed to be skipped.
        """
        strong: list[Alignment] = []
        weak: list[Alignment] = []
        for hits in self._hits():
            usable_hits = hits if ignoring < 0 else hits[hits.reference != ignoring]
            for seed in _seeds(usable_hits, self._limits.min_votes):
                if any(alignment.covers(seed) for alignment in strong):
                    continue
                extended = self._extend(seed)
                if extended is None:
                    continue
                if extended.score >= _MIN_SCORE:
                    strong.append(extended)
                else:
                    weak.append(extended)
        return sorted(strong + weak, key=lambda alignment: -alignment.score)

    def best_alignments(self, *, include_weak: bool = False) -> list[Alignment]:
        """Return the best alignment for each part of the query, in order of time.

        Alignments are selected by decreasing match score, so the true source is preferred to a repeated chorus or a
        similar track. If `include_weak` is true, the remaining parts of the query are filled with weak matches, whose
        match scores are lower than those of all normal matches.
        """
        selected: list[Alignment] = []
        candidates = self._candidates()
        strong = [alignment for alignment in candidates if alignment.score >= _MIN_SCORE]
        for alignment in strong:
            begin, end = _longest_uncovered_range(alignment, selected)
            uncovered, _ = self._best_part(alignment, begin, end)
            if uncovered.score < _MIN_SCORE or not self._significance(uncovered) >= _MIN_SIGNIFICANCE:
                continue
            has_short_overlaps = begin - alignment.begin < _MAX_OVERLAP and alignment.end - end < _MAX_OVERLAP
            selected.append(alignment if has_short_overlaps else uncovered)
        if include_weak:
            for alignment in candidates:
                uncovered, _ = self._best_part(alignment, *_longest_uncovered_range(alignment, selected))
                if uncovered.score >= _MIN_WEAK_SCORE:
                    score = self._weak_score(uncovered)
                    if score >= _MIN_WEAK_SCORE:
                        selected.append(replace(uncovered, score=score))
        return sorted(selected, key=lambda alignment: alignment.begin)

    def _weak_score(self, alignment: Alignment) -> float:
        """Return the match score to report for a weak match.

        A normal match must reach both a minimum match score and a minimum significance. To express both requirements as
        one number, the significance is rescaled so that `_MIN_SIGNIFICANCE` becomes `_MIN_SCORE`. The result is the
        lower of the match score and the rescaled significance, capped at `_MAX_WEAK_SCORE`.
        """
        significance = self._significance(alignment) * _MIN_SCORE / _MIN_SIGNIFICANCE
        return round(min(significance, alignment.score, _MAX_WEAK_SCORE), 2)

    def _hits(self) -> Iterator[Hits]:
        """Build the query's quads and look them up in the index. Yield the hits for several windows at a time."""
        limits = self._limits
        batch_seconds = _WINDOW_SECONDS * _WINDOWS_AT_ONCE
        for begin in np.arange(0, self._peaks.time.max(initial=0), batch_seconds):
            peaks = self._peaks.between(begin - 1, begin + batch_seconds + limits.density.seconds + 1)
            quads = find_quads(peaks, limits.density)
            is_in_batch = (peaks.time[quads.first] >= begin) & (peaks.time[quads.first] < begin + batch_seconds)
            batch_quads = Quads(quads.hash[is_in_batch], quads.first[is_in_batch], quads.span[is_in_batch])
            yield self._index.look_up(peaks, batch_quads, limits.max_shift, limits.max_stretch)

    def _extend(self, alignment: Alignment) -> Alignment | None:
        """Extend a seed in both directions until its match score stops improving. Return None if it scores too low.

        Each round widens the time range, and refits the speed, the offset and the pitch shift to the peaks found.
        """
        margin = 1.0
        for _ in range(40):
            low, high = alignment.begin - margin, alignment.end + margin
            wider, refitted = self._best_part(alignment, low, high)
            if wider.score < _MIN_SCORE / 4:
                return None
            if wider.score <= alignment.score + 1 and margin >= 8:
                break
            alignment = refitted
            margin = min(2 * margin, max(8, (wider.end - wider.begin) / 2))
        return max(alignment, wider, key=lambda candidate: candidate.score)

    def _significance(self, alignment: Alignment) -> float:
        """Measure how many more of the reference's peaks were found than would be expected by chance.

        The result is `(fraction found - fraction expected by chance) * sqrt(number of peaks)`. Two tracks with the same
        rhythm have coinciding peaks at any pitch shift. The chance fraction is therefore measured with the same timing,
        but with deliberately wrong pitch shifts.
        """
        chance_fractions = []
        for wrong_shift in _WRONG_SHIFTS:
            control = replace(alignment, shift=alignment.shift + wrong_shift)
            _, query_rows = self._match_peaks(control, alignment.begin - 0.01, alignment.end + 0.01)
            chance_fractions.append((query_rows >= 0).mean())
        chance = np.mean(chance_fractions)
        return float((alignment.found_fraction - chance) * alignment.peaks**0.5)

    def _match_peaks(self, alignment: Alignment, low: float, high: float) -> tuple[Peaks, np.ndarray]:
        """Look in the query for the reference peaks that `alignment` maps to the query times `[low, high)`.

        Return those reference peaks, and an array with one value for each of them. The value is the row of the matching
        peak among the query's peaks, or -1 if the peak was not found.
        """
        peaks = self._index.peaks(alignment.reference).between(
            alignment.in_reference(low), alignment.in_reference(high)
        )
        expected = np.column_stack([alignment.in_query(peaks.time.astype(np.float64)), peaks.pitch + alignment.shift])
        distance, query_rows = self._tree.query(expected / _TOLERANCE, p=np.inf, distance_upper_bound=1)
        return peaks, np.where(np.isfinite(distance), query_rows, -1)

    def _best_part(self, alignment: Alignment, low: float, high: float) -> tuple[Alignment, Alignment]:
        """Find the part of the query range `[low, high)` in which `alignment` has the highest match score.

        Return two alignments for that part. The first keeps the original speed, offset and pitch shift. In the second,
        they are refitted to the peaks that were found. Both have a match score of 0 if fewer than four peaks were
        found.
        """
        peaks, query_rows = self._match_peaks(alignment, low, high)
        is_found = query_rows >= 0
        # Find the run of consecutive peaks with the highest total score (the maximum subarray problem).
        cumulative_score = np.concatenate([[0], np.cumsum(is_found - _COST_PER_PEAK)])
        last = int((cumulative_score - np.minimum.accumulate(cumulative_score)).argmax())
        first = int(cumulative_score[: last + 1].argmin())
        rows = first + np.flatnonzero(is_found[first:last])
        if len(rows) < 4:
            rejected = replace(alignment, score=0)
            return rejected, rejected
        begin, end = alignment.in_query(peaks.time[[first, last - 1]].astype(np.float64)).tolist()
        score = float(cumulative_score[last] - cumulative_score[first])
        part = replace(alignment, begin=begin, end=end, score=score, peaks=last - first)
        query_peaks = self._peaks[query_rows[rows]]
        speed, offset = _fit_line(query_peaks.time, peaks.time[rows], alignment.speed)
        return part, replace(
            part, speed=speed, offset=offset, shift=float((query_peaks.pitch - peaks.pitch[rows]).mean())
        )


def _fit_line(query_times: np.ndarray, reference_times: np.ndarray, guess: float) -> tuple[float, float]:
    """Fit the speed and the offset that map query times to reference times, by least squares.

    The speed is regularised towards `guess`, which dominates when the points are too close together to define a slope.
    """
    x, y = query_times.astype(np.float64), reference_times.astype(np.float64)
    dx, dy = x - x.mean(), y - y.mean()
    speed = float((dx @ dy + 0.01 * guess) / (dx @ dx + 0.01))
    return speed, float(y.mean() - speed * x.mean())


def _drop_isolated_hits(hits: Hits) -> Hits:
    """Remove most of the hits that agree with no other hit, because a single vote cannot form a seed.

    Two hits agree if they vote for the same cell (see `_seeds`). This function only saves time: it sorts 32-bit hashes
    of the cells, which is much faster than ranking the cells themselves. A hash collision is harmless, because it only
    keeps a hit that could have been removed.
    """
    window = (hits.query_time / np.float32(_WINDOW_SECONDS)).astype(np.int32)
    speed = hits.reference_span / hits.query_span
    reference_time_at_middle = hits.reference_time + speed * (
        (window.astype(np.float32) + 0.5) * np.float32(_WINDOW_SECONDS) - hits.query_time
    )
    key = hits.reference.astype(np.uint32) * np.uint32(0x9E3779B1) + window.view(np.uint32)
    for value in (hits.shift / 1.5, np.log(speed) / 0.1, reference_time_at_middle / 0.5):
        key = key * np.uint32(0x85EBCA6B) + np.rint(value).astype(np.int32).view(np.uint32)
    ordered = np.sort(key)
    repeated_keys = ordered[1:][ordered[1:] == ordered[:-1]]
    is_repeated = np.zeros(1 << 20, bool)
    is_repeated[repeated_keys & 0xFFFFF] = True
    return hits[np.flatnonzero(is_repeated[key & 0xFFFFF])]


def _seeds(hits: Hits, min_votes: int) -> Iterator[Alignment]:
    """Yield the alignments that have the most votes in each window of the query.

    Each hit votes for one cell. A cell is a combination of the query window, the reference, and three quantised values:
    the pitch shift, the speed, and the reference time at the middle of the window. For each of the cells with the most
    votes, an alignment is fitted to the cell's hits.
    """
    hits = _drop_isolated_hits(hits)
    if not len(hits.reference):
        return
    window = (hits.query_time // _WINDOW_SECONDS).astype(np.int64)
    speed = hits.reference_span / hits.query_span
    reference_time_at_middle = hits.reference_time + speed * ((window + 0.5) * _WINDOW_SECONDS - hits.query_time)
    # Pack each hit's cell into one integer, so that sorting brings the hits of a cell together.
    cell = (window - window.min()) << 22 | hits.reference
    for value, bits in ((hits.shift / 1.5, 6), (np.log(speed) / 0.1, 5), (reference_time_at_middle / 0.5, 26)):
        cell = cell << bits | np.rint(value).astype(np.int64) + (1 << bits - 1)
    order = np.argsort(cell)
    starts = np.flatnonzero(np.diff(cell[order], prepend=-1))
    votes = np.diff(starts, append=len(order))
    starts, votes = starts[votes >= min_votes], votes[votes >= min_votes]
    # Sort the cells by window and then by decreasing votes, and take the first few cells of each window.
    ranked = np.lexsort((-votes, window[order[starts]]))
    windows = window[order[starts[ranked]]]
    best = ranked[np.arange(len(ranked)) - np.searchsorted(windows, windows) < _SEEDS_PER_WINDOW]
    for cell_index in best[np.argsort(-votes[best], kind="stable")]:
        cell_hits = hits[order[starts[cell_index] :][: votes[cell_index]]]
        query_times = np.concatenate([cell_hits.query_time, cell_hits.query_time + cell_hits.query_span])
        reference_times = np.concatenate(
            [cell_hits.reference_time, cell_hits.reference_time + cell_hits.reference_span]
        )
        fitted_speed, offset = _fit_line(
            query_times, reference_times, float((cell_hits.reference_span / cell_hits.query_span).mean())
        )
        if fitted_speed > 0.2:
            span = float(query_times.min()), float(query_times.max())
            yield Alignment(int(cell_hits.reference[0]), offset, fitted_speed, float(cell_hits.shift.mean()), *span)


def _longest_uncovered_range(alignment: Alignment, selected: list[Alignment]) -> tuple[float, float]:
    """Return the longest range of query time in `alignment` that none of the `selected` alignments overlaps."""
    gaps = []
    gap_start = alignment.begin - 0.01
    for occupied in sorted(selected, key=lambda occupied: occupied.begin):
        gaps.append((gap_start, min(occupied.begin, alignment.end + 0.01)))
        gap_start = max(gap_start, occupied.end)
    return max([*gaps, (gap_start, alignment.end + 0.01)], key=lambda gap: gap[1] - gap[0])
