"""The one CSV writer. Text that a spreadsheet would run as a formula gets an apostrophe, which the reader removes."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from afbench.common.files import PathLike, atomic_text_file, write_text
from afbench.common.numbers import format_exactly, format_number

if TYPE_CHECKING:
    import pandas as pd

# Leading apostrophes count too, so that text which looks guarded already reads back unchanged.
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[-+](?![0-9]+(?:\.[0-9]+)?$))")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how people stop a spreadsheet from eating leading zeros


def escape_formula(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(cell: str) -> str:
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return quoted[1] if (quoted := _TEXT_FORMULA.fullmatch(cell)) else cell


def _cell(value: object, column: object) -> object:
    """Prepare a value for writing. Scores are never rounded, because that could turn different scores into a tie."""
    if isinstance(value, str):
        return escape_formula(value)
    if not isinstance(value, float):
        return value
    if value != value:
        return ""
    if column == "score":
        return format_exactly(value)
    return format_number(value) if abs(value) >= 1 else f"{value:.12g}"


def row_writer(file: TextIO, header: Sequence[object] = ()) -> Callable[[Iterable[object]], object]:
    """Return a function that writes one row, whose columns are named by `header`."""
    writer = csv.writer(file, lineterminator="\n")
    return lambda row: writer.writerow(map(_cell, row, itertools.chain(header, itertools.repeat(None))))


@contextmanager
def csv_rows(path: PathLike, header: Sequence[str]) -> Iterator[Callable[[Iterable[object]], object]]:
    """Yield a function that writes one row. The file appears only when the block succeeds."""
    with atomic_text_file(path) as file:
        write = row_writer(file, header)
        write(header)
        yield write


def write_frame(path: PathLike, frame: "pd.DataFrame") -> None:
    write_text(path, csv_text(frame))


def csv_text(frame: "pd.DataFrame") -> str:
    write = row_writer(text := io.StringIO(), list(frame.columns))
    write(frame.columns)
    for row in frame.itertuples(index=False, name=None):
        write(row)
    return text.getvalue()
