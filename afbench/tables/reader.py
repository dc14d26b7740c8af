"""The one CSV reader: finds the header and the delimiter, and splits the rows into a `Table`."""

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
MAX_CELL = 1_000_000
MAX_COLUMNS = 1_000
HEADER_WITHIN = 100  # lines that are not empty
DELIMITERS = ",;\t|"
DECLARED_DELIMITER = re.compile(r'"?sep=([^"\w])"?[,;\t ]*', re.IGNORECASE)  # a spreadsheet's first line
_EMPTY_LINES = re.compile(r"\n+")
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Schema:
    """The columns that a kind of table has."""

    kind: str
    required: Sequence[str]
    optional: Sequence[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    keep_others: bool = False
    noted: str | None = None  # a pattern for other columns that are never left out in silence

    def recognise(self, header: Iterable[str]) -> list[str]:
        """Our name for each header cell, whatever its case and punctuation; blank for a column to leave out."""
        known = {header_key(name): name for name in (*self.required, *self.optional)}
        cells = [cell.strip() for cell in header]
        names = [known.get(header_key(cell), "") for cell in cells]
        aliases = {header_key(alias): name for alias, name in self.aliases.items() if name not in names}
        return [
            name or aliases.get(header_key(cell)) or (unescape_formula(cell) if self.keep_others else "")
            for name, cell in zip(names, cells, strict=True)
        ]


def header_key(cell: str) -> str:
    """The same for headings that differ only in case, punctuation, or a unit of seconds in brackets."""
    return re.sub(r"\((s|sec|seconds)\)|[\W_]", "", cell[:200].casefold())


def read_table(source: Source, schema: Schema) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, schema)
    return parse_table(name_of(source), read_text(source), schema)


def parse_table(name: str, text: str, schema: Schema) -> Table:
    if not text or text.isspace():
        columns = ",".join(schema.required)
        raise AfbenchError(f"{name} is empty. Even a {schema.kind} with no rows needs its header, {columns}.")
    line, delimiter, header, text = _find_header(name, text, schema)
    names = _column_names(f"{name}, line {line}", header, schema)
    if text.count("\n") > MAX_ROWS:
        raise AfbenchError(f"{name} has more than the limit of {MAX_ROWS:,} rows; split it.")
    table = _split_plain(name, text, line, delimiter, names) or _split_any(name, text, line, delimiter, names)
    return _tidy(table, schema)


def _find_header(name: str, text: str, schema: Schema) -> tuple[int, str, list[str], str]:
    """The header's line number, delimiter and cells, and the text below it."""
    delimiters, at, number = DELIMITERS, 0, 0
    nearest: tuple[int, int, list[str]] = (-1, 1, [])
    for _ in range(HEADER_WITHIN):
        empty_lines = len(empty[0]) if (empty := _EMPTY_LINES.match(text, at)) else 0
        at, number = at + empty_lines, number + empty_lines + 1
        end = text.find("\n", at) + 1 or len(text)
        line, at = text[at:end].rstrip("\n")[: csv.field_size_limit()], end
        if declared := DECLARED_DELIMITER.fullmatch(line):
            delimiters = declared[1] + delimiters
            continue
        for delimiter in delimiters:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])[: MAX_COLUMNS + 1]
            found = len(set(schema.required) & set(schema.recognise(cells)))
            if found == len(schema.required):
                return number, delimiter, cells, text[at:]
            if found > nearest[0] and line.strip():
                nearest = found, number, cells
    raise _missing(f"{name}, line {nearest[1]}", nearest[2], schema)


def is_header(line: str, schema: Schema) -> bool:
    """Whether `line` names all the columns that a kind of table needs."""
    line = line[: csv.field_size_limit()]
    splits = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for delimiter in DELIMITERS)
    return any(set(schema.required) <= set(schema.recognise(cells[:MAX_COLUMNS])) for cells in splits)


def _missing(place: str, header: Sequence[str], schema: Schema) -> AfbenchError:
    lacking = [name for name in schema.required if name not in schema.recognise(header)]
    return AfbenchError(
        f"{place}: no column {' or '.join(lacking)} among "
        f"{first_few([repr(cell[:40]) for cell in header], 6) or 'none'}; "
        f"a {schema.kind} needs a header with {', '.join(schema.required)}."
    )


def _column_names(place: str, header: Sequence[str], schema: Schema) -> list[str]:
    if len(header) > MAX_COLUMNS:
        raise AfbenchError(f"{place}: more than the limit of {MAX_COLUMNS:,} columns; remove those not needed.")
    names = schema.recognise(header)
    if not set(schema.required) <= set(names):
        raise _missing(place, header, schema)
    absent = [name for name in schema.optional if name not in names]
    unused = []
    for cell, name in zip(header, names, strict=True):
        if name and names.count(name) > 1:
            raise AfbenchError(f"{place}: two columns are called {name}; remove or rename one.")
        if not name and (close := difflib.get_close_matches(cell.strip().lower()[:60], absent, 1, 0.87)):
            note(f"{place}: the column {cell!r} is not used. If it is {close[0]}, rename it.")
        elif not name and schema.noted and re.search(schema.noted, cell[:200]):
            unused.append(repr(cell[:40]))
    if unused:
        note(f"{place}: not using {first_few(unused, 6)}. The columns that are read are {', '.join(schema.optional)}.")
    return names


def _split_plain(name: str, text: str, header_line: int, delimiter: str, names: list[str]) -> Table | None:
    """Split at C speed, if the text has no quotes and every line has every cell."""
    if '"' in text or not text or not delimiter.isascii():
        return None
    data = text.encode()
    raw = np.frombuffer(data, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(raw[:-1] == ord("\n")) + 1])
    if np.diff(starts, append=len(raw)).max() > MAX_CELL:
        return None
    kept = {at: column for at, column in enumerate(names) if column}
    parts: dict[str, list[Cells]] = {column: [] for column in kept.values()}
    for first in range(0, len(starts), _ROWS_AT_ONCE):
        lines = starts[first : first + _ROWS_AT_ONCE]
        begin, end = lines[0], starts[first + len(lines)] if first + len(lines) < len(starts) else len(raw)
        delimiters = np.flatnonzero(raw[begin:end] == ord(delimiter)) + begin
        expected = np.arange(len(lines) + 1) * (len(names) - 1)
        if not np.array_equal(np.searchsorted(delimiters, np.append(lines, end)), expected):
            return None
        frame = pd.read_csv(
            io.BytesIO(data[begin:end]),
            sep=delimiter,
            header=None,
            usecols=list(kept),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            low_memory=False,
        )
        for at, column in kept.items():
            parts[column].append(_column(frame[at].to_numpy()))
    columns = {column: _concatenate(pieces) for column, pieces in parts.items()}
    return Table(name, columns, np.arange(len(starts)) + header_line + 1, delimiter)


def _split_any(name: str, text: str, header_line: int, delimiter: str, names: list[str]) -> Table:
    lines: list[int] = []
    rows = _rows(name, text, header_line, delimiter, len(names), lines)
    parts: dict[str, list[Cells]] = {column: [] for column in names if column}
    while batch := list(itertools.islice(rows, 2_000)):
        for column, cells in zip(names, zip(*batch, strict=True), strict=True):
            if column:
                parts[column].append(_column(np.array(cells, dtype=object)))
    columns = {column: _concatenate(pieces) for column, pieces in parts.items()}
    return Table(name, columns, np.array(lines, dtype=np.int64), delimiter)


def _rows(name: str, text: str, header_line: int, delimiter: str, width: int, lines: list[int]) -> Iterator[list[str]]:
    """Rows of exactly `width` cells; the line on which each begins is appended to `lines`."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    source = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    unclosed = "\n\0"  # read after the last line: it ends up inside a cell only if a quote is still open
    reader = csv.reader(itertools.chain(source, ["\n", "\0"]), delimiter=delimiter, skipinitialspace=True)
    line, short, wide, swallowing = header_line + 1, list[int](), list[int](), list[int]()
    open_quote = "a quote is not closed; close it, or double a quote that is part of the text."
    too_long = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it, or close its quote."
    further_rows = "a quoted cell holds what look like further rows, which are not read as such."
    try:
        for cells in reader:
            joined = "".join(cells)
            if joined.endswith(unclosed):
                raise AfbenchError(f"{name}, line {line}: {open_quote}")
            if len(joined) > MAX_CELL and max(map(len, cells)) > MAX_CELL:
                raise csv.Error
            if len(cells) > width and "".join(cells[width:]).strip():
                raise _too_wide(name, line, width, delimiter)
            if width > 2 and any(inner.count(delimiter) >= width - 1 for inner in joined.split("\n")[1:]):
                if not swallowing:  # at once, as it may explain an error further down
                    note(f"{name}, line {line}: {further_rows}")
                swallowing.append(line)
            if joined.strip() and joined != "\0":
                if len(cells) != width:
                    (short if len(cells) < width else wide).append(line)
                lines.append(line)
                yield cells if len(cells) == width else (cells + [""] * width)[:width]
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise AfbenchError(f"{name}, line {line}: {too_long}") from error
    if 0 < len(wide) < len(lines):  # a blank extra cell in every row is harmless; in some, cells have moved
        raise _too_wide(name, wide[0], width, delimiter)
    if swallowing[1:]:
        note(f"{name}, line {first_few(swallowing[1:])}: {further_rows}")
    if short:
        note(f"{name}, line {first_few(short)}: fewer cells than the header; the last ones are read as blank.")


def _too_wide(name: str, line: int, width: int, delimiter: str) -> AfbenchError:
    cure = f"Quote any cell that holds {delimiter!r}, or name the extra column."
    return AfbenchError(f"{name}, line {line}: more cells than the header's {width}. {cure}")


def _column(cells: np.ndarray) -> Cells:
    codes, values = pd.factorize(cells)
    return Cells(codes.astype(np.min_scalar_type(-len(values) - 1)), values.tolist())


def _concatenate(pieces: Sequence[Cells]) -> Cells:
    if len(pieces) == 1:
        return pieces[0]
    distinct = _column(np.array([value for piece in pieces for value in piece.values], dtype=object))
    offsets = itertools.accumulate((len(piece.values) for piece in pieces), initial=0)
    codes = [distinct.codes[offset:][piece.codes] for offset, piece in zip(offsets, pieces, strict=False)]
    return Cells(np.concatenate(codes or [distinct.codes]), distinct.values)


def _tidy(table: Table, schema: Schema) -> Table:
    """Trim and unguard cells; drop blank rows, and the headers of files that were joined end to end."""
    columns = {name: Cells(cells.codes, _cleaned(cells.values)) for name, cells in table.columns.items()}
    blank = _rows_of({name: [""] for name in columns}, columns, len(table))
    spellings = {
        name: [value for value in columns[name].values if value[-1:].isalpha() and name[:3] in value.lower()[:6]]
        for name in schema.required
    }
    titles = {
        name: [value for value in values if schema.recognise([value]) == [name]] for name, values in spellings.items()
    }
    repeated = _rows_of(titles, columns, len(table))
    if repeated.any():
        note(f"{table.place(repeated)}: the header again; {plural(repeated.sum(), 'such row')} passed over.")
    cleaned, is_dropped = Table(table.name, columns, table.lines, table.delimiter), blank | repeated
    return cleaned.only(~is_dropped) if is_dropped.any() else cleaned


def _cleaned(values: list[str]) -> list[str]:
    values = list(map(str.strip, values))
    joined = "".join(values)
    return list(map(unescape_formula, values)) if "'" in joined or '="' in joined else values


def _rows_of(wanted: Mapping[str, Collection[str]], columns: Mapping[str, Cells], rows: int) -> np.ndarray:
    """Rows whose cell in each of the named columns is one of those wanted there."""
    found = np.ones(rows, dtype=bool)
    for name, values in wanted.items():
        if set(values).isdisjoint(columns[name].values):
            return np.zeros(rows, dtype=bool)
        found &= columns[name].where(values.__contains__)
    return found


def _from_frame(frame: pd.DataFrame, schema: Schema) -> Table:
    """A DataFrame goes through the same checks as a file. Its rows are numbered as in its CSV."""
    name = f"the {schema.kind} DataFrame"
    frame = frame.reset_index() if any(frame.index.names) and frame.index.names[0] not in frame else frame
    columns = {}
    for at, column in enumerate(_column_names(name, list(map(str, frame.columns)), schema)):
        if column:
            codes, values = pd.factorize(frame.iloc[:, at])
            cells = [str(value).strip() for value in values.tolist()]
            columns[column] = Cells(np.where(codes < 0, len(cells), codes), [*cells, ""])
    return Table(name, columns, np.arange(len(frame)) + 2)
