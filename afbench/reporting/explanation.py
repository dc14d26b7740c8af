"""Plot the annotations and matches of one query as a text timeline, for `afbench explain`.

Each annotation and each match gets one bar. The characters of the bar show which seconds counted as true positives
(TP), unknown positives (UP: the right reference at the wrong position), false positives (FP) or false negatives (FN).
"""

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

_SYMBOLS_AND_COLOURS = {"tp": ("#", "blue"), "up": ("?", "cyan"), "fp": ("x", "red"), "fn": (".", "yellow")}
_MEANINGS = {"tp": "found", "up": "right reference, wrong position", "fp": "false match", "fn": "missed"}
_LABEL_WIDTH = 12  # This is the width, in characters, of the label to the left of each bar.
_DETAILS_WIDTH = 52  # This many characters are reserved after each bar, for its time ranges and counts.


def explanation_lines(explanation: Explanation) -> Iterator[Text]:
    """Yield the lines of the timeline: a heading, the bars grouped by reference, the totals and a legend."""

    def format_seconds(units: float) -> str:
        return format_number(units * explanation._unit)

    def format_range(time_range: TimeRange) -> str:
        return f"{format_seconds(time_range.begin)}-{format_seconds(time_range.end)}"

    def format_counts(counts: Mapping[str, float]) -> str:
        return "  ".join(f"{name.upper()} {format_seconds(counts[name])}" for name in COUNTS if name in counts)

    segments = explanation._segments
    end = max([1, *(counted.segment.ranges[0].end for counted in segments)])
    available_width = shutil.get_terminal_size((110, 24)).columns - _LABEL_WIDTH - _DETAILS_WIDTH
    width = min(max(available_width, 24), 100)
    yield Text(printable(explanation.query_id), "bold")
    time_axis = "0" + f"{format_seconds(end)} s".rjust(width + 1)
    yield Text(" " * _LABEL_WIDTH + time_axis + f" {'in query':11} {'in reference':13}")
    for reference_id, group in itertools.groupby(segments, lambda counted: counted.segment.reference_id):
        reference_segments = list(group)
        yield Text.assemble((printable(reference_id), "bold"), f"   {format_counts(_sum_counts(reference_segments))}")
        for counted in reference_segments:
            label = "  annotated" if counted.is_annotation else "  matched"
            tempo = f"  (tempo {format_number(counted.segment.tempo)})" if counted.segment.tempo != 100 else ""
            ranges = "{:11} {:13}".format(*map(format_range, counted.segment.ranges))
            details = f"{ranges} {format_counts(counted.counts)}{tempo}"
            yield Text.assemble(label.ljust(_LABEL_WIDTH), "|", _bar(counted, end, width), f"| {details}")
    yield Text(f"\nTOTAL  {format_counts(_sum_counts(segments))}", "bold")
    legend = (Text.assemble(_SYMBOLS_AND_COLOURS[name], f" {name.upper()} {_MEANINGS[name]}") for name in COUNTS)
    yield Text("   ").join(legend)
    yield Text("Each bar shows where an annotation (the ground truth) or a match lies in the query.")
    yield Text("Each count is measured in both the query and the reference.")
    yield Text("The less favourable value is shown, in seconds of the reference.")


def _sum_counts(segments: Sequence[SegmentCounts]) -> dict[str, float]:
    """Add up the TP, UP, FP and FN of several annotations and matches."""
    return {name: sum(counted.counts.get(name, 0) for counted in segments) for name in COUNTS}


def _bar(counted: SegmentCounts, end: float, width: int) -> Text:
    """Plot one annotation or match as `width` characters, which span the query from time 0 to `end`."""
    cells = [(" ", "")] * width
    for time_range, count_name in counted.parts:
        start = min(round(time_range.begin * width / end), width - 1)
        stop = max(round(time_range.end * width / end), start + 1)
        cells[start:stop] = [_SYMBOLS_AND_COLOURS[count_name]] * (stop - start)
    return Text.assemble(*cells)
