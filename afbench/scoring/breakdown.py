"""The seconds level, segment by segment, written to be read. A property test holds the array scorer to it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import portion

from afbench.common.segments import Label, Segment, TimeRange
from afbench.scoring.pairing import Pairing, Segments
from afbench.scoring.ranges import TICKS


@dataclass(frozen=True)
class SegmentCounts:
    """What one segment adds to the counts. `parts` label its query range as tp, up, fp or fn. Times are whole units."""

    segment: Segment
    is_annotation: bool
    counts: dict[str, float]
    parts: list[Label]


def pair_breakdown(
    annotations: Sequence[Segment], matches: Sequence[Segment], pex_compat: bool = False
) -> Iterator[SegmentCounts]:
    yield from (_count_annotation(annotation, matches, pex_compat) for annotation in annotations)
    yield from (_count_match(match, annotations, pex_compat) for match in matches)


def _count_annotation(annotation: Segment, matches: Sequence[Segment], pex_compat: bool) -> SegmentCounts:
    query, reference = annotation.ranges
    in_query, in_reference = _covered_by_those_that_meet(annotation, matches)
    speed = _speed(annotation.tempo, pex_compat)
    missed_in_query = int(query.length) - _length(in_query)
    tp = min(_length(in_reference), _toward(_length(in_query) * speed, reference.length))
    fn = max(reference.length - _length(in_reference), math.floor(missed_in_query * speed))
    return SegmentCounts(annotation, True, {"tp": tp, "fn": fn}, _parts(query, "fn", tp=in_query))


def _count_match(match: Segment, annotations: Sequence[Segment], pex_compat: bool) -> SegmentCounts:
    query, reference = match.ranges
    under = sorted((one for one in annotations if one.ranges[0].overlaps(query)), key=lambda one: one.ranges)
    in_query, in_reference = _covered_by_those_that_meet(match, under)
    annotated = _covered(query, (annotation.ranges[0] for annotation in under))
    speed = _speed(under[-1].tempo if under else 100, pex_compat)
    if pex_compat and not under and query.length:
        speed = reference.length / query.length
    of_right_track = _toward(_length(annotated) * speed, reference.length)
    false_in_reference = reference.length - max(_length(in_reference), of_right_track)
    false_in_query = _toward(int(query.length) * speed, reference.length) - of_right_track
    counts = {"up": abs(_length(in_reference) - of_right_track), "fp": max(0, false_in_reference, false_in_query)}
    return SegmentCounts(match, False, counts, _parts(query, "fp", tp=in_query, up=annotated - in_query))


def _covered_by_those_that_meet(
    segment: Segment, others: Sequence[Segment]
) -> tuple[portion.Interval, portion.Interval]:
    """The parts of a segment's query range and reference range that lie under others which overlap it in both."""
    query, reference = segment.ranges
    meeting = [one.ranges for one in others if one.ranges[0].overlaps(query) and one.ranges[1].overlaps(reference)]
    return _covered(query, (ranges[0] for ranges in meeting)), _covered(reference, (ranges[1] for ranges in meeting))


def _covered(time: TimeRange, covers: Iterable[TimeRange]) -> portion.Interval:
    return portion.closedopen(*time) & portion.Interval(*(portion.closedopen(*cover) for cover in covers))


def _length(parts: portion.Interval) -> int:
    return sum(part.upper - part.lower for part in parts)


def _toward(value: Fraction | float, target: float) -> int:
    return math.ceil(value) if value < target else math.floor(value)


def _speed(tempo: float, pex_compat: bool) -> Fraction | float:
    return tempo / 100 if pex_compat else Fraction(round(tempo * TICKS), 100 * TICKS)


def _parts(time: TimeRange, rest: str, **named: portion.Interval) -> list[Label]:
    """`time` divided into the `named` parts, and what is left, which is called `rest`."""
    named[rest] = portion.closedopen(*time) - portion.Interval(*named.values())
    return sorted(Label(TimeRange(part.lower, part.upper), name) for name, parts in named.items() for part in parts)


def query_breakdown(pairing: Pairing, query: int, pex_compat: bool = False) -> list[SegmentCounts]:
    """All segments of one query, reference by reference, beginning with the reference that comes first in it."""

    def segments_of(pair: int, segments: Segments, tempo: np.ndarray | None) -> list[Segment]:
        return [
            Segment(
                pairing.query_ids[query],
                pairing.reference_ids[pairing.pair_reference[pair]],
                TimeRange(int(segments.query.begin[row]), int(segments.query.end[row])),
                TimeRange(int(segments.reference.begin[row]), int(segments.reference.end[row])),
                tempo=100 if tempo is None else float(tempo[row]),
            )
            for row in range(*np.searchsorted(segments.pair, [pair, pair + 1]).tolist())
        ]

    pairs = []
    for pair in np.flatnonzero(pairing.pair_query == query).tolist():
        annotations, matches = (
            segments_of(pair, pairing.annotations, pairing.tempo),
            segments_of(pair, pairing.matches, None),
        )
        if annotations or matches:
            pairs.append(list(pair_breakdown(annotations, matches, pex_compat)))
    pairs.sort(key=lambda counted: min(one.segment.ranges[0] for one in counted))
    return [one for counted in pairs for one in counted]
