"""Label files: `begin end label` on each line, as in `.lab` and Audacity, one time on each, or named columns."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, write_text
from afbench.common.segments import Label, TimeRange
from afbench.tables.label_columns import is_remark, named_columns
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.table import Table, number_in
from afbench.tables.text import name_of, read_text

_BY_COMMAS = r"[^\s;,]+, |[^\s;,]+,[^\s;,]+,|[^\s;,]*\.[^\s;,]*,|\d+,\d+\.\d"  # which then are no decimal marks
_LABEL_AT_THE_END = re.compile(r'(?i)(?<=\d)"?[,;\s]+"?(?!(?:nan|inf|na)\b)[^\W\d].*')


class PlacedLabel(NamedTuple):
    """A label, and the file and line that it is on."""

    place: str
    label: Label


def read_labels(path: PathLike) -> list[PlacedLabel]:
    """A line with one time gives a label of no length."""
    name, text = name_of(path), read_text(path)
    if (table := named_columns(name, text)) is not None and not _may_be_begins_and_ends(table, text):
        return _labels_in(table)
    labels, has_ends = [], []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace('"', "").strip()
        # Audacity puts a label's frequencies behind a backslash.
        if line.strip(",;") and not is_remark(line) and not line.startswith("\\"):
            label, has_end = _label(line, place := f"{name}, line {number}")
            labels.append(PlacedLabel(place, label))
            has_ends.append(has_end)
            if has_end != has_ends[0]:
                raise AfbenchError(f"{place}: some lines have one time and some two; give every line an end, or none.")
    return labels


def _may_be_begins_and_ends(table: Table, text: str) -> bool:
    """Without a header, `time,value` could be `begin,end`, and is taken so unless an end would be too early."""
    has_no_header = bool(len(table)) and not re.search(r"(?im)^[^#\d\n]*time", text)
    if not has_no_header or "duration" in table or "value" not in table:
        return False
    return bool((table.numbers("value") >= table.numbers("time", time=True)).all())


def _labels_in(table: Table) -> list[PlacedLabel]:
    begins = ends = table.numbers("time", time=True)
    if column := next((column for column in ("end", "duration") if column in table), None):
        ends = table.numbers(column, time=True) + (begins if column == "duration" else 0)
        problem = f"so this does not end between its begin and {MAX_SECONDS:,} s; mend it."
        table.refuse(~((begins <= ends) & (ends <= MAX_SECONDS)), problem, column)
    # A layer's value is what tells its regions apart, if they have no labels.
    texts = table.text("label") if any(table.text("label")) else table.text("value")
    return [
        PlacedLabel(f"{table.name}, line {line}", Label(TimeRange(max(begin, 0), max(end, 0)), text))
        for line, begin, end, text in zip(table.lines, begins.tolist(), ends.tolist(), texts, strict=True)
    ]


def _label(line: str, place: str) -> tuple[Label, bool]:
    """The label, and whether it has an end of its own."""
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(
            f"{place}: {line[:40]!r} may be one time or two; use a decimal point, and a tab between times."
        )
    by_commas = re.match(_BY_COMMAS, line)
    cells = re.split(r"\s*,\s*" if by_commas else r"\s*;\s*|\s+", line, maxsplit=2)
    times = [number_in(cell.replace(",", "."), time=True) for cell in cells[:2]]
    has_end = len(times) > 1 and abs(times[1]) <= MAX_SECONDS
    if not abs(times[0]) <= MAX_SECONDS or (not has_end and re.match(r"[-+.\d]", "".join(cells[1:]))):
        raise AfbenchError(f"{place}: {line[:40]!r} does not start with times in seconds; write 'begin end label'.")
    if has_end and times[1] < times[0]:
        raise AfbenchError(f"{place}: the end is before the begin; give the end, not the length.")
    return Label(TimeRange(max(times[0], 0), max(times[has_end], 0)), " ".join(cells[1 + has_end :])), has_end


def write_labels(path: PathLike, labels: Iterable[Label]) -> None:
    write_text(path, "".join(f"{begin:.6f}\t{end:.6f}\t{' '.join(label.split())}\n" for (begin, end), label in labels))


def numbers_in_line(line: str, place: str, *, first_only: bool = False) -> list[float]:
    line = line.replace('"', "").strip().rstrip(",;")
    cells = re.split(r"\s*,\s*" if re.match(_BY_COMMAS, line) else r"\s*;\s*|\s+", line)
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(f"{place}: {line[:40]!r} may be one number or two; use a decimal point, and a tab between.")
    numbers = [number_in(cell.replace(",", "."), time=True) for cell in cells[: 1 if first_only else None]]
    if not np.isfinite(numbers).all():
        raise AfbenchError(f"{place}: {line[:40]!r} is not all numbers; mend it, or put # before a remark.")
    return numbers


def read_number_rows(
    path: PathLike, most: int, *, ignore_the_rest: bool = False, ascending: bool = False
) -> np.ndarray:
    """A row for each line, all with as many numbers, up to `most`. If `ascending`, the first are times, in order.

    Of named columns, the time is read, and if there is room the confidence or the value.
    """
    name, text = name_of(path), read_text(path)
    if (table := named_columns(name, text)) is None:
        return number_rows(name, text, most, ignore_the_rest=ignore_the_rest, ascending=ascending)[1]
    strengths = [column for column in ("confidence", "value") if column in table and "duration" not in table]
    if strengths and most == 1 and not ignore_the_rest:
        raise AfbenchError(f"{name} has times and values, where each line needs one number; leave out --hop.")
    columns = [table.numbers(column, time=True) for column in ["time", *strengths[:1]][:most]]
    table.refuse(np.isnan(columns[-1]), "a number is missing; fill it in.")
    if ascending:
        check_order(name, table.lines, columns[0])
    return np.column_stack(columns)


def number_rows(
    name: str, text: str, most: int, *, ignore_the_rest: bool = False, ascending: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The line numbers and the rows of a `text` that has no header. A label behind the numbers is passed over."""
    lines: list[int] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(' ,;\t"') and not is_remark(line):
            place = f"{name}, line {number}"
            lines.append(number)
            rows.append(numbers_in_line(_LABEL_AT_THE_END.sub("", line), place, first_only=ignore_the_rest))
            if len(rows[-1]) > most or len(rows[-1]) != len(rows[0]):
                wanted = min(len(rows[0]), most)
                raise AfbenchError(f"{place}: {len(rows[-1])} numbers, where each line needs {wanted}; mend it.")
    numbers = np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 1))
    if ascending:
        check_order(name, np.array(lines), numbers[:, 0])
    return np.array(lines), numbers


def check_order(name: str, lines: np.ndarray, times: np.ndarray) -> None:
    if (is_wrong := (np.diff(times, prepend=0) < 0) | (times > MAX_SECONDS)).any():
        place = f"{name}, line {lines[is_wrong.argmax()]}"
        raise AfbenchError(f"{place}: this time is out of order or range; give seconds from 0, earliest first.")
