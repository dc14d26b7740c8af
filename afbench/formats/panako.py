"""Parse the output of the Panako matcher. A row has 13 columns in Panako 2, and 9 columns in Panako 1.x.

`panako monitor` splits a query into windows, and appends each window's time range to the query's path.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import Found, lines, unreadable

# Java uses the decimal mark of the current locale, which may be a comma.
_NUMBER = r" *(-?\d+(?:[.,]\d+)?) *"
_FACTORS = r" *[^;%]+% *; *[^;%]+% *"
_QUERY_SIGN = rf"Query start \(s\) *;|;{_FACTORS}(;[^;\n]*)?$"
# This matches the lines printed by Panako's `store`, `delete` and `metadata` commands. They appear among the results
# when the whole output of a script is saved to one file.
_INDEXING_LINE = re.compile(
    r"(?i:^ *(?:(?:index *; *(?:length *; *)?)?audiofile *; *audio duration *;.*"
    r"|\d+ *[;/] *\d+ *;.+; *(?:\d\d:\d\d:\d\d *; *[\d.,]+ ?[a-z]+ *;[^;\n]*|(?:deletion )?skipped: [a-z ]+[; 0]*)"
    r"|-?\d+ *;.+\(s\) *; *\d+ \(#\) *;[^;\n]+\(#/s\) *)$)"
)
SIGN = re.compile(rf"(?m){_QUERY_SIGN}|{_INDEXING_LINE.pattern}")
_VERSION_2_ROW = re.compile(
    rf" *\d+ *; *\d+ *;(.+?);{_NUMBER};{_NUMBER};(.+);[^;]*;{_NUMBER};{_NUMBER};{_NUMBER};{_FACTORS};[^;]*"
)
_VERSION_1_ROW = re.compile(rf"(.+?);{_NUMBER};{_NUMBER};[^;]*;(.+);{_NUMBER};{_NUMBER};{_FACTORS}")
_MONITORED = re.compile(r"(.+\.\w{2,4})-(\d+(?:[.,]\d+)?)_(\d+(?:[.,]\d+)?) *")
# In `_is_relative_to_file`, a match's end time may exceed the window's length by up to this many seconds, and still be
# read as a time from the start of the window.
_SLACK = 0.5


def read(name: str, text: str) -> list[Found]:
    """Return each match in Panako's output with its line number, with query times measured from the query's start."""
    rows = list(_rows(name, text))
    if any(segment.reference is None for _, segment, _ in rows):
        note(f"{name}: Panako 1.x does not say where a match ends in the reference, so only query times are kept.")
    cached_queries = {
        segment.query_id for _, segment, window in rows if window and _is_relative_to_file(segment, window)
    }
    matches = []
    for number, segment, window in rows:
        if window and segment.query and segment.query_id not in cached_queries:
            segment = replace(segment, query=segment.query.shifted(window.begin))
        matches.append((number, segment))
    return matches


def _is_relative_to_file(segment: Segment, window: TimeRange) -> bool:
    """Check whether a match's query times are measured from the start of the query file instead of the window.

    `panako monitor` normally measures times from the start of the window. If Panako used cached fingerprints for the
    query, the times are measured from the start of the file instead. An end time that is greater than the window's
    length reveals this case.
    """
    return segment.query is not None and window.begin > 0 and segment.query.end > window.length + _SLACK


def _rows(name: str, text: str) -> Iterator[tuple[int, Segment, TimeRange | None]]:
    """Yield the line number, the match and the window of each row. Only `panako monitor` has a window."""
    has_indexing_lines = False
    for number, line in lines(name, text):
        if not (parsed := _VERSION_2_ROW.fullmatch(line) or _VERSION_1_ROW.fullmatch(line)):
            if _INDEXING_LINE.fullmatch(line):
                has_indexing_lines = True
            elif (line.count(";") > 3 or re.match(r" *\d+ *; *\d+ *;", line)) and "Query start" not in line:
                raise unreadable(name, number, line)
            continue
        query, begin, end, reference, *reference_times, score = parsed.groups()
        if reference.strip() != "null":
            monitored = _MONITORED.fullmatch(query)
            in_reference = None if parsed.re is _VERSION_1_ROW else _range(*reference_times)
            segment = Segment(
                monitored[1] if monitored else query, reference, _range(begin, end), in_reference, _value(score)
            )
            yield number, segment, _range(monitored[2], monitored[3]) if monitored else None
    if has_indexing_lines and not re.search(rf"(?m){_QUERY_SIGN}", text):
        raise AfbenchError(f"{name} holds only Panako's indexing lines; save the output of 'panako query' too.")


def _range(begin: str, end: str) -> TimeRange:
    return TimeRange(_value(begin), _value(end))


def _value(text: str) -> float:
    """Parse a number that has either a decimal point or a decimal comma."""
    return float(text.replace(",", "."))
