"""pfann's `_detail.csv`: `query,answer,score,time`, and then as many part scores as the query has segments."""

import csv
import math
import re
from collections.abc import Iterator

from afbench.common.segments import Segment
from afbench.formats.parsing import FAILED, Found, lines, note_failures, unreadable

SIGN = re.compile(r'(?i)\A\s*"?query[" ]*(?P<separator>[,;\t])[" ]*answer\W+score\W+time\b')


def read(name: str, text: str) -> Iterator[Found]:
    separator = header["separator"] if (header := SIGN.match(text)) else ","
    failures = []
    for number, line in lines(name, text, longest=None):
        if not line.strip(separator + " ") or SIGN.match(line):
            continue
        try:
            query, answer, score, time, *_ = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if answer == FAILED:
                failures.append((number, query))
            elif float(score) != -math.inf:  # with no candidate at all, it names the last song and gives this score
                yield number, Segment(query, answer, score=float(score), offset=float(time))
        except (ValueError, csv.Error):
            raise unreadable(name, number, line) from None
    note_failures(name, failures)
