"""Panako 2 (13 columns) and 1.x (9 columns)."""

import re
from collections.abc import Iterator
from dataclasses import replace

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import Found, lines, unreadable

_NUMBER = r" *(-?\d+(?:[.,]\d+)?) *"  # Java writes the decimal mark of its locale
_FACTORS = r" *[^;%]+% *; *[^;%]+% *"
_QUERY_SIGN = rf"Query start \(s\) *;|;{_FACTORS}(;[^;\n]*)?$"
# The lines of `store`, `delete` and `metadata`, which are in the same file when a script's whole output is saved.
_INDEXING_LINE = re.compile(
    r"(?i:^ *(?:(?:index *; *(?:length *; *)?)?audiofile *; *audio duration *;.*"
    r"|\d+ *[;/] *\d+ *;.+; *(?:\d\d:\d\d:\d\d *; *[\d.,]+ ?[a-z]+ *;[^;\n]*|(?:deletion )?skipped: [a-z ]+[; 0]*)"
    r"|-?\d+ *;.+\(s\) *; *\d+ \(#\) *;[^;\n]+\(#/s\) *)$)"
)
SIGN = re.compile(rf"(?m){_QUERY_SIGN}|{_INDEXING_LINE.pattern}")
_NEW = re.compile(
    rf" *\d+ *; *\d+ *;(.+?);{_NUMBER};{_NUMBER};(.+);[^;]*;{_NUMBER};{_NUMBER};{_NUMBER};{_FACTORS};[^;]*"
)
_OLD = re.compile(rf"(.+?);{_NUMBER};{_NUMBER};[^;]*;(.+);{_NUMBER};{_NUMBER};{_FACTORS}")
_MONITORED = re.compile(r"(.+\.\w{2,4})-(\d+(?:[.,]\d+)?)_(\d+(?:[.,]\d+)?) *")
_SLACK = 0.5  # seconds by which a time may lie outside its window


def read(name: str, text: str) -> list[Found]:
    rows = list(_rows(name, text))
    if any(segment.reference is None for _, segment, _ in rows):
        note(f"{name}: Panako 1.x does not say where a match ends in the reference, so only query times are kept.")
    cached = {segment.query_id for _, segment, window in rows if window and _counts_from_the_file(segment, window)}
    return [
        (number, replace(segment, query=segment.query.shifted(window.begin)))
        if window and segment.query and segment.query_id not in cached
        else (number, segment)
        for number, segment, window in rows
    ]


def _counts_from_the_file(segment: Segment, window: TimeRange) -> bool:
    """`monitor` counts times from its window's start, but from the file's if it read that query's cached
    fingerprints.
    """
    return segment.query is not None and window.begin > 0 and segment.query.end > window.length + _SLACK


def _rows(name: str, text: str) -> Iterator[tuple[int, Segment, TimeRange | None]]:
    """Each match as it is printed, with its window if it comes from `monitor`."""
    has_indexing_lines = False
    for number, line in lines(name, text):
        if not (found := _NEW.fullmatch(line) or _OLD.fullmatch(line)):
            if _INDEXING_LINE.fullmatch(line):
                has_indexing_lines = True
            elif (line.count(";") > 3 or re.match(r" *\d+ *; *\d+ *;", line)) and "Query start" not in line:
                raise unreadable(name, number, line)
            continue
        query, begin, end, reference, *reference_times, score = found.groups()
        if reference.strip() != "null":
            part = _MONITORED.fullmatch(query)
            in_reference = None if found.re is _OLD else _range(*reference_times)
            segment = Segment(part[1] if part else query, reference, _range(begin, end), in_reference, _value(score))
            yield number, segment, _range(part[2], part[3]) if part else None
    if has_indexing_lines and not re.search(rf"(?m){_QUERY_SIGN}", text):
        raise AfbenchError(f"{name} holds only Panako's indexing lines; save the output of 'panako query' too.")


def _range(begin: str, end: str) -> TimeRange:
    return TimeRange(_value(begin), _value(end))


def _value(text: str) -> float:
    return float(text.replace(",", "."))
