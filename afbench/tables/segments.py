"""Annotations and matches as checked DataFrames.

Ids are categorical text and times are seconds. Annotations always have the toolkit's columns that tags need.
 A range's two columns are there only if every row has them.
Faulty times are an error, unless the caller needs no `times`: then they are left out.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, note, one_of
from afbench.tables.columns import ANNOTATION, IDS, QUERY_RANGE, REFERENCE_RANGE, TIMES
from afbench.tables.reader import Schema, Source, read_table
from afbench.tables.table import Table

MAX_SECONDS = 10_000_000
_TEMPO_RANGE = (5, 2_000)
_NUMBERS = (
    *("tempo", "pitch", "echo_delay", "high_pass", "low_pass", "reverb", "noise_snr"),
    *("resampled", "eq_hertz", "speech_snr", "codec_kbps", "compression", "clipping", "dropouts"),
)
_WORDS = ("noise_type", "noise_color", "merge_prev", "merge_next", "room", "codec", "ladspa", "sweep")
_AGREEMENTS = ("unanimity", "majority", "single")
_BAF_NAMES = {
    "query": "query_id",
    "reference": "reference_id",
    "query_start": "query_begin",
    "ref_start": "reference_begin",
    "ref_end": "reference_end",
    "reference_start": "reference_begin",
}
ANNOTATIONS = Schema("table of annotations", IDS, (*TIMES, *_NUMBERS, *_WORDS, "x_tag", "score"), _BAF_NAMES)
MATCHES = Schema("table of matches", IDS, (*TIMES, "score"), _BAF_NAMES)


def read_annotations(source: Source, *, times: bool = True, agreement: str | None = None) -> pd.DataFrame:
    """`agreement` is for BAF's files: rows on which fewer of its annotators agreed are left out."""
    table = read_table(source, ANNOTATIONS)
    if "score" in table and "tempo" not in table:
        note(f"{table.name} has a score column, as matches do. Are the annotations and the matches swapped?")
    frame = _segments(table, times)
    for column in (*_NUMBERS, *_WORDS):
        if column in table or column in ANNOTATION:
            frame[column] = table.numbers(column, optional=True) if column in _NUMBERS else table.keywords(column)
    tempo, (slowest, fastest) = frame["tempo"].to_numpy(), _TEMPO_RANGE
    problem = f"outside {slowest} to {fastest}; write a percentage, with 100 for no change."
    table.refuse((tempo < slowest) | (tempo > fastest), problem, "tempo")
    frame["tempo"] = frame["tempo"].fillna(100.0)
    if "x_tag" in table:
        return _agreed(frame, table, one_of(agreement or _AGREEMENTS[0], _AGREEMENTS, "agreement"))
    if agreement:
        raise AfbenchError(f"{table.name} has no x_tag column, as BAF's annotations do; leave out --agreement.")
    return frame


def _agreed(frame: pd.DataFrame, table: Table, agreement: str) -> pd.DataFrame:
    tags = table.columns["x_tag"]
    table.refuse(
        tags.where(lambda tag: tag.lower() not in _AGREEMENTS), f"not one of {', '.join(_AGREEMENTS)}.", "x_tag"
    )
    kept = frame[tags.where(lambda tag: tag.lower() in _AGREEMENTS[: _AGREEMENTS.index(agreement) + 1])]
    note(f"{table.name}: using the {len(kept):,} of {len(frame):,} rows with {agreement} or better (see --agreement).")
    return kept.assign(**{column: kept[column].cat.remove_unused_categories() for column in IDS})


def read_matches(source: Source, *, times: bool = True) -> pd.DataFrame:
    return matches_in(read_table(source, MATCHES), times=times)


def matches_in(table: Table, *, times: bool = True) -> pd.DataFrame:
    frame = _segments(table, times)
    scores = table.numbers("score")
    if not np.isnan(scores).all():
        table.refuse(np.isnan(scores), "score is empty, though other rows have one; fill it in or remove the column.")
    if "score" in table and not np.isnan(scores).any():
        frame["score"] = scores
    return frame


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
