"""Define time ranges, labels and segments. A segment links audio in a query to the same audio in a reference."""

from dataclasses import dataclass
from typing import NamedTuple


class TimeRange(NamedTuple):
    """A time range from `begin` up to, but not including, `end`.

    The unit is seconds, unless the code that holds the range specifies another unit.
    """

    begin: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.begin

    def overlaps(self, other: "TimeRange") -> bool:
        """Return whether the two ranges have an overlap of positive length."""
        return max(self.begin, other.begin) < min(self.end, other.end)

    def shifted(self, by: float) -> "TimeRange":
        """Return this range with `by` added to both ends."""
        return TimeRange(self.begin + by, self.end + by)


class Label(NamedTuple):
    """A time range with a text label. For an event, such as an onset, the range begins and ends at the same time."""

    time: TimeRange
    text: str


@dataclass(frozen=True)
class Segment:
    """An annotation (a row of ground truth) or a match (a row that a matcher reports).

    A segment states that part of a query contains the audio of part of a reference.

    Attributes:
        query_id: The id of the query.
        reference_id: The id of the reference.
        query: The time range in the query, or None if the matcher does not report it.
        reference: The time range in the reference, or None if the matcher does not report it.
        score: The match score, which is the matcher's confidence.
        offset: The time in the reference that corresponds to the start of the query. Some matchers report this offset
            instead of time ranges.
        tempo: The tempo of the query as a percentage of the reference's tempo. Only annotations specify it.
        candidate_rank: Some matchers report a ranked list of candidates. This is the segment's position in that list,
            counted from 1. Only the first candidate counts as a match. The others, called runners-up, are used for
            metrics such as the top-10 hit rate.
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
        """Return the query range and the reference range. The segment must have both."""
        assert self.query is not None and self.reference is not None
        return self.query, self.reference
