"""From a take's marks to the stretches that are whole queries, and to the reason why the others are not."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from afbench.rerecording import marks
from afbench.rerecording.comparing import Copy, is_heard_in_place, levels_at, muted_at, slipped_at
from afbench.rerecording.finding import Mark
from afbench.rerecording.meter import mark_level
from afbench.rerecording.spool import RATE, Spooled

NOT_FOUND = "its marks were not found"
_TOLERANCE = 0.02  # seconds by which the distance between two marks may be off
_USUAL_CLOCK, _WORST_CLOCK = 0.0003, 0.002
_MOST_CLOCKS_TRIED = 500
_EDGE = 0.2  # seconds at each end of a query that must be heard in place if its marks are too far apart


@dataclass
class Choice:
    """What the takes so far have given, by each query's place in the order. The first whole copy is kept."""

    queries: Sequence[Spooled]
    tunes: np.ndarray
    copies: dict[int, Copy] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)

    def add_take(self, take: Spooled, found: Sequence[Mark]) -> float:
        """Keep what is new and whole in `take`, and return the take's clock."""
        clock, level = _clock(found, self.queries), mark_level([query.file for query in self.queries])
        for before, after in itertools.pairwise([None, *found, None]):
            for place in self._places_between(before, after):
                copy = _copy_between(before, after, place, self.queries[place], take, clock)
                if isinstance(copy, Copy) and before and after:
                    played = {one.time: level * marks.mark(self.tunes[one.place], RATE) for one in (before, after)}
                    if (second := muted_at(copy, levels_at(take, played))) is not None:
                        copy = f"it is muted at {second:.1f} s"
                    elif (second := slipped_at(copy, max(before.delay, after.delay))) is not None:
                        copy = f"it is interrupted, and out of place from {second:.1f} s"
                if isinstance(copy, Copy):
                    self.copies[place] = copy
                    break
                self.reasons.setdefault(place, f"in {take.file.path.name}, {copy}")
        return clock.ratio

    def _places_between(self, before: Mark | None, after: Mark | None) -> Iterator[int]:
        """The queries still wanted that could lie between two marks: the one that each of them names."""
        named = dict.fromkeys([before.place if before else -1, after.place - 1 if after else -1])
        return (place for place in named if 0 <= place < len(self.queries) and place not in self.copies)


@dataclass(frozen=True)
class _Clock:
    ratio: float  # a take's seconds in one that was played
    measured_over: float  # seconds

    def vouches_for(self, seconds: float) -> bool:
        """Whether a query that long can hide no pause in the drift: it is short, or others have set the clock."""
        is_short = (abs(self.ratio - 1) + _USUAL_CLOCK) * seconds <= _TOLERANCE
        return is_short or self.measured_over - seconds >= seconds / 2


def _clock(found: Sequence[Mark], queries: Sequence[Spooled]) -> _Clock:
    """The clock that most distances between marks agree with. The others hold a pause or a skip."""
    pairs = [(one, other) for one, other in itertools.pairwise(found) if other.place == one.place + 1]
    heard = np.array([other.time - one.time for one, other in pairs])
    played = np.array([queries[one.place].seconds + marks.MARK for one, _ in pairs])
    is_possible = np.abs(heard - played) <= _WORST_CLOCK * played + _TOLERANCE
    heard, played = heard[is_possible], played[is_possible]
    if not len(heard):
        return _Clock(1, 0)
    tried = sorted((heard / played)[:: len(heard) // _MOST_CLOCKS_TRIED + 1], key=lambda ratio: abs(ratio - 1))
    agrees = max((np.abs(heard - played * ratio) <= _TOLERANCE / 2 for ratio in tried), key=np.count_nonzero)
    return _Clock(float(heard[agrees].sum() / played[agrees].sum()), float(played[agrees].sum()))


def _copy_between(
    before: Mark | None, after: Mark | None, place: int, query: Spooled, take: Spooled, clock: _Clock
) -> Copy | str:
    """The query at `place`, or why it is not between two marks. None stands for the take's start or end."""
    played = (query.seconds + marks.MARK) * clock.ratio
    if not before:
        is_cut_off = after and after.time < query.seconds + marks.SILENCE_BEFORE
        return "it is cut off at the start" if is_cut_off else "the mark before it was not found"
    by_first = Copy(query, take, before.time + marks.SWEEP_TO_QUERY * clock.ratio, clock.ratio)
    if not after:
        return "it is cut off at the end" if by_first.end > take.seconds else "the mark after it was not found"
    extra = after.time - before.time - played
    by_second = replace(by_first, begin=by_first.begin + extra)
    opens, closes = before.place == place, after.place == place + 1
    if opens and closes and abs(extra) <= _TOLERANCE:
        copy = replace(by_first, begin=by_first.begin + extra / 2)
        if clock.vouches_for(played) or _is_heard_throughout(copy):
            return copy
        return "no other query tells a pause in it from the clock's drift"

    # The marks do not vouch for it. But a pause or an edit may lie just outside it, which its own sound can show.
    was_played_on = after.place > before.place + 1 and extra > marks.MARK  # so a mark between them is lost
    # If the head follows one mark and the tail the other, the break is inside, though a repeat may fit an end twice.
    is_split = opens and closes and _has_its_head(by_first) and _has_its_tail(by_second)
    if extra >= -_TOLERANCE and not was_played_on and not is_split:
        for copy in [by_first] * opens + [by_second] * closes:
            if _has_its_head(copy) and _has_its_tail(copy):
                return copy
    if opens and closes:
        return f"it is interrupted, with {abs(extra):.2f} s too {'much' if extra > 0 else 'little'} between its marks"
    return f"the mark {'after' if opens else 'before'} it was not found"


def _has_its_head(copy: Copy) -> bool:
    return is_heard_in_place(copy, 0, min(_EDGE, copy.query.seconds / 2))


def _has_its_tail(copy: Copy) -> bool:
    edge = min(_EDGE, copy.query.seconds / 2)
    return is_heard_in_place(copy, copy.query.seconds - edge, edge)


def _is_heard_throughout(copy: Copy) -> bool:
    piece = min(1, copy.query.seconds)
    return all(is_heard_in_place(copy, begin, piece) for begin in np.linspace(0, copy.query.seconds - piece, 5))
