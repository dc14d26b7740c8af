"""Compute the counts of the `seconds` scoring level in a readable way, one annotation or match at a time.

The seconds level counts lengths of time as true positive (TP), false positive (FP), false negative (FN) or unknown
positive (UP). UP is time for which a match names the right reference but the wrong position in it, as happens with a
repeated chorus.

A "segment" is one annotation or one match. It has a time range in the query and a time range in the reference, and
their lengths differ if the tempo was changed. All counts are in "reference time", that is, they are lengths in the
reference.

`afbench explain` and the report's timelines use this module. `levels/seconds.py` applies the same rules to whole arrays
for speed, and a property test checks that the two agree.
"""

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
    """The contribution of one annotation or match to the counts of the seconds level.

    `parts` splits the segment's query range into spans that are labelled "tp", "up", "fp" or "fn". All times are
    integers. Their unit is the scoring resolution, which is one second by default.
    """

    segment: Segment
    is_annotation: bool
    counts: dict[str, float]
    parts: list[Label]


def pair_breakdown(
    annotations: Sequence[Segment], matches: Sequence[Segment], pex_compat: bool = False
) -> Iterator[SegmentCounts]:
    """Yield the counts of each annotation, and then of each match, of one query-reference pair."""
    yield from (_count_annotation(annotation, matches, pex_compat) for annotation in annotations)
    yield from (_count_match(match, annotations, pex_compat) for match in matches)


def _count_annotation(annotation: Segment, matches: Sequence[Segment], pex_compat: bool) -> SegmentCounts:
    """Count how much of an annotation the matches found (TP) and missed (FN), in reference time.

    The time that the matches cover is measured twice, in the query and in the reference, and the two results may
    differ. TP is the smaller of the two covered lengths. FN is the larger of the two uncovered lengths.
    """
    query, reference = annotation.ranges
    in_query, in_reference = _covered_in_both(annotation, matches)
    speed = _speed(annotation.tempo, pex_compat)
    missed_in_query = int(query.length) - _length(in_query)
    tp = min(_length(in_reference), _round_toward(_length(in_query) * speed, reference.length))
    fn = max(reference.length - _length(in_reference), math.floor(missed_in_query * speed))
    return SegmentCounts(annotation, True, {"tp": tp, "fn": fn}, _parts(query, "fn", tp=in_query))


def _count_match(match: Segment, annotations: Sequence[Segment], pex_compat: bool) -> SegmentCounts:
    """Count how much of a match is at the wrong position (UP) or not annotated (FP), in reference time."""
    query, reference = match.ranges
    overlapping = sorted(
        (annotation for annotation in annotations if annotation.ranges[0].overlaps(query)),
        key=lambda annotation: annotation.ranges,
    )
    in_query, in_reference = _covered_in_both(match, overlapping)
    annotated = _covered(query, (annotation.ranges[0] for annotation in overlapping))
    speed = _speed(overlapping[-1].tempo if overlapping else 100, pex_compat)
    if pex_compat and not overlapping and query.length:
        speed = reference.length / query.length
    right_reference_length = _round_toward(_length(annotated) * speed, reference.length)
    false_in_reference = reference.length - max(_length(in_reference), right_reference_length)
    false_in_query = _round_toward(int(query.length) * speed, reference.length) - right_reference_length
    counts = {
        "up": abs(_length(in_reference) - right_reference_length),
        "fp": max(0, false_in_reference, false_in_query),
    }
    return SegmentCounts(match, False, counts, _parts(query, "fp", tp=in_query, up=annotated - in_query))


def _covered_in_both(segment: Segment, others: Sequence[Segment]) -> tuple[portion.Interval, portion.Interval]:
    """Return the parts of a segment's query range and reference range that `others` cover.

    A segment in `others` is ignored unless it overlaps `segment` both in the query and in the reference.
    """
    query, reference = segment.ranges
    overlapping = [
        candidate.ranges
        for candidate in others
        if candidate.ranges[0].overlaps(query) and candidate.ranges[1].overlaps(reference)
    ]
    in_query = _covered(query, (ranges[0] for ranges in overlapping))
    in_reference = _covered(reference, (ranges[1] for ranges in overlapping))
    return in_query, in_reference


def _covered(time: TimeRange, covers: Iterable[TimeRange]) -> portion.Interval:
    """Return the parts of the range `time` that lie within at least one of `covers`."""
    return portion.closedopen(*time) & portion.Interval(*(portion.closedopen(*cover) for cover in covers))


def _length(parts: portion.Interval) -> int:
    return sum(part.upper - part.lower for part in parts)


def _round_toward(value: Fraction | float, target: float) -> int:
    """Round `value` up if it is below `target`, and otherwise down."""
    return math.ceil(value) if value < target else math.floor(value)


def _speed(tempo: float, pex_compat: bool) -> Fraction | float:
    """Convert a tempo in percent to the factor that turns query time into reference time.

    The factor is an exact fraction, except with `pex_compat`, which reproduces the floating-point arithmetic of Pex's
    benchmark toolkit.
    """
    return tempo / 100 if pex_compat else Fraction(round(tempo * TICKS), 100 * TICKS)


def _parts(time: TimeRange, rest: str, **named: portion.Interval) -> list[Label]:
    """Split the range `time` into labelled parts.

    Each keyword argument gives a label and the time that gets that label. Any remaining time gets the label `rest`.
    """
    named[rest] = portion.closedopen(*time) - portion.Interval(*named.values())
    return sorted(Label(TimeRange(part.lower, part.upper), name) for name, parts in named.items() for part in parts)


def query_breakdown(pairing: Pairing, query: int, pex_compat: bool = False) -> list[SegmentCounts]:
    """Return the counts of every annotation and match of one query, grouped by reference.

    The references are in the order of their first appearance in the query.
    """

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
        annotations = segments_of(pair, pairing.annotations, pairing.tempo)
        matches = segments_of(pair, pairing.matches, None)
        if annotations or matches:
            pairs.append(list(pair_breakdown(annotations, matches, pex_compat)))
    pairs.sort(key=lambda pair_counts: min(segment_counts.segment.ranges[0] for segment_counts in pair_counts))
    return [segment_counts for pair_counts in pairs for segment_counts in pair_counts]
