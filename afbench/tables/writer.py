"""Write CSV files.

Text that a spreadsheet would execute as a formula is escaped with a leading apostrophe. afbench's CSV reader removes
the apostrophe again.
"""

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

# This matches text that a spreadsheet would execute as a formula, such as `=A1`. It also matches if that text already
# begins with apostrophes, so `'=A1` is written as `''=A1`. The CSV reader removes one apostrophe, which restores the
# original text.
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[-+](?![0-9]+(?:\.[0-9]+)?$))")
# People write a cell as ="007" to stop a spreadsheet from removing the leading zeros of 007.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def escape_formula(text: str) -> str:
    """Prefix `text` with an apostrophe if a spreadsheet would treat it as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `escape_formula` added to a cell, or unwrap a cell of the form `="text"`."""
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return quoted[1] if (quoted := _TEXT_FORMULA.fullmatch(cell)) else cell


def _cell(value: object, column: object) -> object:
    """Format a value for a CSV cell. Match scores are never rounded, because rounding could create ties."""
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
    """Return a function that writes one row to `file`. `header` is used only to find the `score` column."""
    writer = csv.writer(file, lineterminator="\n")
    return lambda row: writer.writerow(map(_cell, row, itertools.chain(header, itertools.repeat(None))))


@contextmanager
def csv_rows(path: PathLike, header: Sequence[str]) -> Iterator[Callable[[Iterable[object]], object]]:
    """Open a CSV file, write its header, and yield a function that writes one row.

    The file is written atomically, so it appears at `path` only if the `with` block finishes without an error.
    """
    with atomic_text_file(path) as file:
        write = row_writer(file, header)
        write(header)
        yield write


def write_frame(path: PathLike, frame: "pd.DataFrame") -> None:
    """Write a DataFrame to a CSV file, without its index."""
    write_text(path, csv_text(frame))


def csv_text(frame: "pd.DataFrame") -> str:
    """Format a DataFrame as CSV text, without its index."""
    text = io.StringIO()
    write = row_writer(text, list(frame.columns))
    write(frame.columns)
    for row in frame.itertuples(index=False, name=None):
        write(row)
    return text.getvalue()
