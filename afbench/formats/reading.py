"""Read a matcher's output, in any supported format, into a DataFrame of matches.

This module detects the format, removes progress bars and log lines, and calls the format's parser. The result is
validated in the same way as a matches file, which is afbench's own CSV format.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, first_few, note, require_choice
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.notes import merge_similar_notes
from afbench.formats import FORMAT_NAMES, Form, format_named
from afbench.formats.parsing import NAME_THE_QUERIES, UNNAMED, Found
from afbench.formats.progress_and_logs import without_logs, without_preamble, without_progress
from afbench.tables.columns import IDS, RANK, SEGMENT
from afbench.tables.ids import respellings
from afbench.tables.reader import Schema, Source, is_header, parse_table
from afbench.tables.segments import MATCHES, matches_in, read_matches
from afbench.tables.table import Cells, Table
from afbench.tables.text import name_of, read_text

# The format is detected from this many characters at the start of a file.
_SIGN_WITHIN = 100_000
# These matchers may print matches inside log lines, so log lines must not be removed before parsing. The parsers of
# their formats skip the other log lines.
_SKIP_LOGS_THEMSELVES = ("audfprint", "olaf", "panako", "dejavu")
# The output for a single query does not need a query_id column.
_SINGLE_QUERY_MATCHES = replace(MATCHES, required=("reference_id",), optional=("query_id", *MATCHES.optional))


def read_output(
    source: Source,
    form: str | None = None,
    *,
    times: bool = True,
    references: Collection[str] = (),
    queries: Collection[str] = (),
    printed: bool = False,
) -> pd.DataFrame:
    """Read a matches file, a matcher's native output, or a folder of such files into a DataFrame of matches.

    Args:
        source: The file, folder or DataFrame to read.
        form: The name of the format. By default, it is detected automatically.
        times: Whether the times must be valid. If true, an invalid time raises an error. If false, an invalid time
            causes all the time columns to be dropped.
        references: Reference ids that are known to exist. Some matchers write a word such as `None` as the reference id
            when nothing matched, so such rows are normally dropped. If a real reference has that id, listing the id
            here keeps its rows.
        queries: Query ids that are known to exist. If the format does not identify the query, each file must be named
            after one of these ids.
        printed: Whether the text is a program's standard output, in which case log lines may appear among the rows.
    """
    if isinstance(source, pd.DataFrame):
        return read_matches(source, times=times, references=references)
    ids = {*references, *queries}

    def read_file(file: PathLike) -> pd.DataFrame:
        table = _read_rows(file, form, ids, printed=printed)
        if UNNAMED in table.columns["query_id"].values:
            table = _with_query(table, _query_from_file_name(table.name, queries), only=UNNAMED)
        return matches_in(table, times=times, references=references)

    if not os.path.isdir(source):
        return read_file(source)
    files = sorted(path for path in Path(source).iterdir() if path.is_file() and not path.name.startswith("."))
    with merge_similar_notes(map(name_of, files)):
        tables = list(map(read_file, files))
    return concatenate(tables, os.fspath(source))


def read_per_query_outputs(
    files: Mapping[str, Path], form: str | None, *, references: Collection[str] = (), printed: bool = False
) -> pd.DataFrame:
    """Read the output of a matcher that was run once for each query into a single DataFrame of matches.

    `files` maps each query id to its output file, so the rows do not need to identify the query. A file that is empty
    or has no results means that the query has no match. The other arguments are as in `read_output`.
    """
    ids = {*references, *files}
    tables = []
    with merge_similar_notes(map(name_of, files.values())):
        for query, file in files.items():
            table = _read_rows(file, form, ids, printed=printed, is_single_query=True)
            if "query_id" in table:
                _check_the_query(table, query, files, references)
            tables.append(matches_in(_with_query(table, query), references=references))
    name = os.fspath(next(iter(files.values())).parent) if files else "the output"
    return concatenate(tables or [matches_in(_as_table(name, []))], name)


def _read_rows(
    file: PathLike, form: str | None, ids: Collection[str], *, printed: bool, is_single_query: bool = False
) -> Table:
    """Parse one output file into a table whose values have not been validated yet.

    `ids` are the reference and query ids that are known to exist. `is_single_query` says that the file is the output
    for one query, so it may be empty or lack a `query_id` column.
    """
    name = name_of(file)
    text = without_progress(name, read_text(file))
    format_name = require_choice(form, get_args(Form), "format") if form else _detect_format(text)
    if format_name not in _SKIP_LOGS_THEMSELVES:
        text = without_logs(name, text, ids, printed=printed)
        format_name = form or _detect_format(text)
    if is_single_query and not text.strip():
        return _as_table(name, [])
    if format_name not in FORMAT_NAMES:
        schema = _SINGLE_QUERY_MATCHES if is_single_query else MATCHES
        if printed and (header_line := _header_line(text, schema)):
            text = without_preamble(name, text, header_line, ids)
        return parse_table(name, text, schema)
    results = list(format_named(format_name).read(name, text))
    if not results and not format_named(format_name).SIGN.search(_head(text)):
        raise AfbenchError(
            f"{name} does not look like the output of {format_name}; check the file, or choose another format with "
            "--from (for 'afbench convert') or with 'format' in the matcher file."
        )
    return _as_table(name, results)


def _header_line(text: str, schema: Schema) -> int | None:
    """Return the number of the first line that is a valid header for `schema`, or None if there is none."""
    lines = enumerate(text.split("\n"), 1)
    return next((number for number, line in lines if "reference" in line.lower() and is_header(line, schema)), None)


def _query_from_file_name(name: str, queries: Collection[str]) -> str:
    """Derive the query id from the output file's name, for a format that does not identify the query."""
    if name == "standard input":
        raise AfbenchError("This output does not name its query; save each query's output as QUERY_ID.txt.")
    query = id_of(re.sub(r"(?i)(\.(txt|log|out|json|csv|gz))+$", "", os.path.basename(name)))
    if queries and query not in queries and not respellings([query], queries, name):
        raise AfbenchError(f"{name} does not name its queries, and no query is called {query!r}. {NAME_THE_QUERIES}")
    return query


def _with_query(table: Table, query: str, only: str | None = None) -> Table:
    """Set the query id of every row to `query`. If `only` is set, change just the rows that have that query id."""
    cells = table.columns.get("query_id") or Cells(np.zeros(len(table), np.int8), [""])
    named = Cells(cells.codes, [query if only in (None, value) else value for value in cells.values])
    return replace(table, columns=table.columns | {"query_id": named})


def _check_the_query(table: Table, query: str, queries: Collection[str], references: Collection[str]) -> None:
    """Raise an error if the output for `query` names a different known query, or has its id columns swapped.

    An unknown name in the `query_id` column is accepted, because the matcher may have been run on a temporary copy of
    the query that has a different name.
    """
    cells = table.columns["query_id"]
    is_other_query = cells.where(lambda cell: query not in (cell, id_of(cell)) and id_of(cell) in queries)
    problem = f"but this is the output for {query!r}; make the matcher report only the query that it is given."
    table.refuse(is_other_query, problem, "query_id")
    is_swapped = cells.where(lambda cell: id_of(cell) != query and id_of(cell) in references)
    is_swapped &= table.columns["reference_id"].where(lambda cell: id_of(cell) == query)
    table.refuse(is_swapped, "which is a reference, while reference_id is the query; swap the two headers.", "query_id")


def _head(text: str) -> str:
    """Return the start of `text` with long lines truncated, so that format detection stays fast."""
    return "\n".join(line[:1000] for line in text.lstrip("\n")[:_SIGN_WITHIN].split("\n"))


def _detect_format(text: str) -> str:
    """Detect the format of a matcher's output and return its name. The default is `csv`."""
    head = _head(text)
    first_line = head.partition("\n")[0]
    if "query_id" in first_line and "reference_id" in first_line:
        return "csv"
    form = next((form for form in FORMAT_NAMES if format_named(form).SIGN.search(head)), "csv")
    # A title above a table's header can look like a line of the MIREX format.
    return "csv" if form == "mirex" and _header_line(head, MATCHES) else form


def _as_table(name: str, matches: Sequence[Found]) -> Table:
    """Convert parsed matches to a table of text, so that they can be validated like the rows of a matches file."""
    paths = defaultdict(set)
    rows = []
    for _, segment in matches:
        for axis, path in (("query", segment.query_id), ("reference", segment.reference_id)):
            paths[axis, id_of(path)].add(os.path.normpath(path.strip()))
        numbers = [
            *(segment.reference or (None, None)),
            *(segment.query or (None, None)),
            segment.score,
            segment.offset,
        ]
        cells = ["" if value is None else f"{value:.6f}" for value in numbers]
        cells[4] = "" if segment.score is None else repr(float(segment.score))  # Rounding could create ties.
        rows.append([id_of(segment.reference_id), id_of(segment.query_id), *cells, str(segment.candidate_rank)])
    if clashes := [" and ".join(sorted(spellings)) for spellings in paths.values() if len(spellings) > 1]:
        note(f"{name}: these paths have the same id, so they are scored as the same file: {first_few(clashes)}.")
    columns = {
        column: Cells(np.arange(len(rows)), [str(row[index]) for row in rows])
        for index, column in enumerate([*SEGMENT, "score", "offset", RANK])
    }
    return Table(name, columns, np.array([line for line, _ in matches], dtype=np.int64))


def concatenate(tables: Sequence[pd.DataFrame], name: str) -> pd.DataFrame:
    """Join DataFrames of matches that have the same columns. `name` is what messages will call the result."""
    if not tables:
        raise AfbenchError(f"There are no files in {name}; pass a file or folder that contains a matcher's output.")
    non_empty = [table for table in tables if len(table)] or tables[:1]
    # A table has no rank column if all its matches have rank 1. If another table has ranks, the column is added so that
    # the tables can be joined.
    if any(RANK in table for table in non_empty):
        non_empty = [table if RANK in table else table.assign(**{RANK: 1}) for table in non_empty]
    for table in non_empty:
        if list(table) != list(non_empty[0]):
            names = f"{non_empty[0].attrs['name']} and {table.attrs['name']}"
            raise AfbenchError(
                f"{names} do not have the same columns; give both files the same columns, or run the command on each "
                "file separately."
            )
    joined = pd.concat([table.astype(dict.fromkeys(IDS, object)) for table in non_empty], ignore_index=True)
    joined = read_matches(joined, references=set(joined["reference_id"]))
    joined.attrs["name"] = name
    return joined


def as_matches_file(matches: pd.DataFrame) -> pd.DataFrame:
    """Prepare matches to be written as a matches file, by replacing query and reference paths with ids."""
    return matches.assign(**{column: _as_ids(matches[column]) for column in IDS})


def _as_ids(names: pd.Series) -> list[str]:
    """Replace each path with its id, except where two different paths would get the same id."""
    paths = [name for name in names.cat.categories if id_of(name) not in (name, "")]
    id_counts = Counter(map(id_of, paths))
    if clashes := [path for path in paths if id_counts[id_of(path)] > 1]:
        note(f"These paths are not replaced by ids, because different paths would share an id: {first_few(clashes)}.")
    ids = {path: id_of(path) for path in paths if id_counts[id_of(path)] == 1}
    return [ids.get(name, name) for name in names]
