"""Store a parsed table as text cells, and convert its columns to ids and numbers.

Each row records its line number in the file, so that an error message can point to that line.

Numbers may have a decimal point or a decimal comma, so `1,234` could mean 1234 or 1.234. It is read as 1.234 if another
number in the table, such as `0,5`, clearly has a decimal comma. Otherwise the user gets an error or a warning.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afbench.common.errors import AfbenchError, note

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_CLOCK = re.compile(r"(?:([0-9]{1,4}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):([0-5][0-9](?:\.[0-9]+)?)")
# In a number such as 1,234 or 1.234, the mark could be a thousands separator or a decimal mark.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_BOOLEANS = {"true": "1", "false": "0"}
NO_VALUE = {"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "\\n"}


@dataclass(frozen=True)
class Cells:
    """A dictionary-encoded column of text, in which row `i` contains `values[codes[i]]`.

    With this encoding, an operation on the column runs once for each distinct value instead of once for each row.
    """

    codes: NDArray[np.integer]
    values: list[str]

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """Return a mask of the rows whose value passes `test`."""
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.codes]


@dataclass(frozen=True)
class Table:
    """A table of text cells, with the information that error messages need.

    Attributes:
        name: What messages call the table, which is usually its path.
        columns: The cells of each column, by column name.
        lines: The line number in the file at which each row starts.
        delimiter: The character that separated the cells in the file.
    """

    name: str
    columns: dict[str, Cells]
    lines: NDArray[np.integer]
    delimiter: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def only(self, rows: NDArray[np.bool_]) -> "Table":
        """Return a table that contains only the rows selected by the mask `rows`."""
        columns = {name: Cells(cells.codes[rows], cells.values) for name, cells in self.columns.items()}
        return Table(self.name, columns, self.lines[rows], self.delimiter)

    def place(self, rows: NDArray[np.bool_]) -> str:
        """Return the file name and line number of the first row selected by the mask `rows`, for use in a message."""
        return f"{self.name}, line {self.lines[rows.argmax()]}"

    def refuse(self, rows: NDArray[np.bool_], problem: str, column: str | None = None) -> None:
        """Raise an error about the first row selected by the mask `rows`. Do nothing if no row is selected.

        The message contains the file name, the line number and `problem`. If `column` is set, it also quotes the row's
        cell in that column.
        """
        if not rows.any():
            return
        if column:
            cells = self.columns[column]
            problem = f"{column} is {cells.values[cells.codes[rows.argmax()]][:60]!r}, {problem}"
        row_count = f" ({rows.sum():,} rows are like this.)" if rows.sum() > 1 else ""
        raise AfbenchError(f"{self.place(rows)}: {problem}{row_count}")

    def text(self, column: str) -> pd.Categorical:
        """Return a column's text unchanged, or blank cells if the table has no such column."""
        cells = self.columns.get(column) or Cells(np.zeros(len(self), np.int8), [""])
        return categorical(cells.codes, cells.values)

    def keywords(self, column: str) -> pd.Categorical:
        """Return a column in lower case, with placeholders such as `NA` and `null` replaced by blank cells."""
        written = self.text(column)
        words = (word.lower() for word in written.categories)
        return categorical(written.codes, ["" if word in NO_VALUE else word for word in words])

    def ids(self, column: str) -> pd.Categorical:
        """Return a column of ids or paths, and raise an error if any is empty or contains a line break."""
        cells = self.columns[column]
        if "" in cells.values:
            advice = "Fill it in, or delete the row if it is a totals row or a comment."
            self.refuse(cells.where(lambda value: not value), f"{column} is empty. {advice}")
        if "\n" in "".join(cells.values):
            problem = "which contains a line break; look for a quote that is not closed."
            self.refuse(cells.where(lambda value: "\n" in value), problem, column)
        # Unicode can encode a letter such as é in two ways, and both must give the same id.
        if column.endswith("_id") and not "".join(cells.values).isascii():
            return categorical(cells.codes, [unicodedata.normalize("NFC", value) for value in cells.values])
        return self.text(column)

    def numbers(self, column: str, *, time: bool = False, optional: bool = False) -> NDArray[np.float64]:
        """Parse a column as finite numbers, with NaN for blank cells or a missing column. Other text raises an error.

        If `time` is set, cells may also be written as `mm:ss` or `hh:mm:ss`. If `optional` is set, placeholders such as
        `NA` count as blank, and `true` and `false` count as 1 and 0.
        """
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.columns[column]
        values = cells.values
        joined = "\t".join(values)
        if "," in joined or (self.delimiter == ";" and "." in joined):
            values = self._with_decimal_points(column)
        # NumPy parses plain decimal numbers quickly. A column with anything else is parsed cell by cell.
        try:
            if re.search(r"[^-+.0-9\t]", joined):
                raise ValueError
            parsed = np.array([value or "nan" for value in values], dtype=np.float64)
        except ValueError:
            parsed = np.array([number_in(value, time=time, optional=optional) for value in values], dtype=np.float64)
        numbers = parsed[cells.codes]
        advice = "write a time such as 12, 12.5 or 1:05" if time else "write a value such as 12 or 12.5"
        self.refuse(np.isinf(numbers), f"which is not a number; {advice}.", column)
        return numbers

    def _with_decimal_points(self, column: str) -> list[str]:
        """Return a column's distinct values with decimal commas replaced by decimal points.

        In a number such as `1,234` or `1.234`, the mark could be a thousands separator. It is accepted as a decimal
        mark if another cell clearly uses it as one, as `0,5` does for the comma.

        Without such a cell, an error is raised in two cases. The first is that another cell clearly uses the other mark
        for decimals, as with `1,234` and `0.5`. The second is that the mark is a comma and the file's delimiter is not
        a semicolon. In the remaining cases, the mark is read as a decimal mark and a warning is logged.
        """
        cells = self.columns[column]
        for mark, other_mark in (",.", ".,"):
            ambiguous = cells.where(lambda value: mark in value and _AMBIGUOUS_NUMBER.fullmatch(value))  # noqa: B023
            if not ambiguous.any() or self._is_decimal_mark(mark):
                continue
            if self._is_decimal_mark(other_mark) or (mark == "," and self.delimiter != ";"):
                advice = "write numbers with a decimal point and no thousands separator."
                self.refuse(ambiguous, f"where '{mark}' may mark thousands or decimals; {advice}", column)
            note(f"{self.place(ambiguous)}: '{mark}' in {column} is read as a decimal mark, not as thousands.")
        return [value.replace(",", ".") for value in cells.values]

    def _is_decimal_mark(self, mark: str) -> bool:
        """Check whether any cell outside the id and path columns unambiguously uses `mark` as a decimal mark."""
        numeric = (cells for name, cells in self.columns.items() if not name.endswith(("_id", "_file")))
        values = (value for cells in numeric for value in cells.values if mark in value)
        return any(
            _NUMBER.fullmatch(value.replace(",", ".")) and not _AMBIGUOUS_NUMBER.fullmatch(value) for value in values
        )


def number_in(cell: str, *, time: bool, optional: bool = False) -> float:
    """Parse one cell as a number. Return NaN if the cell is blank, and infinity if it is not a number.

    `time` and `optional` allow additional forms, as in `Table.numbers`.
    """
    cell = cell.lower().replace("\N{MINUS SIGN}", "-")
    if optional:
        cell = "" if cell in NO_VALUE else _BOOLEANS.get(cell, cell)
    if not cell or _NUMBER.fullmatch(cell):
        return float(cell or "nan")
    if time and (clock := _CLOCK.fullmatch(cell)):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    return np.inf


def categorical(codes: NDArray[np.integer], values: list[str]) -> pd.Categorical:
    """Build a pandas Categorical in which row `i` is `values[codes[i]]`.

    Its categories are sorted. Repeated values are merged, and values that no row uses are left out.
    """
    used = np.flatnonzero(np.bincount(codes, minlength=len(values))).tolist()
    names = sorted(dict.fromkeys([values[code] for code in used]))
    position = dict(zip(names, range(len(names)), strict=True))
    recoded = np.array([position.get(value, 0) for value in values], dtype=np.int32)[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(names, dtype=object), validate=False)
