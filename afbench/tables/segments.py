"""Annotations and matches as checked DataFrames.

Ids are categorical text and times are seconds. A range's two columns are there only if every row has them.
Faulty times are an error, unless the caller needs no `times`: then they are left out.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import get_args

import numpy as np
import pandas as pd

from afbench.common.choices import Agreement
from afbench.common.errors import AfbenchError, note, plural, require_choice
from afbench.tables.columns import ANNOTATION, IDS, QUERY_COLUMNS, QUERY_RANGE, RANK, REFERENCE_RANGE, TIMES, Column
from afbench.tables.reader import MAX_ROWS, Schema, Source, read_table
from afbench.tables.table import Table, number_in

MAX_SECONDS = 10_000_000
_TEMPO_RANGE = (5, 2_000)
_AGREEMENTS: tuple[str, ...] = get_args(Agreement)
NO_MATCH = {
    "",
    "none",
    "null",
    "nil",
    "nan",
    "na",
    "n/a",
    "<na>",
    "-",
    "-1",
    "-1.0",
    "no match",
    "no_match",
    "nomatch",
}
_BAF_NAMES = {
    "query": "query_id",
    "reference": "reference_id",
    "query_start": "query_begin",
    "ref_start": "reference_begin",
    "ref_end": "reference_end",
    "reference_start": "reference_begin",
}
_PEAKFP_NAMES = {f"{column}_time": column for column in TIMES} | {"confidence": "score"}
_MEANINGFUL = r"(?i)^\W*rank\W*$|time|start|begin|stop|(?<![a-z])end|end$|offset|onset|duration|position"
MATCHES = Schema(
    "table of matches", IDS, (*TIMES, "score", "offset", RANK), _BAF_NAMES | _PEAKFP_NAMES, noted=_MEANINGFUL
)


def read_annotations(
    source: Source, columns: Sequence[Column] = (), *, times: bool = True, agreement: str | None = None
) -> pd.DataFrame:
    """The ids, the times, the tempo, and those of the distortions' `columns` that the file or Pex's toolkit has.

    `agreement` is for BAF's files: rows on which fewer of its annotators agreed are left out.
    """
    wanted = {column.name: column for column in (Column("tempo"), *columns, *(QUERY_COLUMNS if columns else ()))}
    table = read_table(source, Schema("table of annotations", IDS, (*TIMES, *wanted, "x_tag", "score"), _BAF_NAMES))
    if "score" in table and "tempo" not in table:
        note(f"{table.name} has a score column, as matches do. Are the annotations and the matches swapped?")
    frame = _segments(table, times)
    for name, column in wanted.items():
        if name in table or name in ANNOTATION:
            frame[name] = table.numbers(name, optional=True) if column.holds == "number" else table.keywords(name)
    tempo, (slowest, fastest) = frame["tempo"].to_numpy(), _TEMPO_RANGE
    problem = f"outside {slowest} to {fastest}; write a percentage, with 100 for no change."
    table.refuse((tempo < slowest) | (tempo > fastest), problem, "tempo")
    frame["tempo"] = frame["tempo"].fillna(100.0)
    if "x_tag" in table:
        return _agreed(frame, table, agreement)
    if agreement:
        raise AfbenchError(f"{table.name} has no x_tag column, as BAF's annotations do; leave out --agreement.")
    return frame


def check_agreements(table: Table, column: str) -> None:
    """Stop unless each cell of `column` says how many of BAF's annotators agreed."""
    is_unknown = table.columns[column].where(lambda tag: tag.lower() not in _AGREEMENTS)
    table.refuse(is_unknown, f"not one of {', '.join(_AGREEMENTS)}.", column)


def _agreed(frame: pd.DataFrame, table: Table, chosen: str | None) -> pd.DataFrame:
    agreement = require_choice(chosen or _AGREEMENTS[0], _AGREEMENTS, "agreement")
    check_agreements(table, "x_tag")
    tags = table.columns["x_tag"]
    kept = frame[tags.where(lambda tag: tag.lower() in _AGREEMENTS[: _AGREEMENTS.index(agreement) + 1])]
    hint = "" if chosen else " (see --agreement)"
    note(f"{table.name}: using the {len(kept):,} of {len(frame):,} rows with {agreement} or better{hint}.")
    return kept.assign(**{column: kept[column].cat.remove_unused_categories() for column in IDS})


def read_matches(source: Source, *, times: bool = True, references: Collection[str] = ()) -> pd.DataFrame:
    return matches_in(read_table(source, MATCHES), times=times, references=references)


def _without_no_match_rows(table: Table, references: Collection[str]) -> Table:
    """Some matchers write a row for every query, with a word such as `None` where they found no reference."""
    cells = table.columns["reference_id"]
    says_none = cells.where(lambda cell: cell.lower() in NO_MATCH and cell not in references)
    if not says_none.any():
        return table
    says_none &= table.columns["query_id"].where(lambda cell: cell.lower() not in ("", "total", "totals", "sum"))
    if "reference_end" in table:  # a row with a place in a reference has lost its id, and is refused later
        has_a_place = table.columns["reference_end"].where(lambda cell: 0 < number_in(cell, time=True) < np.inf)
        says_none &= ~(has_a_place & cells.where(lambda cell: cell in ("", "NA")))
    if says_none.any():
        word = cells.values[cells.codes[says_none.argmax()]]
        note(
            f"{table.place(says_none)}: the reference {word!r} is read "
            f"as no match, in {plural(says_none.sum(), 'row')}."
        )
    return table.only(~says_none)


def matches_in(table: Table, *, times: bool = True, references: Collection[str] = ()) -> pd.DataFrame:
    """`references` are ids that are known to exist, and so never mean "no match"."""
    table = _without_no_match_rows(table, references)
    frame = _segments(table, times)
    scores = table.numbers("score")
    if not np.isnan(scores).all():
        table.refuse(np.isnan(scores), "score is empty, though other rows have one; fill it in or remove the column.")
    if "score" in table and not np.isnan(scores).any():
        frame["score"] = scores
    if "reference_begin" not in frame:
        try:
            offsets = table.numbers("offset", time=True, optional=True)
        except AfbenchError as error:
            note(f"{error} The offsets are left out.")
        else:
            if not np.isnan(offsets).all():
                frame["offset"] = offsets
    if RANK in table and ((ranks := _ranks(table)) > 1).any():
        frame[RANK] = ranks
    return frame


def _ranks(table: Table) -> np.ndarray:
    ranks = np.nan_to_num(table.numbers(RANK), nan=1)
    if not ranks.any():  # only first candidates, counted from 0
        ranks += 1
    is_no_rank = (ranks < 1) | (ranks > MAX_ROWS) | (ranks % 1 != 0)
    table.refuse(is_no_rank, "which is no rank; count each query's candidates from 1.", RANK)
    return ranks.astype(np.int64)


def claims_in(matches: pd.DataFrame) -> pd.DataFrame:
    """The matches without the candidates that are ranked behind another."""
    return matches[matches[RANK] == 1] if RANK in matches else matches


def _segments(table: Table, times: bool) -> pd.DataFrame:
    frame = pd.DataFrame({column: table.ids(column) for column in IDS})
    frame.attrs["name"] = table.name
    if len(frame) and any(frame[column].iloc[-1].lower() in ("total", "totals", "sum") for column in IDS):
        note(f"{table.name}, line {table.lines[-1]}: this looks like a totals row but is scored; delete it if it is.")
    try:
        for column, seconds in list(_times(table)):
            frame[column] = seconds
    except AfbenchError:
        if times:
            raise
    return frame


def _times(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    for begin, end in (REFERENCE_RANGE, QUERY_RANGE):
        if (begin in table) != (end in table):
            there, missing = (begin, end) if begin in table else (end, begin)
            raise AfbenchError(f"{table.name} has the column {there} but not {missing}; add it, or remove both.")
        begins, ends = table.numbers(begin, time=True), table.numbers(end, time=True)
        if len(table) and np.isnan(begins).all() and np.isnan(ends).all():
            continue
        for column, seconds in ((begin, begins), (end, ends)):
            cure = "Fill it in, or score with --level files."
            table.refuse(np.isnan(seconds), f"{column} is empty, though other times are given. {cure}")
            problem = f"beyond the limit of {MAX_SECONDS:,}; times are seconds from the start of the file."
            table.refuse(np.abs(seconds) > MAX_SECONDS, problem, column)
        table.refuse(ends < begins, f"which is before {begin}; give the end, not the length, or swap the two.", end)
        yield from ((begin, np.maximum(begins, 0)), (end, np.maximum(ends, 0)))
