"""Parse the `_detail.csv` file that the pfann matcher writes.

Its columns are `query,answer,score,time`, where `answer` is the reference and `time` is the position in that reference.
A partial score follows for each segment of the query. The partial scores are ignored.
"""

import csv
import math
import re
from collections.abc import Iterator

from afbench.common.segments import Segment
from afbench.formats.parsing import FAILED, Found, lines, note_failures, unreadable

SIGN = re.compile(r'(?i)\A\s*"?query[" ]*(?P<separator>[,;\t])[" ]*answer\W+score\W+time\b')


def read(name: str, text: str) -> Iterator[Found]:
    """Yield each match in pfann's output with its line number, and report unreadable queries in a warning."""
    separator = header["separator"] if (header := SIGN.match(text)) else ","
    failures = []
    for number, line in lines(name, text, longest=None):
        if not line.strip(separator + " ") or SIGN.match(line):
            continue
        try:
            query, reference, score, time, *_ = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if reference == FAILED:
                failures.append((number, query))
            elif float(score) != -math.inf:  # If pfann has no candidate, it reports the last song with a score of -inf.
                yield number, Segment(query, reference, score=float(score), offset=float(time))
        except (ValueError, csv.Error):
            raise unreadable(name, number, line) from None
    note_failures(name, failures)
