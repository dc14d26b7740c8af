"""Timelines whose columns have names: files with a header, such as CREPE's, and Sonic Visualiser's layers."""

import re
from dataclasses import replace

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.tables.reader import Schema, is_header, parse_table
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.table import Table

_SCHEMA = Schema(
    "timeline",
    ("time",),
    ("end", "duration", "value", "frequency", "confidence", "label"),
    dict.fromkeys(("begin", "start", "start_time", "onset"), "time")
    | dict.fromkeys(("stop", "end_time", "offset"), "end")
    | dict.fromkeys(("f0", "frequency_hz"), "frequency")
    | {"strength": "confidence", "chord": "label"},
)
_REMARK = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?])')
# Sonic Visualiser may leave out its header, but gives itself away by writing times, and only those, to nine places.
_NINE_PLACES = r" *\d+\.\d{9}"
_VALUE = rf"(?P<delimiter>[,\t])(?!{_NINE_PLACES}\b)[-+]?\d[\d.]*(?:e[-+]\d+)?"
_END_OF_A_CELL = r"(?:(?P=delimiter)|$)"
_LAYERS = {
    "time,value,duration,level,label": rf"{_NINE_PLACES}{_VALUE}(?P=delimiter){_NINE_PLACES}[,\t][\d.]+(?P=delimiter)",
    "time,value,duration,label": rf"{_NINE_PLACES}{_VALUE}(?P=delimiter){_NINE_PLACES}{_END_OF_A_CELL}",
    "time,value,label": rf"{_NINE_PLACES}{_VALUE}{_END_OF_A_CELL}",
}


def is_remark(line: str) -> bool:
    """Whether `line` begins with `#`, and not because a spreadsheet has put its error in place of a time."""
    return bool(_REMARK.match(line))


def named_columns(name: str, text: str) -> Table | None:
    """The rows of a timeline, with a checked `time` column; None if nothing says what its columns are."""
    lines = ["" if is_remark(line) else line for line in text.split("\n")]
    if (table := _under_a_header(name, lines)) is None:
        table = _as_a_layer(name, lines)
    if table is not None:
        problem = f"but needs to be seconds, up to {MAX_SECONDS:,}; mend it."
        table.refuse(~(np.abs(table.numbers("time", time=True)) <= MAX_SECONDS), problem, "time")
    return table


def _under_a_header(name: str, lines: list[str]) -> Table | None:
    for at, line in enumerate(lines):
        if re.match(r'[ "]*[-+.\d]', line):
            break
        if re.match(r'(?i)[ "]*frame"?[,;\t]', line) and not is_header(line, _SCHEMA):
            raise AfbenchError(f"{name}, line {at + 1}: the times are in frames; export them in seconds.")
        if is_header(line, _SCHEMA):
            return parse_table(name, "\n".join(lines), _SCHEMA)
        if is_header(",".join(line.split()), _SCHEMA):  # with spaces between, which only the last cell can hold
            rows = ("\t".join(row.split(maxsplit=len(line.split()) - 1)) for row in lines)
            return parse_table(name, "\n".join(rows), _SCHEMA)
    return None


def _as_a_layer(name: str, lines: list[str]) -> Table | None:
    filled = [line for line in lines if line.strip()]
    for header, pattern in _LAYERS.items():
        if filled and (first := re.match(pattern, filled[0])) and all(re.match(pattern, line) for line in filled):
            delimiter = first["delimiter"]
            rows = [line + delimiter * (header.count(",") - line.count(delimiter)) for line in lines]  # no label
            table = parse_table(name, "\n".join([header.replace(",", delimiter), *rows]), _SCHEMA)
            return replace(table, lines=table.lines - 1)
    return None
