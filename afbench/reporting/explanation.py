"""One query's account, drawn for the terminal."""

import shutil
from collections import Counter
from collections.abc import Iterator, Mapping

from rich.text import Text

from afbench.evaluation.explain import Explanation
from afbench.reporting.terminal import printable
from afbench.scoring.account import Entry, Span
from afbench.scoring.groups import COUNTS
from afbench.tables.writer import format_number

_MARKS = {"tp": ("#", "blue"), "up": ("?", "cyan"), "fp": ("x", "red"), "fn": (".", "yellow")}
_MEANINGS = {"tp": "found", "up": "right track, other place", "fp": "false", "fn": "missed"}
_LABEL = 12


def explanation_lines(explanation: Explanation) -> Iterator[Text]:
    def seconds(units: int) -> str:
        return format_number(units * explanation.unit)

    def span(times: Span) -> str:
        return f"{seconds(times[0])}-{seconds(times[1])}"

    def counts(values: Mapping[str, int]) -> str:
        return "  ".join(f"{name.upper()} {seconds(values[name])}" for name in COUNTS if name in values)

    entries = [entry for entries in explanation.accounts.values() for entry in entries]
    end = max(1, *(entry.segment.query[1] for entry in entries))
    width = min(max(shutil.get_terminal_size((110, 24)).columns - _LABEL - 52, 24), 100)
    yield Text(printable(explanation.query_id), "bold")
    yield Text(" " * _LABEL + "0" + f"{seconds(end)} s".rjust(width + 1) + f" {'in query':11} {'in reference':13}")
    for reference, own in explanation.accounts.items():
        yield Text.assemble((printable(reference), "bold"), f"   {counts(_sums(own))}")
        for entry in own:
            kind = "annotated" if entry.is_annotation else "matched"
            tempo = f"  (tempo {format_number(entry.segment.tempo)})" if entry.segment.tempo != 100 else ""
            ranges = f"{span(entry.segment.query):11} {span(entry.segment.reference):13}"
            yield Text.assemble(
                f"  {kind}".ljust(_LABEL), "|", _bar(entry, end, width), f"| {ranges} {counts(entry.counts)}{tempo}"
            )
    yield Text(f"\nTOTAL  {counts(_sums(entries))}", "bold")
    yield Text("   ").join(Text.assemble(_MARKS[name], f" {name.upper()} {_MEANINGS[name]}") for name in COUNTS)
    yield Text("Bars show the query. Counts are seconds of the reference, and take the worse of the two ranges.")


def _sums(entries: list[Entry]) -> Counter[str]:
    sums = Counter(dict.fromkeys(COUNTS, 0))
    for entry in entries:
        sums.update(entry.counts)
    return sums


def _bar(entry: Entry, end: int, width: int) -> Text:
    cells = [(" ", "")] * width
    for begin, stop, name in entry.query_parts:
        first = min(round(begin * width / end), width - 1)
        last = max(round(stop * width / end), first + 1)
        cells[first:last] = [_MARKS[name]] * (last - first)
    return Text.assemble(*cells)
