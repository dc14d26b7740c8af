"""A table of text cells that knows the line of each row, and turns cells into numbers without guessing."""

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
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234: thousands, or a fraction
_BOOLEANS = {"true": "1", "false": "0"}
_NO_VALUE = {"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "\\n"}


@dataclass(frozen=True)
class Cells:
    """Row `i` holds `values[codes[i]]`, so that work on a column is done once for each distinct cell."""

    codes: NDArray[np.integer]
    values: list[str]

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.codes]


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, Cells]
    lines: NDArray[np.integer]
    delimiter: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def only(self, rows: NDArray[np.bool_]) -> "Table":
        columns = {name: Cells(cells.codes[rows], cells.values) for name, cells in self.columns.items()}
        return Table(self.name, columns, self.lines[rows], self.delimiter)

    def place(self, rows: NDArray[np.bool_]) -> str:
        return f"{self.name}, line {self.lines[rows.argmax()]}"

    def refuse(self, rows: NDArray[np.bool_], problem: str, column: str | None = None) -> None:
        """Stop at the first of `rows`, if there is one, quoting its cell in `column`."""
        if not rows.any():
            return
        if column:
            cells = self.columns[column]
            problem = f"{column} is {cells.values[cells.codes[rows.argmax()]][:60]!r}, {problem}"
        others = f" ({rows.sum():,} rows are like this.)" if rows.sum() > 1 else ""
        raise AfbenchError(f"{self.place(rows)}: {problem}{others}")

    def text(self, column: str) -> pd.Categorical:
        """A column as it is written; blank if it is missing."""
        cells = self.columns.get(column) or Cells(np.zeros(len(self), np.int8), [""])
        return categorical(cells.codes, cells.values)

    def keywords(self, column: str) -> pd.Categorical:
        """A column in lower case, in which a word for "no value" is blank."""
        written = self.text(column)
        words = (word.lower() for word in written.categories)
        return categorical(written.codes, ["" if word in _NO_VALUE else word for word in words])

    def ids(self, column: str) -> pd.Categorical:
        cells = self.columns[column]
        if "" in cells.values:
            cure = "Fill it in, or delete the row if it is a totals row or a remark."
            self.refuse(cells.where(lambda value: not value), f"{column} is empty. {cure}")
        if "\n" in "".join(cells.values):
            problem = "which runs over a line end; look for a quote that is not closed."
            self.refuse(cells.where(lambda value: "\n" in value), problem, column)
        if column.endswith("_id") and not "".join(cells.values).isascii():  # é is one id, however it is composed
            return categorical(cells.codes, [unicodedata.normalize("NFC", value) for value in cells.values])
        return self.text(column)

    def numbers(self, column: str, *, time: bool = False, optional: bool = False) -> NDArray[np.float64]:
        """A column as finite numbers, NaN where blank. A `time` may be `mm:ss`; an `optional` one may be `NA`."""
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.columns[column]
        values, joined = cells.values, "\t".join(cells.values)
        if "," in joined or (self.delimiter == ";" and "." in joined):
            values = self._with_decimal_points(column)
        try:
            if re.search(r"[^-+.0-9\t]", joined):
                raise ValueError
            parsed = np.array([value or "nan" for value in values], dtype=np.float64)
        except ValueError:
            parsed = np.array([number_in(value, time=time, optional=optional) for value in values], dtype=np.float64)
        numbers = parsed[cells.codes]
        cure = "write seconds, as 12, 12.5 or 1:05" if time else "write one, as 12 or 12.5"
        self.refuse(np.isinf(numbers), f"which is not a number; {cure}.", column)
        return numbers

    def _with_decimal_points(self, column: str) -> list[str]:
        """Settle what `,` and `.` mean from the cells of the whole table that can be read only one way."""
        cells = self.columns[column]
        for mark, other in (",.", ".,"):
            doubtful = cells.where(lambda value: mark in value and _GROUPED.fullmatch(value))  # noqa: B023
            if not doubtful.any() or self._is_decimal_mark(mark):
                continue
            if self._is_decimal_mark(other) or (mark == "," and self.delimiter != ";"):
                cure = "write numbers with a decimal point and no thousands separator."
                self.refuse(doubtful, f"where '{mark}' may mark thousands or decimals; {cure}", column)
            note(f"{self.place(doubtful)}: '{mark}' in {column} is read as a decimal mark, not as thousands.")
        return [value.replace(",", ".") for value in cells.values]

    def _is_decimal_mark(self, mark: str) -> bool:
        numeric = (cells for name, cells in self.columns.items() if not name.endswith(("_id", "_file")))
        values = (value for cells in numeric for value in cells.values if mark in value)
        return any(_NUMBER.fullmatch(value.replace(",", ".")) and not _GROUPED.fullmatch(value) for value in values)


def number_in(cell: str, *, time: bool, optional: bool = False) -> float:
    """A cell's value: NaN for none, infinity for one that is no number."""
    cell = cell.lower().replace("\N{MINUS SIGN}", "-")
    if optional:
        cell = "" if cell in _NO_VALUE else _BOOLEANS.get(cell, cell)
    if not cell or _NUMBER.fullmatch(cell):
        return float(cell or "nan")
    if time and (clock := _CLOCK.fullmatch(cell)):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    return np.inf


def categorical(codes: NDArray[np.integer], values: list[str]) -> pd.Categorical:
    """Rows of `values[codes]`, with distinct categories in sorted order and none unused."""
    used = np.flatnonzero(np.bincount(codes, minlength=len(values))).tolist()
    names = sorted(dict.fromkeys([values[code] for code in used]))
    position = dict(zip(names, range(len(names)), strict=True))
    recoded = np.array([position.get(value, 0) for value in values], dtype=np.int32)[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(names, dtype=object), validate=False)
