"""A time range, and a segment: the same audio in a query and in a reference."""

from dataclasses import dataclass
from typing import NamedTuple


class TimeRange(NamedTuple):
    """From `begin` up to but not including `end`. The unit is seconds, unless its holder names another."""

    begin: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.begin

    def overlaps(self, other: "TimeRange") -> bool:
        return max(self.begin, other.begin) < min(self.end, other.end)

    def shifted(self, by: float) -> "TimeRange":
        return TimeRange(self.begin + by, self.end + by)


class Label(NamedTuple):
    """A named part of a timeline. An event, such as an onset, begins and ends at one time."""

    time: TimeRange
    text: str


@dataclass(frozen=True)
class Segment:
    """One annotation or one match: the range `query` of a query plays the range `reference` of a reference.

    A matcher may leave out either range. `offset` is the reference's time at the start of the query, for one that gives
    only that. `tempo` is a percentage, which only annotations have. `candidate_rank` counts from 1, for a matcher that
    lists candidates in order: only the first is a claim.
    """

    query_id: str
    reference_id: str
    query: TimeRange | None = None
    reference: TimeRange | None = None
    score: float | None = None
    offset: float | None = None
    tempo: float = 100
    candidate_rank: int = 1

    @property
    def ranges(self) -> tuple[TimeRange, TimeRange]:
        """The query's range and the reference's, of a segment that is known to have both."""
        assert self.query is not None and self.reference is not None
        return self.query, self.reference
