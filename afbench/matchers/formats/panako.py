"""Panako 2 (13 columns) and 1.x (9 columns)."""

import re
from collections.abc import Iterator

from afbench.common.errors import note
from afbench.matchers.formats.parsing import Result, lines, unreadable

_NUMBER = r" *(-?\d+(?:[.,]\d+)?) *"  # Java writes the decimal mark of its locale
_FACTORS = r" *[^;%]+% *; *[^;%]+% *"
SIGN = re.compile(rf"(?m)Query start \(s\) *;|;{_FACTORS}(;[^;\n]*)?$")
_NEW = re.compile(
    rf" *\d+ *; *\d+ *;(.+?);{_NUMBER};{_NUMBER};(.+);[^;]*;{_NUMBER};{_NUMBER};{_NUMBER};{_FACTORS};[^;]*"
)
_OLD = re.compile(rf"(.+?);{_NUMBER};{_NUMBER};[^;]*;(.+);{_NUMBER};{_NUMBER};{_FACTORS}")
_MONITORED = re.compile(r"(.+\.\w{2,4})-(\d+(?:[.,]\d+)?)_\d+(?:[.,]\d+)? *")


def results(name: str, text: str) -> Iterator[Result]:
    endless = False
    for number, line in lines(name, text):
        if not (found := _NEW.fullmatch(line) or _OLD.fullmatch(line)):
            if (line.count(";") > 3 or re.match(r" *\d+ *; *\d+ *;", line)) and "Query start" not in line:
                raise unreadable(name, number, line)
            continue
        query, begin, end, reference, *reference_times, score = found.groups()
        if reference.strip() == "null":
            continue
        offset = 0.0
        if part := _MONITORED.fullmatch(query):
            query, offset = part[1], _value(part[2])
        endless = endless or found.re is _OLD
        reference_range = None if found.re is _OLD else (_value(reference_times[0]), _value(reference_times[1]))
        yield Result(
            number, query, reference, _value(score), (offset + _value(begin), offset + _value(end)), reference_range
        )
    if endless:
        note(f"{name}: Panako 1.x does not say where a match ends in the reference, so only query times are kept.")


def _value(text: str) -> float:
    return float(text.replace(",", "."))
