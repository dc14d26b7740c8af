"""One query's seconds, drawn for the terminal."""

import itertools
import shutil
from collections.abc import Iterator, Mapping, Sequence

from rich.text import Text

from afbench.common.numbers import format_number
from afbench.common.segments import TimeRange
from afbench.evaluation.explain import Explanation
from afbench.reporting.tables import printable
from afbench.scoring.breakdown import SegmentCounts
from afbench.scoring.level import COUNTS

_MARKS = {"tp": ("#", "blue"), "up": ("?", "cyan"), "fp": ("x", "red"), "fn": (".", "yellow")}
_MEANINGS = {"tp": "found", "up": "right track, other place", "fp": "false", "fn": "missed"}
_LABEL = 12


def explanation_lines(explanation: Explanation) -> Iterator[Text]:
    def seconds(units: float) -> str:
        return format_number(units * explanation._unit)

    def span(time: TimeRange) -> str:
        return f"{seconds(time.begin)}-{seconds(time.end)}"

    def counts(values: Mapping[str, float]) -> str:
        return "  ".join(f"{name.upper()} {seconds(values[name])}" for name in COUNTS if name in values)

    segments = explanation._segments
    end = max([1, *(one.segment.ranges[0].end for one in segments)])
    width = min(max(shutil.get_terminal_size((110, 24)).columns - _LABEL - 52, 24), 100)
    yield Text(printable(explanation.query_id), "bold")
    yield Text(" " * _LABEL + "0" + f"{seconds(end)} s".rjust(width + 1) + f" {'in query':11} {'in reference':13}")
    for reference, group in itertools.groupby(segments, lambda one: one.segment.reference_id):
        own = list(group)
        yield Text.assemble((printable(reference), "bold"), f"   {counts(_sums(own))}")
        for one in own:
            kind = "  annotated" if one.is_annotation else "  matched"
            tempo = f"  (tempo {format_number(one.segment.tempo)})" if one.segment.tempo != 100 else ""
            ranges = "{:11} {:13}".format(*map(span, one.segment.ranges))
            yield Text.assemble(
                kind.ljust(_LABEL), "|", _bar(one, end, width), f"| {ranges} {counts(one.counts)}{tempo}"
            )
    yield Text(f"\nTOTAL  {counts(_sums(segments))}", "bold")
    yield Text("   ").join(Text.assemble(_MARKS[name], f" {name.upper()} {_MEANINGS[name]}") for name in COUNTS)
    yield Text("Bars show the query. Counts are seconds of the reference, and take the worse of the two ranges.")


def _sums(segments: Sequence[SegmentCounts]) -> dict[str, float]:
    return {name: sum(one.counts.get(name, 0) for one in segments) for name in COUNTS}


def _bar(counted: SegmentCounts, end: float, width: int) -> Text:
    cells = [(" ", "")] * width
    for time, name in counted.parts:
        first = min(round(time.begin * width / end), width - 1)
        last = max(round(time.end * width / end), first + 1)
        cells[first:last] = [_MARKS[name]] * (last - first)
    return Text.assemble(*cells)
