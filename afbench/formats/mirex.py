"""Parse the result format of the MIREX audio fingerprinting task.

Each line contains a query followed by its candidate references, best first, separated by tabs.
"""

import re
from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.names import id_of
from afbench.common.segments import Segment
from afbench.formats.parsing import FAILED, Found, lines, note_failures, unreadable

SIGN = re.compile(r"\A\s*(?!(?i:query|reference)\W?(id)?\t)(?=[^\t\n]*([\d/]|\.\w{2,4}\t))[^\t\n]*\t")
_DECIMAL_NUMBER = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


def read(name: str, text: str) -> Iterator[Found]:
    """Yield each candidate in a MIREX result file, with its line number and its rank."""
    # The example on the task's web page has numeric ids separated by spaces. Other ids may themselves contain spaces,
    # so spaces are accepted as separators only if there are no tabs and every word contains a digit.
    is_space_separated = "\t" not in text and all(re.search(r"\d", word) for word in text.split())
    failures = []
    for number, line in lines(name, text):
        cells = re.split(" +" if is_space_separated else "\t", line.strip())
        query, *candidates = (cell.strip().strip('"') for cell in cells)
        if candidates and (line.startswith("\t") or not all(candidates)):
            raise unreadable(name, number, line)
        # A table of matches without a header can be mistaken for this format. Such a table has scores or times after
        # the first reference. A decimal number there is therefore an error. An integer there is also an error, unless
        # the first reference's id is an integer too.
        has_numeric_ids = bool(candidates) and id_of(candidates[0]).isdigit()
        numbers = (
            cell
            for cell in candidates[1:]
            if _DECIMAL_NUMBER.fullmatch(cell) or (cell.isdigit() and not has_numeric_ids)
        )
        if suspect := next(numbers, None):
            raise AfbenchError(
                f"{name}, line {number}: {suspect[:40]!r} looks like a score or a time, not a candidate; if this is a "
                "table, give it a header with query_id and reference_id."
            )
        if candidates == [FAILED]:
            failures.append((number, query))
            continue
        for rank, reference in enumerate(candidates, 1):
            yield number, Segment(query, reference, candidate_rank=rank)
    note_failures(name, failures)
