"""Read annotations (the ground truth) and matches (a matcher's results) into validated DataFrames.

In both kinds of table, a row is a segment: it says that a time range of a query contains a time range of a reference.
Ids are categorical strings, and times are in seconds. A table may omit the query times, the reference times, or both,
and the DataFrame then lacks those columns. It is invalid to fill in a time column for only some rows.

By default, an invalid time raises an error. A caller that does not need times can pass `times=False`. An invalid time
then causes all the time columns to be dropped instead.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import get_args

import numpy as np
import pandas as pd

from afbench.common.choices import Agreement
from afbench.common.errors import AfbenchError, note, plural, require_choice
from afbench.tables.columns import (
    ANNOTATION,
    IDS,
    QUERY_COLUMNS,
    QUERY_RANGE,
    RANK,
    REFERENCE_RANGE,
    TAGS,
    TEMPO_RANGE,
    TIMES,
    Column,
)
from afbench.tables.reader import MAX_ROWS, Schema, Source, read_table
from afbench.tables.table import Table, number_in
from afbench.tables.tag_column import most_common_tags, tags_in, without_tags

MAX_SECONDS = 10_000_000
# In the public BAF dataset of TV broadcasts, several people annotated each broadcast, and the `x_tag` column says how
# many of them agreed on a row. These are its values, from the most agreement to the least.
_AGREEMENTS: tuple[str, ...] = get_args(Agreement)
# Matchers write these values in place of a reference id when they find no match.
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
# These map the headings of the BAF dataset and of the PeakFP matcher to afbench's column names.
_BAF_NAMES = {
    "query": "query_id",
    "reference": "reference_id",
    "query_start": "query_begin",
    "ref_start": "reference_begin",
    "ref_end": "reference_end",
    "reference_start": "reference_begin",
}
_PEAKFP_NAMES = {f"{column}_time": column for column in TIMES} | {"confidence": "score"}
# afbench ignores columns that it does not know. If such a column's heading suggests a rank or a time, a warning is
# logged, because the user probably expects afbench to read the column.
_RANK_OR_TIME_HEADING = r"(?i)^\W*rank\W*$|time|start|begin|stop|(?<![a-z])end|end$|offset|onset|duration|position"
MATCHES = Schema(
    "table of matches", IDS, (*TIMES, "score", "offset", RANK), _BAF_NAMES | _PEAKFP_NAMES, noted=_RANK_OR_TIME_HEADING
)


def read_annotations(
    source: Source,
    columns: Sequence[Column] = (),
    *,
    times: bool = True,
    agreement: str | None = None,
    tags: bool = False,
) -> pd.DataFrame:
    """Read a table of annotations, with its ids, times and tempo.

    Args:
        source: A CSV file or a DataFrame.
        columns: Additional columns to read, which describe each chunk's distortions. A column that the file lacks is
            left out of the result, unless it is a standard column that `ANNOTATION` lists. A missing standard column is
            returned blank, and `source_columns` tells which columns the file really has.
        times: If true, an invalid time raises an error. If false, it causes all the time columns to be dropped.
        agreement: For the BAF dataset, how many annotators must agree on a row for it to be used: `unanimity` (the
            default), `majority` or `single`.
        tags: Whether to read the `tags` column, if the table has one.
    """
    query_columns = QUERY_COLUMNS if columns else ()
    wanted = {column.name: column for column in (Column("tempo"), *columns, *query_columns)}
    lists = (TAGS,) if tags else ()
    optional = (*TIMES, *wanted, "x_tag", "score", *lists)
    tagged_table = read_table(source, Schema("table of annotations", IDS, optional, _BAF_NAMES, lists=lists))
    # A tag such as `0,5` must not count as evidence of the table's decimal mark.
    table = without_tags(tagged_table)
    if "score" in table and "tempo" not in table:
        note(f"{table.name} has a score column, as matches do. Are the annotations and the matches swapped?")
    frame = _segments(table, times)
    frame.attrs["columns"] = frozenset(tagged_table.columns)
    if TAGS in tagged_table:
        frame[TAGS] = most_common_tags(tags_in(tagged_table), table.name)
    for name, column in wanted.items():
        if name in table or name in ANNOTATION:
            frame[name] = table.numbers(name, optional=True) if column.holds == "number" else table.keywords(name)
    tempo = frame["tempo"].to_numpy()
    slowest, fastest = TEMPO_RANGE
    problem = f"outside {slowest} to {fastest}; write a percentage, with 100 for no change."
    table.refuse((tempo < slowest) | (tempo > fastest), problem, "tempo")
    frame["tempo"] = frame["tempo"].fillna(100.0)
    if "x_tag" in table:
        return _filter_by_agreement(frame, table, agreement)
    if agreement:
        raise AfbenchError(
            f"{table.name} has no x_tag column, in which the BAF dataset records agreement; leave out --agreement."
        )
    return frame


def source_columns(annotations: pd.DataFrame) -> frozenset[str]:
    """Return the columns that `read_annotations` found in its source, without those that it filled in."""
    return frozenset(annotations.attrs.get("columns", annotations.columns))


def check_agreements(table: Table, column: str) -> None:
    """Raise an error unless every cell of `column` is one of the BAF dataset's degrees of annotator agreement."""
    is_unknown = table.columns[column].where(lambda tag: tag.lower() not in _AGREEMENTS)
    table.refuse(is_unknown, f"not one of {', '.join(_AGREEMENTS)}.", column)


def _filter_by_agreement(frame: pd.DataFrame, table: Table, chosen: str | None) -> pd.DataFrame:
    """Keep the annotations on which enough annotators agreed.

    `chosen` is the lowest accepted value of the `x_tag` column. By default, all the annotators must agree.
    """
    agreement = require_choice(chosen or _AGREEMENTS[0], _AGREEMENTS, "agreement")
    check_agreements(table, "x_tag")
    tags = table.columns["x_tag"]
    accepted = _AGREEMENTS[: _AGREEMENTS.index(agreement) + 1]
    kept = frame[tags.where(lambda tag: tag.lower() in accepted)]
    hint = "" if chosen else " (see --agreement)"
    note(f"{table.name}: using the {len(kept):,} of {len(frame):,} rows with {agreement} or better{hint}.")
    return kept.assign(**{column: kept[column].cat.remove_unused_categories() for column in IDS})


def read_matches(source: Source, *, times: bool = True, references: Collection[str] = ()) -> pd.DataFrame:
    """Read a table of matches from a CSV file or a DataFrame. The options are as in `matches_in`."""
    return matches_in(read_table(source, MATCHES), times=times, references=references)


def _without_no_match_rows(table: Table, references: Collection[str]) -> Table:
    """Drop the rows that only say that a query has no match.

    Some matchers write a row for every query, with a placeholder such as `None` where they found no reference.
    """
    cells = table.columns["reference_id"]
    is_no_match = cells.where(lambda cell: cell.lower() in NO_MATCH and cell not in references)
    if not is_no_match.any():
        return table
    is_no_match &= table.columns["query_id"].where(lambda cell: cell.lower() not in ("", "total", "totals", "sum"))
    # A row whose `reference_end` is positive is a real match, even if its reference id is blank or `NA`. Such a row is
    # kept. `NA` is then read as an ordinary id, and a blank id raises an error later.
    if "reference_end" in table:
        has_reference_time = table.columns["reference_end"].where(lambda cell: 0 < number_in(cell, time=True) < np.inf)
        is_no_match &= ~(has_reference_time & cells.where(lambda cell: cell in ("", "NA")))
    if is_no_match.any():
        placeholder = cells.values[cells.codes[is_no_match.argmax()]]
        note(
            f"{table.place(is_no_match)}: the reference {placeholder!r} is read "
            f"as no match, in {plural(is_no_match.sum(), 'row')}."
        )
    return table.only(~is_no_match)


def matches_in(table: Table, *, times: bool = True, references: Collection[str] = ()) -> pd.DataFrame:
    """Validate a parsed table of matches and convert it to a DataFrame.

    Three columns of the result are optional. `score` is included if the table has match scores. `offset`, which is the
    time in the reference at which the query starts, is included if the table has offsets but no reference times.
    `candidate_rank` is included if any match is a runner-up, which means that its rank is greater than 1.

    Args:
        table: The parsed rows.
        times: If true, an invalid time raises an error. If false, it causes all the time columns to be dropped.
        references: Reference ids that are known to exist. A row with a reference id such as `None` normally means that
            nothing matched, and is dropped. The row is kept if its id is listed here.
    """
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
    """Validate and return the candidate rank of each match. A blank cell means rank 1."""
    ranks = np.nan_to_num(table.numbers(RANK), nan=1)
    # If all ranks are 0, the matcher counts from 0 and reports only its top candidates.
    if not ranks.any():
        ranks += 1
    is_invalid = (ranks < 1) | (ranks > MAX_ROWS) | (ranks % 1 != 0)
    table.refuse(is_invalid, "which is not a valid rank; count each query's candidates from 1.", RANK)
    return ranks.astype(np.int64)


def is_top_ranked(matches: pd.DataFrame) -> np.ndarray:
    """Return, for each match, whether it is the matcher's answer and not a runner-up candidate."""
    return matches[RANK].to_numpy() == 1 if RANK in matches else np.ones(len(matches), bool)


def top_ranked_matches(matches: pd.DataFrame) -> pd.DataFrame:
    """Return only the top-ranked matches, without the runner-up candidates."""
    return matches[is_top_ranked(matches)] if RANK in matches else matches


def _segments(table: Table, times: bool) -> pd.DataFrame:
    """Build a DataFrame of the id and time columns, which annotations and matches have in common."""
    frame = pd.DataFrame({column: table.ids(column) for column in IDS})
    frame.attrs["name"] = table.name
    if len(frame) and any(frame[column].iloc[-1].lower() in ("total", "totals", "sum") for column in IDS):
        note(
            f"{table.name}, line {table.lines[-1]}: this looks like a totals row but is scored as data; "
            "if it holds totals, delete it."
        )
    try:
        for column, seconds in list(_times(table)):
            frame[column] = seconds
    except AfbenchError:
        if times:
            raise
    return frame


def _times(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    """Validate the reference and query time ranges, and yield each time column's name and values.

    A range whose two columns are entirely blank is skipped. Negative times are clipped to 0.
    """
    for begin, end in (REFERENCE_RANGE, QUERY_RANGE):
        if (begin in table) != (end in table):
            present, missing = (begin, end) if begin in table else (end, begin)
            raise AfbenchError(f"{table.name} has the column {present} but not {missing}; add it, or remove both.")
        begins, ends = table.numbers(begin, time=True), table.numbers(end, time=True)
        if len(table) and np.isnan(begins).all() and np.isnan(ends).all():
            continue
        for column, seconds in ((begin, begins), (end, ends)):
            advice = "Fill it in, or score with --level files."
            table.refuse(np.isnan(seconds), f"{column} is empty, though other times are given. {advice}")
            problem = f"beyond the limit of {MAX_SECONDS:,}; times are seconds from the start of the file."
            table.refuse(np.abs(seconds) > MAX_SECONDS, problem, column)
        table.refuse(
            ends < begins,
            f"which is before {begin}; write an end time instead of a duration, or swap the two columns.",
            end,
        )
        yield from ((begin, np.maximum(begins, 0)), (end, np.maximum(ends, 0)))
