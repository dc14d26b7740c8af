"""Time ranges in arrays: finding those that overlap, and the length of their union."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from afbench.common.errors import AfbenchError

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
TICKS = 1_000_000  # in a second
MAX_OVERLAPS = 50_000_000


def ticks(seconds: ArrayLike) -> Ints:
    return np.rint(np.asarray(seconds, dtype=np.float64) * TICKS).astype(np.int64)


@dataclass(frozen=True)
class TimeRanges:
    """Many `TimeRange`s as arrays of whole units. Ranges of different groups are never compared."""

    group: Ints
    begin: Ints
    end: Ints

    @classmethod
    def of(cls, seconds: ArrayLike) -> "TimeRanges":
        """One group, in ticks, from rows of (begin, end)."""
        begin, end = ticks(seconds).reshape(-1, 2).T
        return cls(np.zeros(len(begin), dtype=np.int64), begin, end)

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Ints | NDArray[np.bool_]) -> "TimeRanges":
        return TimeRanges(self.group[rows], self.begin[rows], self.end[rows])

    @property
    def length(self) -> Ints:
        return self.end - self.begin

    def followed_by(self, other: "TimeRanges") -> "TimeRanges":
        return TimeRanges(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def snapped(self, unit: int) -> "TimeRanges":
        """In whole units, rounded outward."""
        return TimeRanges(self.group, self.begin // unit, -(-self.end // unit))


def sort_keys(*columns: tuple[Ints, Ints]) -> list[Ints]:
    """Each (group, time) as one integer that sorts the same way, comparably across the columns."""
    times = [time for _, time in columns]
    low = min(int(time.min(initial=0)) for time in times)
    span = max(int(time.max(initial=0)) for time in times) - low + 1
    if span * (max(int(group.max(initial=0)) for group, _ in columns) + 1) >= 2**62:
        distinct = np.unique(np.concatenate(times))
        times, low, span = [np.searchsorted(distinct, time) for time in times], 0, len(distinct)
    return [group * span + (time - low) for (group, _), time in zip(columns, times, strict=True)]


def keys_between(keys: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Every (i, j) with `low[i] <= keys[j] < high[i]`, by binary search."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    first = np.searchsorted(ordered, low)
    counts = np.maximum(np.searchsorted(ordered, high) - first, 0)
    total = int(counts.sum())
    if total > MAX_OVERLAPS:
        raise AfbenchError(
            f"The segments overlap one another {total:,} times, over the limit of {MAX_OVERLAPS:,}; "
            "merge or remove repeated rows."
        )
    starts = np.cumsum(counts) - counts
    return np.repeat(np.arange(len(low)), counts), order[np.arange(total) + np.repeat(first - starts, counts)]


def overlapping_rows(one: TimeRanges, other: TimeRanges) -> tuple[Ints, Ints]:
    """Every (i, j) whose ranges overlap by more than zero, in time proportional to their number.

    Of two overlapping ranges, one begins inside the other (Lostanlen and McFee,
    "Efficient Evaluation Algorithms for Sound Event Detection"), so two searches find them all.
    """
    columns = [(ranges.group, time) for ranges in (one, other) for time in (ranges.begin, ranges.end)]
    begin, end, other_begin, other_end = sort_keys(*columns)
    earlier, later_other = keys_between(other_begin, begin, end)
    earlier_other, later = keys_between(begin, other_begin + 1, other_end)
    rows, other_rows = np.concatenate([earlier, later]), np.concatenate([later_other, earlier_other])
    real = (end > begin)[rows] & (other_end > other_begin)[other_rows]
    return rows[real], other_rows[real]


def overlap_lengths(one: TimeRanges, other: TimeRanges) -> Ints:
    """The length that each row of `one` shares with the same row of `other`."""
    return np.maximum(np.minimum(one.end, other.end) - np.maximum(one.begin, other.begin), 0)


def union_lengths(ranges: TimeRanges, groups: int) -> Ints:
    """The length of the union of each group's ranges."""
    ranges = ranges[np.argsort(sort_keys((ranges.group, ranges.begin))[0], kind="stable")]
    reach = pd.Series(ranges.end).groupby(ranges.group, sort=False).cummax().to_numpy()
    follows = np.diff(ranges.group, prepend=-1) == 0
    fresh_from = np.where(follows, np.maximum(ranges.begin, np.roll(reach, 1)), ranges.begin)
    return sum_by_group(ranges.group, np.maximum(ranges.end - fresh_from, 0), groups)


def merged(ranges: TimeRanges, pause: int) -> TimeRanges:
    """Each group's ranges, joined wherever no more than `pause` lies between. They must be sorted by group and
    begin.
    """
    reach = pd.Series(ranges.end).groupby(ranges.group, sort=False).cummax().to_numpy()
    is_first = (np.diff(ranges.group, prepend=-1) != 0) | (ranges.begin > np.roll(reach, 1) + pause)
    return TimeRanges(ranges.group[is_first], ranges.begin[is_first], reach[np.roll(is_first, -1)])


def clipped(ranges: TimeRanges, rows: Ints, covers: TimeRanges) -> TimeRanges:
    """Clip each `covers[k]` to `ranges[rows[k]]`, and group the results by `rows`."""
    return TimeRanges(rows, np.maximum(covers.begin, ranges.begin[rows]), np.minimum(covers.end, ranges.end[rows]))


def covered_lengths(ranges: TimeRanges, rows: Ints, covers: TimeRanges) -> Ints:
    """How much of each range is under the union of its covers; `covers[k]` lies on `ranges[rows[k]]`."""
    return union_lengths(clipped(ranges, rows, covers), len(ranges))


def cut_at_boundaries(ranges: TimeRanges) -> TimeRanges:
    """Return the pieces between each group's consecutive boundaries, sorted by group and begin."""
    group, time = np.tile(ranges.group, 2), np.concatenate([ranges.begin, ranges.end])
    distinct = np.unique(sort_keys((group, time))[0], return_index=True)[1]
    group, time = group[distinct], time[distinct]
    return TimeRanges(group[:-1], time[:-1], time[1:])[group[:-1] == group[1:]]


def first_cover(ranges: TimeRanges, group: Ints, time: Ints) -> Ints:
    """Return the index of the first range that contains each point (`group`, `time`), or `len(ranges)` if none does.

    A range contains a run of the sorted points, and two blocks of one length, a power of two, span that run. Each
    block passes the lowest index that it has received on to its two halves, so the whole search takes O(n log n).
    """
    points, begin, end = sort_keys((group, time), (ranges.group, ranges.begin), (ranges.group, ranges.end))
    points, position = np.unique(points, return_inverse=True)
    start, stop = np.searchsorted(points, begin), np.searchsorted(points, end)
    power = np.frexp(stop - start)[1] - 1  # floor(log2(n)), and -1 for a range that contains no point
    first = np.full(len(points), len(ranges))
    for exponent in range(power.max(initial=-1), -1, -1):
        size, rows = 2**exponent, np.flatnonzero(power == exponent)
        first[size:] = np.minimum(first[size:], first[:-size])
        np.minimum.at(first, start[rows], rows)
        np.minimum.at(first, stop[rows] - size, rows)
    return first[position]


def added_lengths(ranges: TimeRanges) -> Ints:
    """Return the length that each range adds to the union of the earlier ranges in its group."""
    pieces = cut_at_boundaries(ranges)
    return sum_by_group(first_cover(ranges, pieces.group, pieces.begin), pieces.length, len(ranges) + 1)[:-1]


def running_sums(group: Ints, values: Ints) -> Ints:
    """Return the sum of each value and the earlier values in its group."""
    return pd.Series(values).groupby(group, sort=False).cumsum().to_numpy()


def sum_by_group(group: Ints, values: Ints, groups: int) -> Ints:
    totals = np.zeros(groups, dtype=np.int64)
    np.add.at(totals, group, values)
    return totals


def ratio(part: ArrayLike, whole: ArrayLike, empty: float) -> Floats:
    """`part / whole`, and `empty` where the whole is 0."""
    part, whole = np.asarray(part, dtype=np.float64), np.asarray(whole, dtype=np.float64)
    return np.divide(part, whole, out=np.full(np.broadcast(part, whole).shape, empty, np.float64), where=whole != 0)
