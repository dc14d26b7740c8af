"""Vectorised operations on time ranges, such as finding overlaps and measuring unions.

Times are integers, so that comparisons and sums are exact. The finest unit is the tick, which is one microsecond. Every
range has a group number, such as the number of its query, and ranges are compared only within their group.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from afbench.common.errors import AfbenchError

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
TICKS = 1_000_000  # This is the number of ticks in one second.
# Listing more overlapping pairs of ranges than this would use too much memory.
MAX_OVERLAPS = 50_000_000


def ticks(seconds: ArrayLike) -> Ints:
    """Convert seconds to the nearest whole number of ticks."""
    return np.rint(np.asarray(seconds, dtype=np.float64) * TICKS).astype(np.int64)


@dataclass(frozen=True)
class TimeRanges:
    """Many time ranges, stored as integer arrays. Ranges in different groups are never compared."""

    group: Ints
    begin: Ints
    end: Ints

    @classmethod
    def of(cls, seconds: ArrayLike) -> "TimeRanges":
        """Build ranges in ticks, all in group 0, from rows of (begin, end) in seconds."""
        begin, end = ticks(seconds).reshape(-1, 2).T
        return cls(np.zeros(len(begin), dtype=np.int64), begin, end)

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Ints | NDArray[np.bool_]) -> "TimeRanges":
        return TimeRanges(self.group[rows], self.begin[rows], self.end[rows])

    @property
    def length(self) -> Ints:
        return self.end - self.begin

    def latest_ends(self) -> Ints:
        """Return, for each range, the latest end among that range and the earlier ranges of its group."""
        return pd.Series(self.end).groupby(self.group, sort=False).cummax().to_numpy()

    def followed_by(self, other: "TimeRanges") -> "TimeRanges":
        """Concatenate these ranges with the ranges in `other`."""
        return TimeRanges(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def snapped(self, unit: int) -> "TimeRanges":
        """Divide the times by `unit`, rounding the begin times down and the end times up."""
        return TimeRanges(self.group, self.begin // unit, -(-self.end // unit))


def sort_keys(*columns: tuple[Ints, Ints]) -> list[Ints]:
    """Encode each (group, time) as one integer that sorts by group and then by time.

    Each argument holds an array of group numbers and an array of times. The result has one array of keys for each
    argument. Keys can be compared only if they come from the same call.
    """
    times = [time for _, time in columns]
    low = min(int(time.min(initial=0)) for time in times)
    span = max(int(time.max(initial=0)) for time in times) - low + 1
    if span * (max(int(group.max(initial=0)) for group, _ in columns) + 1) >= 2**62:
        # The keys could overflow, so replace each time with its rank.
        distinct = np.unique(np.concatenate(times))
        times, low, span = [np.searchsorted(distinct, time) for time in times], 0, len(distinct)
    return [group * span + (time - low) for (group, _), time in zip(columns, times, strict=True)]


def keys_between(keys: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Return every index pair (i, j) for which `low[i] <= keys[j] < high[i]`, using binary search."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    first = np.searchsorted(ordered, low)
    counts = np.maximum(np.searchsorted(ordered, high) - first, 0)
    total = int(counts.sum())
    if total > MAX_OVERLAPS:
        raise AfbenchError(
            f"The segments overlap one another {total:,} times, over the limit of {MAX_OVERLAPS:,}; "
            "merge or remove repeated rows in the annotations or the matches."
        )
    starts = np.cumsum(counts) - counts
    return np.repeat(np.arange(len(low)), counts), order[np.arange(total) + np.repeat(first - starts, counts)]


def overlapping_rows(first: TimeRanges, second: TimeRanges) -> tuple[Ints, Ints]:
    """Return every index pair (i, j) for which `first[i]` and `second[j]` overlap by more than zero.

    Whenever two ranges overlap, one of them begins inside the other, so two binary searches find every overlap
    (Lostanlen and McFee, "Efficient Evaluation Algorithms for Sound Event Detection"). Apart from sorting, the running
    time is proportional to the number of overlaps.
    """
    columns = [(ranges.group, time) for ranges in (first, second) for time in (ranges.begin, ranges.end)]
    first_begin, first_end, second_begin, second_end = sort_keys(*columns)
    earlier_first, later_second = keys_between(second_begin, first_begin, first_end)
    earlier_second, later_first = keys_between(first_begin, second_begin + 1, second_end)
    first_rows, second_rows = (
        np.concatenate([earlier_first, later_first]),
        np.concatenate([later_second, earlier_second]),
    )
    both_have_length = (first_end > first_begin)[first_rows] & (second_end > second_begin)[second_rows]
    return first_rows[both_have_length], second_rows[both_have_length]


def overlap_lengths(first: TimeRanges, second: TimeRanges) -> Ints:
    """Return the length of the overlap between `first[i]` and `second[i]`, for each i."""
    return np.maximum(np.minimum(first.end, second.end) - np.maximum(first.begin, second.begin), 0)


def union_lengths(ranges: TimeRanges, groups: int) -> Ints:
    """Return the length of the union of each group's ranges. `groups` is the number of groups."""
    ranges = ranges[np.argsort(sort_keys((ranges.group, ranges.begin))[0], kind="stable")]
    return sum_by_group(ranges.group, new_lengths(ranges), groups)


def new_lengths(ranges: TimeRanges) -> Ints:
    """Return how much of each range the earlier ranges of its group do not cover.

    The ranges must be sorted by group and then by begin time.
    """
    latest_end = ranges.latest_ends()
    continues_group = np.diff(ranges.group, prepend=-1) == 0
    uncovered_begin = np.where(continues_group, np.maximum(ranges.begin, np.roll(latest_end, 1)), ranges.begin)
    return np.maximum(ranges.end - uncovered_begin, 0)


def merged(ranges: TimeRanges, pause: int) -> TimeRanges:
    """Within each group, merge ranges that overlap or that are separated by a gap of at most `pause`.

    The ranges must be sorted by group and then by begin time.
    """
    latest_end = ranges.latest_ends()
    is_first = (np.diff(ranges.group, prepend=-1) != 0) | (ranges.begin > np.roll(latest_end, 1) + pause)
    return TimeRanges(ranges.group[is_first], ranges.begin[is_first], latest_end[np.roll(is_first, -1)])


def clipped(ranges: TimeRanges, rows: Ints, covers: TimeRanges) -> TimeRanges:
    """Return the part of each `covers[k]` that lies inside `ranges[rows[k]]`, with `rows[k]` as its group number."""
    return TimeRanges(rows, np.maximum(covers.begin, ranges.begin[rows]), np.minimum(covers.end, ranges.end[rows]))


def covered_lengths(ranges: TimeRanges, rows: Ints, covers: TimeRanges) -> Ints:
    """Measure how much of each of `ranges` is covered by `covers`.

    `covers` is a second set of time ranges, and `rows` assigns each of them to one of `ranges`. That is, `covers[k]`
    can cover only `ranges[rows[k]]`. Time that is covered more than once is counted once.
    """
    return union_lengths(clipped(ranges, rows, covers), len(ranges))


def cut_at_boundaries(ranges: TimeRanges) -> TimeRanges:
    """Cut each group's time axis at every begin and end, and return the pieces, sorted by group and time."""
    group, time = np.tile(ranges.group, 2), np.concatenate([ranges.begin, ranges.end])
    distinct = np.unique(sort_keys((group, time))[0], return_index=True)[1]
    group, time = group[distinct], time[distinct]
    return TimeRanges(group[:-1], time[:-1], time[1:])[group[:-1] == group[1:]]


def first_cover(ranges: TimeRanges, group: Ints, time: Ints) -> Ints:
    """Return the index of the first range that contains each point (`group`, `time`), or `len(ranges)` if none does.

    "First" means the lowest index. The method takes O(n log n) time. It reverses the "sparse table" algorithm for
    finding the minimum of a slice of an array. Once the points are sorted, each range contains a run of consecutive
    points, and any run can be covered by two blocks whose size is a power of two. For example, points 0 to 5 are
    covered by the blocks 0 to 3 and 2 to 5. The range's index is recorded on those two blocks. Then each block passes
    its lowest index on to its two halves, starting with the largest blocks, until every block is a single point.
    """
    points, begin, end = sort_keys((group, time), (ranges.group, ranges.begin), (ranges.group, ranges.end))
    points, position = np.unique(points, return_inverse=True)
    start, stop = np.searchsorted(points, begin), np.searchsorted(points, end)
    # This is floor(log2(number of points in the range)), or -1 for a range that contains no point.
    power = np.frexp(stop - start)[1] - 1
    first = np.full(len(points), len(ranges))
    for exponent in range(power.max(initial=-1), -1, -1):
        size, rows = 2**exponent, np.flatnonzero(power == exponent)
        first[size:] = np.minimum(first[size:], first[:-size])
        np.minimum.at(first, start[rows], rows)
        np.minimum.at(first, stop[rows] - size, rows)
    return first[position]


def added_lengths(ranges: TimeRanges) -> Ints:
    """Go through the ranges in array order, and return how much new time each adds to the union of its group."""
    pieces = cut_at_boundaries(ranges)
    return sum_by_group(first_cover(ranges, pieces.group, pieces.begin), pieces.length, len(ranges) + 1)[:-1]


def running_sums(group: Ints, values: Ints) -> Ints:
    """Return the cumulative sum of the values within each group."""
    return pd.Series(values).groupby(group, sort=False).cumsum().to_numpy()


def sum_by_group(group: Ints, values: Ints, groups: int) -> Ints:
    """Sum the integer values of each group exactly. `groups` is the number of groups."""
    totals = np.zeros(groups, dtype=np.int64)
    np.add.at(totals, group, values)
    return totals


def ratio(part: ArrayLike, whole: ArrayLike, empty: float) -> Floats:
    """Return `part / whole`, with the value `empty` wherever `whole` is 0."""
    part, whole = np.asarray(part, dtype=np.float64), np.asarray(whole, dtype=np.float64)
    return np.divide(part, whole, out=np.full(np.broadcast(part, whole).shape, empty, np.float64), where=whole != 0)
