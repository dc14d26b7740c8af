"""Read timeline files whose columns are named, either by a header or by a known layout.

A timeline file lists times, with a label or a value for each. Some timeline files have a header, such as the output of
the CREPE pitch tracker. Others are exported from the Sonic Visualiser program, which calls each timeline a *layer*. A
layer may have no header, so its columns are identified from the way its numbers are formatted.
"""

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
# A comment starts with #, but so do spreadsheet errors such as #N/A and #DIV/0!, which must not be skipped.
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?])')
# Sonic Visualiser writes times and durations with nine decimal places, and other values with fewer. This identifies the
# columns of a file that has no header.
_NINE_PLACES = r" *\d+\.\d{9}"
_VALUE = rf"(?P<delimiter>[,\t])(?!{_NINE_PLACES}\b)[-+]?\d[\d.]*(?:e[-+]\d+)?"
_END_OF_A_CELL = r"(?:(?P=delimiter)|$)"
# Each key is the header that afbench supplies for one kind of layer, and each value is a pattern that all of that
# layer's rows match.
_LAYERS = {
    "time,value,duration,level,label": rf"{_NINE_PLACES}{_VALUE}(?P=delimiter){_NINE_PLACES}[,\t][\d.]+(?P=delimiter)",
    "time,value,duration,label": rf"{_NINE_PLACES}{_VALUE}(?P=delimiter){_NINE_PLACES}{_END_OF_A_CELL}",
    "time,value,label": rf"{_NINE_PLACES}{_VALUE}{_END_OF_A_CELL}",
}


def is_comment(line: str) -> bool:
    """Check whether `line` is a comment: it starts with `#` and is not a spreadsheet error such as `#N/A`."""
    return bool(_COMMENT.match(line))


def named_columns(name: str, text: str) -> Table | None:
    """Parse a timeline's text and validate its times. Return None if it has neither a header nor a known layout."""
    lines = ["" if is_comment(line) else line for line in text.split("\n")]
    if (table := _parse_with_header(name, lines)) is None:
        table = _parse_as_layer(name, lines)
    if table is not None:
        problem = f"but must be a number of seconds, at most {MAX_SECONDS:,}; fix this cell."
        table.refuse(~(np.abs(table.numbers("time", time=True)) <= MAX_SECONDS), problem, "time")
    return table


def _parse_with_header(name: str, lines: list[str]) -> Table | None:
    """Parse a timeline that has a header above its first numeric line, or return None if there is no header."""
    for index, line in enumerate(lines):
        if re.match(r'[ "]*[-+.\d]', line):
            break
        if re.match(r'(?i)[ "]*frame"?[,;\t]', line) and not is_header(line, _SCHEMA):
            raise AfbenchError(f"{name}, line {index + 1}: the times are in frames; export them in seconds.")
        if is_header(line, _SCHEMA):
            return parse_table(name, "\n".join(lines), _SCHEMA)
        # If spaces separate the headings, they separate the cells of the rows too. Any further spaces in a row are
        # treated as part of its last cell.
        if is_header(",".join(line.split()), _SCHEMA):
            rows = ("\t".join(row.split(maxsplit=len(line.split()) - 1)) for row in lines)
            return parse_table(name, "\n".join(rows), _SCHEMA)
    return None


def _parse_as_layer(name: str, lines: list[str]) -> Table | None:
    """Parse a Sonic Visualiser layer that has no header, or return None if the lines do not have that layout."""
    non_blank = [line for line in lines if line.strip()]
    for header, pattern in _LAYERS.items():
        if (
            non_blank
            and (first_row := re.match(pattern, non_blank[0]))
            and all(re.match(pattern, line) for line in non_blank)
        ):
            delimiter = first_row["delimiter"]
            # Rows that have no label are padded with an empty cell.
            rows = [line + delimiter * (header.count(",") - line.count(delimiter)) for line in lines]
            table = parse_table(name, "\n".join([header.replace(",", delimiter), *rows]), _SCHEMA)
            # The header that was added above is not in the file, so it must not count in the line numbers.
            return replace(table, lines=table.lines - 1)
    return None
