"""The results of neural-music-fp's `retrieval.py`: for each query, every place that it tried, ranked by score."""

import re

import numpy as np

from afbench.common.errors import note
from afbench.common.segments import Segment
from afbench.formats.parsing import Found, ranked
from afbench.tables.reader import Schema, parse_table

SIGN = re.compile(r"(?i)\A([^\n]*\n){0,4}[^\n]*query.fp.path")
_HOP = 0.5  # seconds from one of its segments to the next
_NUMBERS = ("query_seq_len", "pred_start_segment", "score")
_RESULTS = Schema(
    "table of NMFP's results",
    ("query_fp_path", "pred_track_path", *_NUMBERS),
    (),
    {"pred_track_fname": "pred_track_path"},
)


def read(name: str, text: str) -> list[Found]:
    table = parse_table(name, text, _RESULTS)
    columns = [table.lines.tolist(), table.ids("query_fp_path"), table.ids("pred_track_path")]
    for column in _NUMBERS:
        table.refuse(np.isnan(table.numbers(column)), f"{column} is empty; mend or delete the line.")
    rows = list(zip(*columns, *(table.numbers(column).tolist() for column in _NUMBERS), strict=True))
    longest = {query: length for _, query, _, length, _, _ in sorted(rows, key=lambda row: row[3])}
    found = [
        (line, Segment(query, track, score=score, offset=start * _HOP))
        for line, query, track, length, start, score in sorted(rows, key=lambda row: -row[5])
        if length == longest[query]
    ]
    if len(found) < len(rows):
        note(f"{name} answers a query at several lengths; only the answer to the longest is kept.")
    return sorted(ranked(found), key=lambda one: one[0])
