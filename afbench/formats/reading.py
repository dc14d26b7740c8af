"""A matcher's output, in whatever format, as a table of matches."""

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
from afbench.formats.printed import without_logs, without_preamble, without_progress
from afbench.tables.columns import IDS, RANK, SEGMENT
from afbench.tables.ids import respellings
from afbench.tables.reader import Schema, Source, is_header, parse_table
from afbench.tables.segments import MATCHES, matches_in, read_matches
from afbench.tables.table import Cells, Table
from afbench.tables.text import name_of, read_text

_SIGN_WITHIN = 100_000
_SKIP_LOGS_THEMSELVES = ("audfprint", "olaf", "panako", "dejavu")  # whose results may even lie in log lines
_ONE_ANSWER = replace(MATCHES, required=("reference_id",), optional=("query_id", *MATCHES.optional))


def read_output(
    source: Source,
    form: str | None = None,
    *,
    times: bool = True,
    references: Collection[str] = (),
    queries: Collection[str] = (),
    printed: bool = False,
) -> pd.DataFrame:
    """A matches file, a matcher's own output, or a folder of either, as a table of matches.

    Args:
        source: What to read.
        form: Its format. By default it is recognised.
        times: Whether faulty times are an error. Otherwise they are left out.
        references: Ids that are known to exist, and so never mean "no match".
        queries: Ids that are known to exist. Where a format names no query, the file must be named after one of them.
        printed: The text was a program's standard output, so log lines may lie among the rows.
    """
    if isinstance(source, pd.DataFrame):
        return read_matches(source, times=times, references=references)
    ids = {*references, *queries}

    def read_file(file: PathLike) -> pd.DataFrame:
        table = _read_rows(file, form, ids, printed=printed)
        if UNNAMED in table.columns["query_id"].values:
            table = _with_query(table, _query_named_by(table.name, queries), only=UNNAMED)
        return matches_in(table, times=times, references=references)

    if not os.path.isdir(source):
        return read_file(source)
    files = sorted(path for path in Path(source).iterdir() if path.is_file() and not path.name.startswith("."))
    with merge_similar_notes(map(name_of, files)):
        tables = list(map(read_file, files))
    return concatenate(tables, os.fspath(source))


def read_answers(
    files: Mapping[str, Path], form: str | None, *, references: Collection[str] = (), printed: bool = False
) -> pd.DataFrame:
    """The output of a program that was run once for each query, as one table of matches.

    `files` holds each query's output by the query's id, so the rows need not name it. A file with no results, be it
    empty, means no match. The other arguments are those of `read_output`.
    """
    ids, tables = {*references, *files}, []
    with merge_similar_notes(map(name_of, files.values())):
        for query, file in files.items():
            table = _read_rows(file, form, ids, printed=printed, is_one_answer=True)
            if "query_id" in table:
                _check_the_query(table, query, files, references)
            tables.append(matches_in(_with_query(table, query), references=references))
    name = os.fspath(next(iter(files.values())).parent) if files else "the output"
    return concatenate(tables or [matches_in(_as_table(name, []))], name)


def _read_rows(
    file: PathLike, form: str | None, ids: Collection[str], *, printed: bool, is_one_answer: bool = False
) -> Table:
    """One file's results, not yet checked. `ids` are the references and queries that are known to exist."""
    name = name_of(file)
    text = without_progress(name, read_text(file))
    chosen = require_choice(form, get_args(Form), "format") if form else _recognise(text)
    if chosen not in _SKIP_LOGS_THEMSELVES:
        text = without_logs(name, text, ids, printed=printed)
        chosen = form or _recognise(text)
    if is_one_answer and not text.strip():
        return _as_table(name, [])
    if chosen not in FORMAT_NAMES:
        schema = _ONE_ANSWER if is_one_answer else MATCHES
        if printed and (header_line := _header_line(text, schema)):
            text = without_preamble(name, text, header_line, ids)
        return parse_table(name, text, schema)
    results = list(format_named(chosen).read(name, text))
    if not results and not format_named(chosen).SIGN.search(_head(text)):
        raise AfbenchError(f"{name} does not look like the output of {chosen}; check the file, or name its format.")
    return _as_table(name, results)


def _header_line(text: str, schema: Schema) -> int | None:
    lines = enumerate(text.split("\n"), 1)
    return next((number for number, line in lines if "reference" in line.lower() and is_header(line, schema)), None)


def _query_named_by(name: str, queries: Collection[str]) -> str:
    """For a format that does not say which query it answers, the output file's name does."""
    if name == "standard input":
        raise AfbenchError("This output does not name its query; save it as QUERY_ID.txt, one file for each query.")
    query = id_of(re.sub(r"(?i)(\.(txt|log|out|json|csv|gz))+$", "", os.path.basename(name)))
    if queries and query not in queries and not respellings([query], queries, name):
        raise AfbenchError(f"{name} does not name its queries, and no query is called {query!r}. {NAME_THE_QUERIES}")
    return query


def _with_query(table: Table, query: str, only: str | None = None) -> Table:
    """`table` with `query` as the query of all its rows, or of `only` those that now have that one."""
    cells = table.columns.get("query_id") or Cells(np.zeros(len(table), np.int8), [""])
    named = Cells(cells.codes, [query if only in (None, value) else value for value in cells.values])
    return replace(table, columns=table.columns | {"query_id": named})


def _check_the_query(table: Table, query: str, queries: Collection[str], references: Collection[str]) -> None:
    """A row of one query's answer may call it anything, such as the name of a temporary copy, but not another's id."""
    cells = table.columns["query_id"]
    is_another = cells.where(lambda cell: query not in (cell, id_of(cell)) and id_of(cell) in queries)
    problem = f"but this is the answer to {query!r}; make the matcher answer only the query that it is given."
    table.refuse(is_another, problem, "query_id")
    is_swapped = cells.where(lambda cell: id_of(cell) != query and id_of(cell) in references)
    is_swapped &= table.columns["reference_id"].where(lambda cell: id_of(cell) == query)
    table.refuse(is_swapped, "which is a reference, while reference_id is the query; swap the two headers.", "query_id")


def _head(text: str) -> str:
    return "\n".join(line[:1000] for line in text.lstrip("\n")[:_SIGN_WITHIN].split("\n"))


def _recognise(text: str) -> str:
    head = _head(text)
    if "query_id" in (first := head.partition("\n")[0]) and "reference_id" in first:
        return "csv"
    form = next((form for form in FORMAT_NAMES if format_named(form).SIGN.search(head)), "csv")
    return "csv" if form == "mirex" and _header_line(head, MATCHES) else form  # a title can look like MIREX's line


def _as_table(name: str, found: Sequence[Found]) -> Table:
    """Segments go through the same checks as the rows of a matches file."""
    paths = defaultdict(set)
    rows = []
    for _, segment in found:
        for axis, path in (("query", segment.query_id), ("reference", segment.reference_id)):
            paths[axis, id_of(path)].add(os.path.normpath(path.strip()))
        numbers = [
            *(segment.reference or (None, None)),
            *(segment.query or (None, None)),
            segment.score,
            segment.offset,
        ]
        cells = ["" if value is None else f"{value:.6f}" for value in numbers]
        cells[4] = "" if segment.score is None else repr(float(segment.score))  # Rounding could make a tie.
        rows.append([id_of(segment.reference_id), id_of(segment.query_id), *cells, str(segment.candidate_rank)])
    if twins := [" and ".join(sorted(same)) for same in paths.values() if len(same) > 1]:
        note(f"{name}: different paths have one id and are scored as one: {first_few(twins)}.")
    columns = {
        column: Cells(np.arange(len(rows)), [str(row[at]) for row in rows])
        for at, column in enumerate([*SEGMENT, "score", "offset", RANK])
    }
    return Table(name, columns, np.array([line for line, _ in found], dtype=np.int64))


def concatenate(tables: Sequence[pd.DataFrame], name: str) -> pd.DataFrame:
    if not tables:
        raise AfbenchError(f"{name} holds no files; name a matcher's output.")
    filled = [table for table in tables if len(table)] or tables[:1]
    if any(RANK in table for table in filled):  # a file with one candidate has no such column
        filled = [table if RANK in table else table.assign(**{RANK: 1}) for table in filled]
    for table in filled:
        if list(table) != list(filled[0]):
            names = f"{filled[0].attrs['name']} and {table.attrs['name']}"
            raise AfbenchError(f"{names} do not have the same columns; take them one at a time.")
    joined = pd.concat([table.astype(dict.fromkeys(IDS, object)) for table in filled], ignore_index=True)
    joined = read_matches(joined, references=set(joined["reference_id"]))
    joined.attrs["name"] = name
    return joined


def as_matches_file(matches: pd.DataFrame) -> pd.DataFrame:
    """With ids in place of paths."""
    return matches.assign(**{column: _as_ids(matches[column]) for column in IDS})


def _as_ids(names: pd.Series) -> list[str]:
    """Paths become ids, unless two would become one."""
    paths = [name for name in names.cat.categories if id_of(name) not in (name, "")]
    uses = Counter(map(id_of, paths))
    if twins := [path for path in paths if uses[id_of(path)] > 1]:
        note(f"Left as written, because they would share an id: {first_few(twins)}.")
    ids = {path: id_of(path) for path in paths if uses[id_of(path)] == 1}
    return [ids.get(name, name) for name in names]
