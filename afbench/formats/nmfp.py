"""Parse the results of `retrieval.py` in the neural-music-fp (NMFP) matcher.

NMFP splits audio into overlapping windows, which it calls segments, and measures lengths and positions in segments. For
each query, its results list every candidate that it tried. A candidate is a reference and a start position in that
reference. This module ranks the candidates by match score.
"""

import re
from typing import NamedTuple

import numpy as np

from afbench.common.errors import note
from afbench.common.segments import Segment
from afbench.formats.parsing import Found, ranked
from afbench.tables.reader import Schema, parse_table

SIGN = re.compile(r"(?i)\A([^\n]*\n){0,4}[^\n]*query.fp.path")
# NMFP's segments start this many seconds apart.
_HOP = 0.5
_NUMBERS = ("query_seq_len", "pred_start_segment", "score")
_RESULTS = Schema(
    "table of NMFP's results",
    ("query_fp_path", "pred_track_path", *_NUMBERS),
    (),
    {"pred_track_fname": "pred_track_path"},
)


class _Row(NamedTuple):
    """A row of NMFP's results. The query's length and the start position are counted in segments."""

    line: int
    query: str
    track: str
    query_length: float
    start_segment: float
    score: float


def read(name: str, text: str) -> list[Found]:
    """Return the ranked candidates in NMFP's results, in the order in which they appear in the file.

    NMFP can search for a query several times, cut to a different length each time. For each query, only the results for
    its greatest length are used.
    """
    table = parse_table(name, text, _RESULTS)
    columns = [table.lines.tolist(), table.ids("query_fp_path"), table.ids("pred_track_path")]
    for column in _NUMBERS:
        table.refuse(np.isnan(table.numbers(column)), f"{column} is empty; fix or delete the line.")
    columns += [table.numbers(column).tolist() for column in _NUMBERS]
    rows = [_Row(*cells) for cells in zip(*columns, strict=True)]
    longest = {row.query: row.query_length for row in sorted(rows, key=lambda row: row.query_length)}
    candidates = [
        (row.line, Segment(row.query, row.track, score=row.score, offset=row.start_segment * _HOP))
        for row in sorted(rows, key=lambda row: -row.score)
        if row.query_length == longest[row.query]
    ]
    if len(candidates) < len(rows):
        note(f"{name} has results for a query at several lengths; only those for the longest are used.")
    return sorted(ranked(candidates), key=lambda candidate: candidate[0])
