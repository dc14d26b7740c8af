"""Join a matcher's rows into reports, and compare those reports with the plays in a recording.

A *play* is one annotation. A *report* is a run of rows that name the same reference in the same query, and follow each
other with gaps of at most the *join time*. Only times in the query matter. A "pair" is one query and one reference.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import (
    TICKS,
    Ints,
    TimeRanges,
    covered_lengths,
    merged,
    overlapping_rows,
    sort_keys,
    sum_by_group,
)


@dataclass(frozen=True)
class PlayReports:
    """The plays and the reports of a pairing. `join` is the join time, in seconds.

    All times and lengths are in the pairing's unit.
    """

    pairing: Pairing
    join: float

    @property
    def plays(self) -> TimeRanges:
        return self.pairing.annotations.query

    @property
    def _gap(self) -> int:
        """Return the join time in the pairing's unit."""
        return round(self.join * TICKS) // self.pairing.unit

    @cached_property
    def _rows(self) -> TimeRanges:
        """Return the matcher's rows. A row that marks only an instant gets the smallest length, so that it overlaps."""
        rows = self.pairing.matches.query
        return TimeRanges(rows.group, rows.begin, np.maximum(rows.end, rows.begin + 1))

    @cached_property
    def reports(self) -> TimeRanges:
        """Return the reports, sorted by pair and time."""
        return merged(self._rows, self._gap)

    @cached_property
    def report_of_row(self) -> Ints:
        """Return the index of the report that each of the pairing's matches belongs to."""
        return _containing(self.reports, self._rows)

    @cached_property
    def _overlaps(self) -> tuple[Ints, Ints]:
        """Return the indices of every play and report that overlap, sorted by report and then by play."""
        play, report = overlapping_rows(self.plays, self.reports)
        order = np.lexsort((play, report))
        return play[order], report[order]

    @cached_property
    def is_found(self) -> np.ndarray:
        """Return whether each play is overlapped by a report."""
        return np.bincount(self._overlaps[0], minlength=len(self.plays)) > 0

    @cached_property
    def is_stray(self) -> np.ndarray:
        """Return whether each report overlaps no play."""
        return np.bincount(self._overlaps[1], minlength=len(self.reports)) == 0

    @cached_property
    def _allowed(self) -> TimeRanges:
        """Return, for each play, the time that a report of it may cover.

        That is the play and the join time on either side of it. If this time touches that of another play of the same
        reference, the two are combined, because a correct matcher's rows for the two plays may form one report.
        """
        widened = TimeRanges(self.plays.group, self.plays.begin - self._gap, self.plays.end + self._gap)
        combined = merged(widened, 0)
        return combined[_containing(combined, widened)]

    @cached_property
    def overhanging(self) -> tuple[Ints, Ints]:
        """Return the indices of every play and report such that the report overhangs the play by too much."""
        play, report = self._overlaps
        allowed, claimed = self._allowed[play], self.reports[report]
        overhangs = (claimed.begin < allowed.begin) | (claimed.end > allowed.end)
        return play[overhangs], report[overhangs]

    @cached_property
    def is_overhung(self) -> np.ndarray:
        """Return whether each play has a report that overhangs it by more than the join time."""
        return np.bincount(self.overhanging[0], minlength=len(self.plays)) > 0

    @cached_property
    def covered_length(self) -> Ints:
        """Return how much of each play is covered by reports."""
        play, report = self._overlaps
        return covered_lengths(self.plays, play, self.reports[report])

    @cached_property
    def excess_length(self) -> Ints:
        """Return how much reported time outside any play of its reference belongs to each play.

        If one report covers two plays, the time between them is divided equally.
        """
        play, report = self._overlaps
        plays, reports = self.plays[play], self.reports[report]
        is_first, is_last = np.diff(report, prepend=-1) != 0, np.diff(report, append=-1) != 0
        latest_end = TimeRanges(report, plays.begin, plays.end).latest_ends()
        gap_before = np.maximum(plays.begin - np.where(is_first, reports.begin, np.roll(latest_end, 1)), 0)
        for_previous_play = np.where(is_first, 0, gap_before // 2)
        after = np.where(is_last, np.maximum(reports.end - latest_end, 0), np.roll(for_previous_play, -1))
        return sum_by_group(play, gap_before - for_previous_play + after, len(self.plays))

    @property
    def duration_error(self) -> Ints:
        """Return each play's reported duration minus its true duration."""
        return self.covered_length + self.excess_length - self.plays.length

    def changes_by_match(self) -> tuple[Ints, Ints]:
        """Accept the matches one at a time in their order, and return how each changes two numbers.

        Those are the number of found plays and the number of false reports. The second can fall, because a match can
        join a stray report to another report.
        """
        rows, plays, gap = self._rows, self.plays, self._gap
        first_play = np.searchsorted(plays.group, np.arange(self.pairing.pairs + 1)).tolist()
        play_begin, play_end = plays.begin.tolist(), plays.end.tolist()
        latest_end = plays.latest_ends().tolist()
        allowed_begin, allowed_end = self._allowed.begin.tolist(), self._allowed.end.tolist()
        found: set[int] = set()
        overhung: set[int] = set()
        # Each pair has three lists, which hold the begin and the end of its reports so far and whether each is stray.
        reports: dict[int, tuple[list[int], list[int], list[bool]]] = {}
        changes = []
        for pair, begin, end in zip(rows.group.tolist(), rows.begin.tolist(), rows.end.tolist(), strict=True):
            begins, ends, strays = reports.setdefault(pair, ([], [], []))
            joined = slice(bisect_left(ends, begin - gap), bisect_right(begins, end + gap))
            report_begin, report_end = min([begin, *begins[joined]]), max([end, *ends[joined]])
            low, high = first_play[pair : pair + 2]
            low = bisect_right(latest_end, report_begin, low, high)
            nearby = range(low, bisect_left(play_begin, report_end, low, high))
            overlapped = [play for play in nearby if play_end[play] > max(report_begin, play_begin[play])]
            found_before, false_before = len(found), len(overhung) + sum(strays[joined])
            found.update(overlapped)
            overhung.update(
                play for play in overlapped if report_begin < allowed_begin[play] or report_end > allowed_end[play]
            )
            begins[joined], ends[joined], strays[joined] = [report_begin], [report_end], [not overlapped]
            changes.append((len(found) - found_before, len(overhung) + (not overlapped) - false_before))
        found_changes, false_changes = np.array(changes, np.int64).reshape(-1, 2).T
        return found_changes, false_changes


def _containing(outer: TimeRanges, inner: TimeRanges) -> Ints:
    """Return the index of the range of `outer` in which each of `inner` begins. `outer` must be sorted."""
    outer_keys, inner_keys = sort_keys((outer.group, outer.begin), (inner.group, inner.begin))
    return np.searchsorted(outer_keys, inner_keys, side="right") - 1
