"""The length level for one pair, written to be read. A property test holds the array scorer to it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import portion

from afbench.scoring.case import Case, Segments
from afbench.scoring.intervals import TICKS

Span = tuple[int, int]


@dataclass(frozen=True)
class Segment:
    reference: Span
    query: Span
    tempo: float = 100

    def meets(self, other: "Segment") -> bool:
        return _overlap(self.reference, other.reference) and _overlap(self.query, other.query)


@dataclass(frozen=True)
class Entry:
    """What one segment adds to the counts, and which parts of its two ranges became what."""

    segment: Segment
    is_annotation: bool
    counts: dict[str, int]
    query_parts: list[tuple[int, int, str]]
    reference_parts: list[tuple[int, int, str]]


def _overlap(one: Span, other: Span) -> bool:
    return max(one[0], other[0]) < min(one[1], other[1])


def _covered(span: Span, covers: Iterable[Span]) -> portion.Interval:
    return portion.closedopen(*span) & portion.Interval(*(portion.closedopen(*cover) for cover in covers))


def _length(parts: portion.Interval) -> int:
    return sum(part.upper - part.lower for part in parts)


def _toward(value: Fraction | float, target: int) -> int:
    return math.ceil(value) if value < target else math.floor(value)


def _speed(tempo: float, pex_compat: bool) -> Fraction | float:
    return tempo / 100 if pex_compat else Fraction(round(tempo * TICKS), 100 * TICKS)


def _parts(span: Span, rest: str, **named: portion.Interval) -> list[tuple[int, int, str]]:
    named[rest] = portion.closedopen(*span) - portion.Interval(*named.values())
    return sorted((part.lower, part.upper, name) for name, parts in named.items() for part in parts)


def account(annotations: Sequence[Segment], matches: Sequence[Segment], pex_compat: bool = False) -> Iterator[Entry]:
    for annotation in annotations:
        meeting = [match for match in matches if match.meets(annotation)]
        in_reference = _covered(annotation.reference, (match.reference for match in meeting))
        in_query = _covered(annotation.query, (match.query for match in meeting))
        length, speed = annotation.reference[1] - annotation.reference[0], _speed(annotation.tempo, pex_compat)
        missed = annotation.query[1] - annotation.query[0] - _length(in_query)
        counts = {
            "tp": min(_length(in_reference), _toward(_length(in_query) * speed, length)),
            "fn": max(length - _length(in_reference), math.floor(missed * speed)),
        }
        parts = _parts(annotation.query, "fn", tp=in_query), _parts(annotation.reference, "fn", tp=in_reference)
        yield Entry(annotation, True, counts, *parts)

    for match in matches:
        under = sorted(
            (one for one in annotations if _overlap(one.query, match.query)), key=lambda one: (one.query, one.reference)
        )
        meeting = [annotation for annotation in under if annotation.meets(match)]
        in_reference = _covered(match.reference, (annotation.reference for annotation in meeting))
        in_query = _covered(match.query, (annotation.query for annotation in meeting))
        annotated = _covered(match.query, (annotation.query for annotation in under))
        length, query_length = match.reference[1] - match.reference[0], match.query[1] - match.query[0]
        speed = _speed(under[-1].tempo if under else 100, pex_compat)
        if pex_compat and not under and query_length:
            speed = length / query_length
        known = _toward(_length(annotated) * speed, length)
        counts = {
            "up": abs(_length(in_reference) - known),
            "fp": max(0, length - max(_length(in_reference), known), _toward(query_length * speed, length) - known),
        }
        query_parts = _parts(match.query, "fp", tp=in_query, up=annotated - in_query)
        yield Entry(
            match,
            False,
            counts,
            query_parts,
            _parts(match.reference, "up" if counts["up"] > counts["fp"] else "fp", tp=in_reference),
        )


def query_accounts(case: Case, query: int, pex_compat: bool = False) -> dict[str, list[Entry]]:
    """The entries of each reference that is annotated or matched in one query, the earliest first."""

    def own(segments: Segments, pair: int, tempo: np.ndarray | None) -> list[Segment]:
        return [
            Segment(
                (int(segments.reference.begin[row]), int(segments.reference.end[row])),
                (int(segments.query.begin[row]), int(segments.query.end[row])),
                100 if tempo is None else float(tempo[row]),
            )
            for row in range(*np.searchsorted(segments.pair, [pair, pair + 1]).tolist())
        ]

    accounts = {
        case.reference_ids[case.pair_reference[pair]]: list(
            account(own(case.annotations, pair, case.tempo), own(case.matches, pair, None), pex_compat)
        )
        for pair in np.flatnonzero(case.pair_query == query).tolist()
    }
    return dict(sorted(accounts.items(), key=lambda item: min(entry.segment.query for entry in item[1])))
