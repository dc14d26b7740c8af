"""Decide which queries were recorded intact in a take, and explain why the others were not.

`afbench playback` joins the queries into one long file, and separates them with synchronisation signals called *marks*.
The user plays that file and records it, and the resulting recording is a *take*. A *copy* is the span of a take in
which one query is expected to be.

A copy is accepted if the marks before and after it are the expected time apart, and if no part of it is muted or
shifted in time. The expected time allows for the *clock ratio*, which is the number of seconds recorded for each second
played.

If the marks are too far apart, playback was probably paused. The copy can still be accepted if its audio shows that the
pause came between the query and one of the marks, rather than inside the query.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from afbench.rerecording import marks
from afbench.rerecording.copy_checks import Copy, estimate_channel, is_aligned, muted_at, slipped_at
from afbench.rerecording.mark_detection import Mark
from afbench.rerecording.meter import mark_level
from afbench.rerecording.spool import RATE, Spooled

# This is the reason that is reported for a query when neither of its marks was found in any take.
NOT_FOUND = "its markers were not found"
_TOLERANCE = 0.02  # The distance between two marks may differ from the expected one by this many seconds.
# These are the typical and the largest plausible difference in speed between the player's and the recorder's clocks.
# For example, 0.0003 means 0.3 ms per second.
_USUAL_CLOCK, _WORST_CLOCK = 0.0003, 0.002
_MAX_CLOCK_CANDIDATES = 500  # This limits the number of candidate clock ratios, to bound the running time.
# When the marks do not prove that a query is intact, its first and last `_EDGE` seconds must be found in the take at
# their expected positions.
_EDGE = 0.2


@dataclass
class CopySelection:
    """The copies that have been selected from the takes so far. The first intact copy of each query is used.

    Attributes:
        queries: The original queries, in playback order.
        tunes: For each mark, the sequence of tones that identifies it.
        copies: The selected copy of each query, keyed by the query's position in the playback order.
        reasons: Why each query's first rejected copy was rejected, also keyed by position.
    """

    queries: Sequence[Spooled]
    tunes: np.ndarray
    copies: dict[int, Copy] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)

    def add_take(self, take: Spooled, found_marks: Sequence[Mark]) -> float:
        """Search `take` for intact copies of the queries that are still missing, and return the take's clock ratio.

        `found_marks` holds the marks that were detected in the take, in order of time.
        """
        clock = _clock(found_marks, self.queries)
        mark_amplitude = mark_level([query.file for query in self.queries])
        for before, after in itertools.pairwise([None, *found_marks, None]):
            for position in self._positions_between(before, after):
                # From here on, `copy` is either a `Copy` or a string that says why the query was rejected.
                copy = _copy_between(before, after, position, self.queries[position], take, clock)
                if isinstance(copy, Copy) and before and after:
                    played_marks = {
                        mark.time: mark_amplitude * marks.mark(self.tunes[mark.position], RATE)
                        for mark in (before, after)
                    }
                    if (time := muted_at(copy, estimate_channel(take, played_marks))) is not None:
                        copy = f"it is muted at {time:.1f} s"
                    elif (time := slipped_at(copy, max(before.delay, after.delay))) is not None:
                        copy = f"it is interrupted, and out of place from {time:.1f} s"
                if isinstance(copy, Copy):
                    self.copies[position] = copy
                    break
                self.reasons.setdefault(position, f"in {take.file.path.name}, {copy}")
        return clock.ratio

    def _positions_between(self, before: Mark | None, after: Mark | None) -> Iterator[int]:
        """Yield the positions of the missing queries that could lie between two consecutive detected marks.

        The candidates are the query that follows `before` and the query that precedes `after`. They are the same query
        unless a mark was lost.
        """
        candidates = dict.fromkeys([before.position if before else -1, after.position - 1 if after else -1])
        return (
            position for position in candidates if 0 <= position < len(self.queries) and position not in self.copies
        )


@dataclass(frozen=True)
class _Clock:
    """The estimated speed of the recorder's clock relative to the player's.

    Attributes:
        ratio: The number of seconds in the take for each second that was played.
        measured_over: The duration of the audio from which the ratio was estimated, in seconds.
    """

    ratio: float
    measured_over: float

    def can_detect_pause_in(self, seconds: float) -> bool:
        """Return whether a pause in a query of this duration could be distinguished from clock drift.

        The clocks cannot drift noticeably during a short query, so any extra time must be a pause. For a long query,
        the clock ratio must have been measured on other queries too, which together last at least half as long as this
        one. Otherwise, a pause in this query would be mistaken for a difference in clock speed.
        """
        is_short = (abs(self.ratio - 1) + _USUAL_CLOCK) * seconds <= _TOLERANCE
        return is_short or self.measured_over - seconds >= seconds / 2


def _clock(found_marks: Sequence[Mark], queries: Sequence[Spooled]) -> _Clock:
    """Estimate the clock ratio from the times between consecutive marks.

    Each pair of marks suggests a ratio, and the ratio that fits the most pairs is chosen. The pairs that it does not
    fit are assumed to contain a pause or a skip, and are ignored.
    """
    pairs = [
        (before, after) for before, after in itertools.pairwise(found_marks) if after.position == before.position + 1
    ]
    recorded = np.array([after.time - before.time for before, after in pairs])
    played = np.array([queries[before.position].seconds + marks.MARK for before, _ in pairs])
    is_possible = np.abs(recorded - played) <= _WORST_CLOCK * played + _TOLERANCE
    recorded, played = recorded[is_possible], played[is_possible]
    if not len(recorded):
        return _Clock(1, 0)
    stride = len(recorded) // _MAX_CLOCK_CANDIDATES + 1
    # The candidates are sorted so that, in a tie, the ratio closest to 1 wins.
    candidate_ratios = sorted((recorded / played)[::stride], key=lambda ratio: abs(ratio - 1))
    inlier_masks = (np.abs(recorded - played * ratio) <= _TOLERANCE / 2 for ratio in candidate_ratios)
    inliers = max(inlier_masks, key=np.count_nonzero)
    return _Clock(float(recorded[inliers].sum() / played[inliers].sum()), float(played[inliers].sum()))


def _copy_between(
    before: Mark | None, after: Mark | None, position: int, query: Spooled, take: Spooled, clock: _Clock
) -> Copy | str:
    """Locate the query at `position` between two marks, and return its copy or the reason why there is none.

    `before` is None at the start of the take, and `after` is None at its end.
    """
    expected_distance = (query.seconds + marks.MARK) * clock.ratio
    if not before:
        is_cut_off = after and after.time < query.seconds + marks.SILENCE_BEFORE
        return "it is cut off at the start" if is_cut_off else "the marker before it was not found"
    from_first_mark = Copy(query, take, before.time + marks.SWEEP_TO_QUERY * clock.ratio, clock.ratio)
    if not after:
        return "it is cut off at the end" if from_first_mark.end > take.seconds else "the marker after it was not found"
    excess = after.time - before.time - expected_distance
    from_second_mark = replace(from_first_mark, begin=from_first_mark.begin + excess)
    has_opening_mark = before.position == position
    has_closing_mark = after.position == position + 1
    if has_opening_mark and has_closing_mark and abs(excess) <= _TOLERANCE:
        copy = replace(from_first_mark, begin=from_first_mark.begin + excess / 2)
        if clock.can_detect_pause_in(expected_distance) or _is_aligned_throughout(copy):
            return copy
        return "there are too few other queries to distinguish a pause in it from clock drift"

    # The marks alone do not show that the query is intact. However, the pause or edit may lie just outside the query,
    # which can be checked by looking for the query's own start and end in the take.

    # `before` and `after` may also be far apart simply because a mark between them was not detected.
    spans_lost_mark = after.position > before.position + 1 and excess > marks.MARK
    # If the query's start lines up with the first mark and its end with the second, the pause is inside the query. This
    # is checked first because, in repetitive music, the query's start or end can appear to line up with both marks.
    is_split = (
        has_opening_mark
        and has_closing_mark
        and _start_is_aligned(from_first_mark)
        and _end_is_aligned(from_second_mark)
    )
    if excess >= -_TOLERANCE and not spans_lost_mark and not is_split:
        for copy, has_mark in ((from_first_mark, has_opening_mark), (from_second_mark, has_closing_mark)):
            if has_mark and _start_is_aligned(copy) and _end_is_aligned(copy):
                return copy
    if has_opening_mark and has_closing_mark:
        direction = "much" if excess > 0 else "little"
        return f"it is interrupted, with {abs(excess):.2f} s too {direction} audio between its markers"
    return f"the marker {'after' if has_opening_mark else 'before'} it was not found"


def _start_is_aligned(copy: Copy) -> bool:
    """Return whether the start of the query is found in the take at the position that `copy` predicts."""
    return is_aligned(copy, 0, min(_EDGE, copy.query.seconds / 2))


def _end_is_aligned(copy: Copy) -> bool:
    """Return whether the end of the query is found in the take at the position that `copy` predicts."""
    edge = min(_EDGE, copy.query.seconds / 2)
    return is_aligned(copy, copy.query.seconds - edge, edge)


def _is_aligned_throughout(copy: Copy) -> bool:
    """Return whether five evenly spaced pieces of the query are all found where `copy` predicts."""
    piece_seconds = min(1, copy.query.seconds)
    return all(
        is_aligned(copy, begin, piece_seconds) for begin in np.linspace(0, copy.query.seconds - piece_seconds, 5)
    )
