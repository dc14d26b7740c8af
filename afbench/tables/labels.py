"""Read and write label files, and read files that contain only numbers.

A label is a time range in a recording together with a text, such as a chord name. A label file has one of three
layouts. Each line may be `begin end label`, as in `.lab` files and Audacity's labels. Each line may instead have a
single time, optionally followed by a text. Finally, the file may have named columns, which the `label_columns` module
reads.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, write_text
from afbench.common.segments import Label, TimeRange
from afbench.tables.label_columns import is_comment, named_columns
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.table import Table, number_in
from afbench.tables.text import name_of, read_text

# This matches the start of a line in which commas separate the cells, and therefore are not decimal marks.
_COMMA_SEPARATED = r"[^\s;,]+, |[^\s;,]+,[^\s;,]+,|[^\s;,]*\.[^\s;,]*,|\d+,\d+\.\d"
_LABEL_AT_THE_END = re.compile(r'(?i)(?<=\d)"?[,;\s]+"?(?!(?:nan|inf|na)\b)[^\W\d].*')


class PlacedLabel(NamedTuple):
    """A label and the place where it was read. `place` is text such as "a.lab, line 3", for error messages."""

    place: str
    label: Label


def read_labels(path: PathLike) -> list[PlacedLabel]:
    """Read the labels in a label file. A line that has only one time becomes a label of zero length."""
    name, text = name_of(path), read_text(path)
    if (table := named_columns(name, text)) is not None and not _may_be_begins_and_ends(table, text):
        return _labels_in(table)
    labels, has_ends = [], []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace('"', "").strip()
        # Audacity writes a label's frequency range on an extra line that starts with a backslash.
        if line.strip(",;") and not is_comment(line) and not line.startswith("\\"):
            place = f"{name}, line {number}"
            label, has_end = _parse_label(line, place)
            labels.append(PlacedLabel(place, label))
            has_ends.append(has_end)
            if has_end != has_ends[0]:
                raise AfbenchError(
                    f"{place}: some lines have an end time and others do not; "
                    "add the missing end times, or remove them all."
                )
    return labels


def _may_be_begins_and_ends(table: Table, text: str) -> bool:
    """Check whether a table that was parsed as `time,value` should be read as `begin,end` instead.

    The two layouts look the same in a file with no header. Such a file is read as `begin,end` if, in every row, the
    second number is at least as large as the first.
    """
    has_no_header = bool(len(table)) and not re.search(r"(?im)^[^#\d\n]*time", text)
    if not has_no_header or "duration" in table or "value" not in table:
        return False
    return bool((table.numbers("value") >= table.numbers("time", time=True)).all())


def _labels_in(table: Table) -> list[PlacedLabel]:
    """Convert the rows of a label file that has named columns into labels."""
    begins = ends = table.numbers("time", time=True)
    if column := next((column for column in ("end", "duration") if column in table), None):
        ends = table.numbers(column, time=True) + (begins if column == "duration" else 0)
        problem = f"so this label does not end between its start and {MAX_SECONDS:,} s; fix it."
        table.refuse(~((begins <= ends) & (ends <= MAX_SECONDS)), problem, column)
    # If a Sonic Visualiser layer has no labels, its numeric values are used as the labels.
    texts = table.text("label") if any(table.text("label")) else table.text("value")
    return [
        PlacedLabel(f"{table.name}, line {line}", Label(TimeRange(max(begin, 0), max(end, 0)), text))
        for line, begin, end, text in zip(table.lines, begins.tolist(), ends.tolist(), texts, strict=True)
    ]


def _parse_label(line: str, place: str) -> tuple[Label, bool]:
    """Parse one line of a label file, and return the label and whether the line contains an end time."""
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(
            f"{place}: {line[:40]!r} may be one time or two; use a decimal point, and a tab between times."
        )
    by_commas = re.match(_COMMA_SEPARATED, line)
    cells = re.split(r"\s*,\s*" if by_commas else r"\s*;\s*|\s+", line, maxsplit=2)
    times = [number_in(cell.replace(",", "."), time=True) for cell in cells[:2]]
    has_end = len(times) > 1 and abs(times[1]) <= MAX_SECONDS
    if not abs(times[0]) <= MAX_SECONDS or (not has_end and re.match(r"[-+.\d]", "".join(cells[1:]))):
        raise AfbenchError(f"{place}: {line[:40]!r} does not start with times in seconds; write 'begin end label'.")
    if has_end and times[1] < times[0]:
        raise AfbenchError(
            f"{place}: the end is before the start; the second number must be an end time, not a duration."
        )
    end = times[1] if has_end else times[0]
    text_cells = cells[2:] if has_end else cells[1:]
    return Label(TimeRange(max(times[0], 0), max(end, 0)), " ".join(text_cells)), has_end


def write_labels(path: PathLike, labels: Iterable[Label]) -> None:
    """Write each label as a tab-separated line of its begin time, end time and text."""
    write_text(path, "".join(f"{begin:.6f}\t{end:.6f}\t{' '.join(label.split())}\n" for (begin, end), label in labels))


def numbers_in_line(line: str, place: str, *, first_only: bool = False) -> list[float]:
    """Parse the numbers on a line, or only the first if `first_only` is set. Error messages start with `place`."""
    line = line.replace('"', "").strip().rstrip(",;")
    cells = re.split(r"\s*,\s*" if re.match(_COMMA_SEPARATED, line) else r"\s*;\s*|\s+", line)
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(
            f"{place}: {line[:40]!r} may be one number or two; use a decimal point, and a tab between numbers."
        )
    numbers = [number_in(cell.replace(",", "."), time=True) for cell in cells[: 1 if first_only else None]]
    if not np.isfinite(numbers).all():
        raise AfbenchError(f"{place}: {line[:40]!r} is not all numbers; fix it, or put # before a comment.")
    return numbers


def read_number_rows(
    path: PathLike, max_columns: int, *, first_column_only: bool = False, ascending: bool = False
) -> np.ndarray:
    """Read a file of numbers into an array with one row for each line.

    If the file has named columns, the first column of the result is the time. If `max_columns` is at least 2, the
    second column is the file's `confidence` column, or its `value` column if it has no `confidence` column.

    Args:
        path: The file to read.
        max_columns: The maximum number of columns. Every line must have the same number of columns.
        first_column_only: Whether to read only the first number on each line, and ignore anything after it.
        ascending: Whether to check that the first column contains times in ascending order.
    """
    name, text = name_of(path), read_text(path)
    if (table := named_columns(name, text)) is None:
        return number_rows(name, text, max_columns, first_column_only=first_column_only, ascending=ascending)[1]
    value_columns = [column for column in ("confidence", "value") if column in table and "duration" not in table]
    if value_columns and max_columns == 1 and not first_column_only:
        raise AfbenchError(f"{name} has times and values, but --hop needs one number per line; leave out --hop.")
    column_names = ["time", *value_columns[:1]][:max_columns]
    columns = [table.numbers(column, time=True) for column in column_names]
    table.refuse(np.isnan(columns[-1]), "a number is missing; fill it in.")
    if ascending:
        check_order(name, table.lines, columns[0])
    return np.column_stack(columns)


def number_rows(
    name: str, text: str, max_columns: int, *, first_column_only: bool = False, ascending: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Parse lines of numbers that have no header, and return the line numbers and the rows as two arrays.

    A text label after the numbers is ignored. `name` is the file name for error messages, and the other options are as
    in `read_number_rows`.
    """
    lines: list[int] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(' ,;\t"') and not is_comment(line):
            place = f"{name}, line {number}"
            lines.append(number)
            rows.append(numbers_in_line(_LABEL_AT_THE_END.sub("", line), place, first_only=first_column_only))
            if len(rows[-1]) > max_columns or len(rows[-1]) != len(rows[0]):
                expected = min(len(rows[0]), max_columns)
                raise AfbenchError(f"{place}: {len(rows[-1])} numbers, but each line needs {expected}; fix it.")
    numbers = np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 1))
    if ascending:
        check_order(name, np.array(lines), numbers[:, 0])
    return np.array(lines), numbers


def check_order(name: str, lines: np.ndarray, times: np.ndarray) -> None:
    """Raise an error at the first of `times` that is negative, too large, or earlier than the previous time."""
    if (is_wrong := (np.diff(times, prepend=0) < 0) | (times > MAX_SECONDS)).any():
        place = f"{name}, line {lines[is_wrong.argmax()]}"
        raise AfbenchError(
            f"{place}: this time is out of order or out of range; write the times in seconds from 0, earliest first."
        )
