"""Read a CSV file or a DataFrame into a `Table`.

The reader detects the header line and the delimiter, and uses a `Schema` to map the file's headings to afbench's column
names. All of afbench's tables are read here, so they all accept the same variations of CSV.
"""

import csv
import difflib
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import PathLike
from afbench.tables.table import Cells, Table
from afbench.tables.text import MAX_LINE, name_of, read_text
from afbench.tables.writer import unescape_formula

Source: TypeAlias = PathLike | pd.DataFrame
MAX_ROWS = 20_000_000
# The maximum length of a cell, in characters.
MAX_CELL = 1_000_000
MAX_COLUMNS = 1_000
# The header must be within this many non-empty lines of the start of the file.
HEADER_WITHIN = 100
DELIMITERS = ",;\t|"
# Spreadsheets may declare the delimiter in a first line such as `sep=;`.
DECLARED_DELIMITER = re.compile(r'"?sep=([^"\w])"?[,;\t ]*', re.IGNORECASE)
_EMPTY_LINES = re.compile(r"\n+")
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Schema:
    """A description of the columns in one kind of table.

    Attributes:
        kind: What error messages call this kind of table, such as "track list".
        required: The columns that must be present.
        optional: The columns that are read if they are present.
        aliases: A mapping from alternative headings to the names of required or optional columns.
        keep_others: Whether to read all other columns too, under their own headings.
        noted: A regular expression for headings that look important. If a column is not read and its heading matches,
            a warning tells the user that the column is ignored.
        lists: The columns whose cells are lists of free text. Such a column may be repeated, in which case apostrophes
            are appended to its name. A row that is blank in all other columns counts as blank. In a DataFrame, a cell
            may be a Python list.
    """

    kind: str
    required: Sequence[str]
    optional: Sequence[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    keep_others: bool = False
    noted: str | None = None
    lists: Sequence[str] = ()

    def recognise(self, header: Iterable[str]) -> list[str]:
        """Return afbench's column name for each heading, or an empty string for a column that is not read.

        Headings are compared without regard to case or punctuation.
        """
        known = {header_key(name): name for name in (*self.required, *self.optional)}
        cells = [cell.strip() for cell in header]
        names = [known.get(header_key(cell), "") for cell in cells]
        for index, name in enumerate(names):
            while name in self.lists and names[index] in names[:index]:
                names[index] += "'"
        aliases = {header_key(alias): name for alias, name in self.aliases.items() if name not in names}
        return [
            name or aliases.get(header_key(cell)) or (unescape_formula(cell) if self.keep_others else "")
            for name, cell in zip(names, cells, strict=True)
        ]


def header_key(cell: str) -> str:
    """Reduce a heading to lower-case letters and digits, so that different spellings of it compare equal.

    A unit of seconds in brackets is removed too. For example, `Query Begin (s)` becomes `querybegin`.
    """
    return re.sub(r"\((s|sec|seconds)\)|[\W_]", "", cell[:200].casefold())


def read_table(source: Source, schema: Schema) -> Table:
    """Read the columns that `schema` describes from a CSV file or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, schema)
    return parse_table(name_of(source), read_text(source), schema)


def parse_table(name: str, text: str, schema: Schema) -> Table:
    """Parse CSV text into a table with the columns that `schema` describes. `name` identifies the file in messages."""
    if not text or text.isspace():
        columns = ",".join(schema.required)
        raise AfbenchError(f"{name} is empty. Even a {schema.kind} with no rows needs its header, {columns}.")
    line, delimiter, header, text = _find_header(name, text, schema)
    names = _column_names(f"{name}, line {line}", header, schema)
    if text.count("\n") > MAX_ROWS:
        raise AfbenchError(f"{name} has more than the limit of {MAX_ROWS:,} rows; split it.")
    table = _split_fast(name, text, line, delimiter, names) or _split_general(name, text, line, delimiter, names)
    return _tidy(table, schema)


def _find_header(name: str, text: str, schema: Schema) -> tuple[int, str, list[str], str]:
    """Find the header, and return its line number, its delimiter, its cells and the text below it.

    The header is the first line that contains all the required columns. If there is no such line, an error is raised.
    Its message quotes the line with the largest number of required columns.
    """
    delimiters = DELIMITERS
    position = line_number = 0
    # This describes the line that is most like a header so far. It holds the number of required columns in that line,
    # the line number and the cells.
    closest: tuple[int, int, list[str]] = (-1, 1, [])
    for _ in range(HEADER_WITHIN):
        empty = _EMPTY_LINES.match(text, position)
        empty_lines = len(empty[0]) if empty else 0
        position += empty_lines
        line_number += empty_lines + 1
        end = text.find("\n", position) + 1 or len(text)
        line = text[position:end].rstrip("\n")[: csv.field_size_limit()]
        position = end
        if declared := DECLARED_DELIMITER.fullmatch(line):
            delimiters = declared[1] + delimiters
            continue
        for delimiter in delimiters:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])[: MAX_COLUMNS + 1]
            required_count = len(set(schema.required) & set(schema.recognise(cells)))
            if required_count == len(schema.required):
                return line_number, delimiter, cells, text[position:]
            if required_count > closest[0] and line.strip():
                closest = required_count, line_number, cells
    raise _missing_columns_error(f"{name}, line {closest[1]}", closest[2], schema)


def is_header(line: str, schema: Schema) -> bool:
    """Check whether `line` contains all the required columns of `schema`, with any supported delimiter."""
    line = line[: csv.field_size_limit()]
    splits = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for delimiter in DELIMITERS)
    return any(set(schema.required) <= set(schema.recognise(cells[:MAX_COLUMNS])) for cells in splits)


def _missing_columns_error(place: str, header: Sequence[str], schema: Schema) -> AfbenchError:
    """Build the error for a header that lacks required columns."""
    missing = [name for name in schema.required if name not in schema.recognise(header)]
    return AfbenchError(
        f"{place}: no column {' or '.join(missing)} among "
        f"{first_few([repr(cell[:40]) for cell in header], 6) or 'none'}; "
        f"a {schema.kind} needs a header with {', '.join(schema.required)}."
    )


def _column_names(place: str, header: Sequence[str], schema: Schema) -> list[str]:
    """Validate a header, and return the column name for each of its cells, or "" for a column to skip.

    A skipped column is mentioned in a warning if it looks like a misspelt optional column, or if it matches
    `schema.noted`.
    """
    if len(header) > MAX_COLUMNS:
        raise AfbenchError(f"{place}: more than the limit of {MAX_COLUMNS:,} columns; remove those not needed.")
    names = schema.recognise(header)
    if not set(schema.required) <= set(names):
        raise _missing_columns_error(place, header, schema)
    absent = [name for name in schema.optional if name not in names]
    unused = []
    for cell, name in zip(header, names, strict=True):
        if name and names.count(name) > 1:
            raise AfbenchError(f"{place}: two columns are called {name}; remove or rename one.")
        if not name and (similar := difflib.get_close_matches(cell.strip().lower()[:60], absent, 1, 0.87)):
            note(f"{place}: the column {cell!r} is not used. If it is {similar[0]}, rename it.")
        elif not name and schema.noted and re.search(schema.noted, cell[:200]):
            unused.append(repr(cell[:40]))
    if unused:
        note(f"{place}: not using {first_few(unused, 6)}. The columns that are read are {', '.join(schema.optional)}.")
    return names


def _split_fast(name: str, text: str, header_line: int, delimiter: str, names: list[str]) -> Table | None:
    """Split the rows with pandas' fast C parser, or return None if the text needs the general parser.

    The fast parser is used only if the text contains no quotes and every line has as many cells as the header.
    """
    if '"' in text or not text or not delimiter.isascii():
        return None
    data = text.encode()
    raw = np.frombuffer(data, np.uint8)
    line_starts = np.concatenate([[0], np.flatnonzero(raw[:-1] == ord("\n")) + 1])
    if np.diff(line_starts, append=len(raw)).max() > MAX_CELL:
        return None
    used_columns = {index: column for index, column in enumerate(names) if column}
    parts: dict[str, list[Cells]] = {column: [] for column in used_columns.values()}
    for first_row in range(0, len(line_starts), _ROWS_AT_ONCE):
        batch_starts = line_starts[first_row : first_row + _ROWS_AT_ONCE]
        next_row = first_row + len(batch_starts)
        begin = batch_starts[0]
        end = line_starts[next_row] if next_row < len(line_starts) else len(raw)
        delimiters = np.flatnonzero(raw[begin:end] == ord(delimiter)) + begin
        # Check that every line has as many delimiters as the header. For example, if the header has 5, there must be 0
        # delimiters before the first line, 5 before the second, 10 before the third, and so on.
        expected = np.arange(len(batch_starts) + 1) * (len(names) - 1)
        if not np.array_equal(np.searchsorted(delimiters, np.append(batch_starts, end)), expected):
            return None
        frame = pd.read_csv(
            io.BytesIO(data[begin:end]),
            sep=delimiter,
            header=None,
            usecols=list(used_columns),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            low_memory=False,
        )
        for index, column in used_columns.items():
            parts[column].append(_encode_column(frame[index].to_numpy()))
    columns = {column: _concatenate(pieces) for column, pieces in parts.items()}
    return Table(name, columns, np.arange(len(line_starts)) + header_line + 1, delimiter)


def _split_general(name: str, text: str, header_line: int, delimiter: str, names: list[str]) -> Table:
    """Split the rows with Python's CSV parser, which is slower but handles quotes and rows of uneven length."""
    lines: list[int] = []
    rows = _rows(name, text, header_line, delimiter, len(names), lines)
    parts: dict[str, list[Cells]] = {column: [] for column in names if column}
    while batch := list(itertools.islice(rows, 2_000)):
        for column, cells in zip(names, zip(*batch, strict=True), strict=True):
            if column:
                parts[column].append(_encode_column(np.array(cells, dtype=object)))
    columns = {column: _concatenate(pieces) for column, pieces in parts.items()}
    return Table(name, columns, np.array(lines, dtype=np.int64), delimiter)


def _rows(name: str, text: str, header_line: int, delimiter: str, width: int, lines: list[int]) -> Iterator[list[str]]:
    """Yield each non-blank row as a list of exactly `width` cells.

    As a side effect, each row's line number is appended to the list `lines`. Short rows are padded with blank cells.
    Rows that are too wide, unclosed quotes and oversized cells raise errors.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    source = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    # To detect an unclosed quote, a newline and a NUL character are fed to the parser after the last line. A cell can
    # end with both characters only if its quote was still open.
    unclosed = "\n\0"
    reader = csv.reader(itertools.chain(source, ["\n", "\0"]), delimiter=delimiter, skipinitialspace=True)
    line = header_line + 1
    short_lines: list[int] = []
    wide_lines: list[int] = []
    embedded_row_lines: list[int] = []
    open_quote = 'a quote is not closed; add the closing quote, or write "" for a quote inside a cell.'
    too_long = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it, or close its quote."
    further_rows = "a quoted cell holds what look like further rows; if they are rows, remove the stray quote."
    try:
        for cells in reader:
            joined = "".join(cells)
            if joined.endswith(unclosed):
                raise AfbenchError(f"{name}, line {line}: {open_quote}")
            if len(joined) > MAX_CELL and max(map(len, cells)) > MAX_CELL:
                raise csv.Error
            if len(cells) > width and "".join(cells[width:]).strip():
                raise _too_wide_error(name, line, width, delimiter)
            if width > 2 and any(cell_line.count(delimiter) >= width - 1 for cell_line in joined.split("\n")[1:]):
                # A quoted cell that contains whole rows suggests a stray quote. The first such cell is reported
                # immediately, because it may explain an error later in the file.
                if not embedded_row_lines:
                    note(f"{name}, line {line}: {further_rows}")
                embedded_row_lines.append(line)
            if joined.strip() and joined != "\0":
                if len(cells) != width:
                    (short_lines if len(cells) < width else wide_lines).append(line)
                lines.append(line)
                yield cells if len(cells) == width else (cells + [""] * width)[:width]
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise AfbenchError(f"{name}, line {line}: {too_long}") from error
    # An extra blank cell at the end of every row is harmless. If only some rows have one, a stray delimiter has
    # probably moved their values into the wrong columns.
    if 0 < len(wide_lines) < len(lines):
        raise _too_wide_error(name, wide_lines[0], width, delimiter)
    if embedded_row_lines[1:]:
        note(f"{name}, line {first_few(embedded_row_lines[1:])}: {further_rows}")
    if short_lines:
        note(f"{name}, line {first_few(short_lines)}: fewer cells than the header; the missing cells are left blank.")


def _too_wide_error(name: str, line: int, width: int, delimiter: str) -> AfbenchError:
    """Build the error for a row that has more cells than the header."""
    advice = f"Quote any cell that holds {delimiter!r}, or add a heading for the extra column."
    return AfbenchError(f"{name}, line {line}: more cells than the header's {width}. {advice}")


def _encode_column(cells: np.ndarray) -> Cells:
    """Encode a column as a list of its distinct values, and an array with each row's position in that list.

    The array has the smallest integer type that fits.
    """
    codes, values = pd.factorize(cells)
    return Cells(codes.astype(np.min_scalar_type(-len(values) - 1)), values.tolist())


def _concatenate(pieces: Sequence[Cells]) -> Cells:
    """Join consecutive batches of one column, merging their lists of distinct values."""
    if len(pieces) == 1:
        return pieces[0]
    distinct = _encode_column(np.array([value for piece in pieces for value in piece.values], dtype=object))
    offsets = itertools.accumulate((len(piece.values) for piece in pieces), initial=0)
    codes = [distinct.codes[offset:][piece.codes] for offset, piece in zip(offsets, pieces, strict=False)]
    return Cells(np.concatenate(codes or [distinct.codes]), distinct.values)


def _tidy(table: Table, schema: Schema) -> Table:
    """Clean up a table's cells, and drop its blank rows and any rows that repeat the header.

    The header is repeated when several CSV files have been concatenated.
    """
    columns = {name: Cells(cells.codes, _cleaned(cells.values)) for name, cells in table.columns.items()}
    blank_cells = {name: [""] for name in columns if header_key(name) not in schema.lists}
    blank = _rows_with_values(blank_cells, columns, len(table))
    # `schema.recognise` is slow, so first select the cells that resemble their column's name.
    possible_headings = {
        name: [value for value in columns[name].values if value[-1:].isalpha() and name[:3] in value.lower()[:6]]
        for name in schema.required
    }
    headings = {
        name: [value for value in values if schema.recognise([value]) == [name]]
        for name, values in possible_headings.items()
    }
    repeated = _rows_with_values(headings, columns, len(table))
    if repeated.any():
        note(f"{table.place(repeated)}: the header is repeated; {plural(repeated.sum(), 'such row')} skipped.")
    cleaned = Table(table.name, columns, table.lines, table.delimiter)
    is_dropped = blank | repeated
    return cleaned.only(~is_dropped) if is_dropped.any() else cleaned


def _cleaned(values: list[str]) -> list[str]:
    """Strip whitespace from cell values, and remove spreadsheet escapes, such as the apostrophe in `'=A1`."""
    values = list(map(str.strip, values))
    joined = "".join(values)
    return list(map(unescape_formula, values)) if "'" in joined or '="' in joined else values


def _rows_with_values(
    wanted: Mapping[str, Collection[str]], columns: Mapping[str, Cells], row_count: int
) -> np.ndarray:
    """Return a mask of the rows that have an accepted value in every column of `wanted`.

    `wanted` maps each column name to its accepted values.
    """
    mask = np.ones(row_count, dtype=bool)
    for name, values in wanted.items():
        if set(values).isdisjoint(columns[name].values):
            return np.zeros(row_count, dtype=bool)
        mask &= columns[name].where(values.__contains__)
    return mask


def _list_as_text(cell: object) -> str:
    """Convert a DataFrame's cell to text. The items of a list, a set or an array are separated by commas."""
    return ",".join(map(str, cell)) if isinstance(cell, list | tuple | set | np.ndarray) else str(cell)


def _from_frame(frame: pd.DataFrame, schema: Schema) -> Table:
    """Convert a DataFrame to a table, so that it can be validated in the same way as a file.

    Rows get the line numbers that they would have in a CSV file, so the first row is line 2.
    """
    name = f"the {schema.kind} DataFrame"
    frame = frame.reset_index() if any(frame.index.names) and frame.index.names[0] not in frame else frame
    columns = {}
    for index, column in enumerate(_column_names(name, list(map(str, frame.columns)), schema)):
        if column:
            series = frame.iloc[:, index]
            if header_key(column) in schema.lists:
                series = series.astype(object).map(_list_as_text, na_action="ignore")
            codes, values = pd.factorize(series)
            cells = [str(value).strip() for value in values.tolist()]
            columns[column] = Cells(np.where(codes < 0, len(cells), codes), [*cells, ""])
    return Table(name, columns, np.arange(len(frame)) + 2)
