"""MIREX's audio fingerprinting task: on each line a query, then its candidates, best first, with tabs between."""

import re
from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.names import id_of
from afbench.common.segments import Segment
from afbench.formats.parsing import FAILED, Found, lines, note_failures, unreadable

SIGN = re.compile(r"\A\s*(?!(?i:query|reference)\W?(id)?\t)(?=[^\t\n]*([\d/]|\.\w{2,4}\t))[^\t\n]*\t")
_MEASURE = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


def read(name: str, text: str) -> Iterator[Found]:
    # The task's page shows bare numbers with spaces between. Other names may hold spaces, and so need tabs.
    has_spaces = "\t" not in text and all(re.search(r"\d", word) for word in text.split())
    failures = []
    for number, line in lines(name, text):
        cells = re.split(" +" if has_spaces else "\t", line.strip())
        query, *candidates = (cell.strip().strip('"') for cell in cells)
        if candidates and (line.startswith("\t") or not all(candidates)):
            raise unreadable(name, number, line)
        is_numbered = bool(candidates) and id_of(candidates[0]).isdigit()
        measures = (cell for cell in candidates[1:] if _MEASURE.fullmatch(cell) or (cell.isdigit() and not is_numbered))
        if measure := next(measures, None):
            raise AfbenchError(
                f"{name}, line {number}: {measure[:40]!r} looks like a score or a time, not a candidate; if this is a "
                "table, give it a header with query_id and reference_id."
            )
        if candidates == [FAILED]:
            failures.append((number, query))
            continue
        for rank, reference in enumerate(candidates, 1):
            yield number, Segment(query, reference, candidate_rank=rank)
    note_failures(name, failures)
