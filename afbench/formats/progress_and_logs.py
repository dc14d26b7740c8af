"""Remove the progress bars, terminal colours and log lines that a matcher prints among its results.

A line that might be a result is never removed, so that the parser can report it if it is corrupt. Each removed line
is replaced by a blank line, so that the line numbers in error messages stay correct.

In every function, `name` identifies the matcher's output in warnings and errors.
"""

import re
from collections.abc import Collection

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.names import id_of

# This matches colour codes, cursor movements and backspaces.
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x08+")
_DELIMITER = re.compile(r"[,;\t|]")

# A Keras progress line looks like `3/3 [======] - 0s 2ms/step - loss: 0.1`. Keras 3 uses ━ for the bar, and `verbose=2`
# omits the bar.
_KERAS_BAR = r"\d+/\d+ +(?:\[[=>.]+\]|━+)"
_KERAS_FIGURE = r"ETA: [\d:]+s?|[\d:]+[mun]?s(?:/(?:step|epoch|sample))?|\d+:[\d:]+|[\w/]+: (?:[-+.\de]+|nan|inf)"
_KERAS = re.compile(
    rf" *(?:(?:{_KERAS_BAR}|\d+/(?:\d+|Unknown)(?=[ -]+\d+s\b))(?:[ -]++(?:{_KERAS_FIGURE}))*+|Epoch \d+/\d+) *"
)
# A tqdm progress line looks like `Title:  30%|███   | 3/10 [00:01<00:02, 2.9it/s]`. If the total is unknown, it looks
# like `3it [00:01, 2.9it/s]`.
_TQDM_BAR = r"(?:\d{1,3}%\|[^|]{0,500}\| *[^ |]{1,40}|\d[\d.]{0,20}[A-Za-z]{1,20}) \[\d+:\d\d[\d:]*(?:<[\d:?]+)?, "
_TQDM = re.compile(rf"(?:[^,;\t|]{{0,200}}?: )? *{_TQDM_BAR}[^\]]*\] *")
_PART_OF_A_BAR = re.compile(rf"(?<!\d){_KERAS_BAR}|\d%\|[^|]{{0,500}}\| *\d")
# Text that contains none of these substrings has no progress bars, so the slower patterns can be skipped.
_MARKS_OF_A_BAR = ("/step", "/epoch", "/Unknown", "s - ", " [=", " [>", " [.", "━", "Epoch ", "%|", " [0")

_LOG_LEVELS = ("DEBUG", "INFO", "WARN", "ERROR", "CRITICAL")
_DATE_AND_TIME = r"\[?(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:[.,]\d+)?\]?"
_LOG_LINE = re.compile(
    rf"(?:{_DATE_AND_TIME}[ |:-]+(?:[\w.]+[ |:-]+)?\[?|\[|(?=[A-Z]+:))({'|'.join(_LOG_LEVELS)})(?:ING)?\b"
)


def without_progress(name: str, text: str) -> str:
    """Remove terminal codes and Keras or tqdm progress bars from `text`, and report the removed bars in a warning."""
    if "\x1b" in text or "\x08" in text:
        text = _TERMINAL_CODES.sub("", text)
    if not any(mark in text for mark in _MARKS_OF_A_BAR):
        return text
    lines = text.split("\n")
    bars = {}
    for index, line in enumerate(lines):
        # tqdm does not end its bar with a newline, so a result can follow on the same line.
        if bar := _KERAS.fullmatch(line) or _TQDM.match(line):
            bars[index + 1] = bar[0]
            lines[index] = line[bar.end() :]
        if _PART_OF_A_BAR.search(lines[index]):
            raise AfbenchError(
                f"{name}, line {index + 1}: a progress bar is mixed with other text ({line[:100]!r}); "
                "turn the bar off, or write the results to a file of their own."
            )
    _note_skipped(name, bars, "progress line")
    return "\n".join(lines)


def without_logs(name: str, text: str, ids: Collection[str], *, printed: bool) -> str:
    """Remove log lines such as `INFO: ready` from the text of a table, and report them in a warning.

    `ids` are the known query and reference ids. A line whose first cell is one of them is a result, and is never
    removed.

    `printed` is true if the text is a program's standard output, where log lines are expected. If `printed` is false,
    fewer lines are removed. A log line must then start with a timestamp, or contain none of the characters that can
    separate cells (comma, semicolon, tab and `|`).
    """
    if not any(level in text for level in _LOG_LEVELS):
        return text
    lines = text.split("\n")
    logs: dict[int, str] = {}
    errors: dict[int, str] = {}
    for index, line in enumerate(lines):
        if log_prefix := _LOG_LINE.match(line):
            log_level = log_prefix[1]
            first_cell, *other_cells = _DELIMITER.split(line)
            has_timestamp = not line.startswith(log_level) and log_prefix.start(1) > 1
            if (printed or has_timestamp or not other_cells) and id_of(first_cell) not in ids:
                skipped = errors if log_level in ("ERROR", "CRITICAL") else logs
                skipped[index + 1] = line
                lines[index] = ""
    _note_skipped(name, logs, "log line")
    _note_skipped(name, errors, "logged error")
    return "\n".join(lines)


def without_preamble(name: str, text: str, header_line: int, ids: Collection[str]) -> str:
    """Remove the lines above a table's header, and report them in a warning.

    `ids` are the known query and reference ids. A line with one of these ids in its first two cells is a result that
    was printed before the header. Such a line causes an error, because removing it would lose the result.
    """
    *above, rest = text.split("\n", header_line - 1)
    for number, line in enumerate(above, 1):
        cells = _DELIMITER.split(line)
        if len(cells) > 1 and any(id_of(cell.strip(' "')) in ids for cell in (cells[0], cells[1])):
            raise AfbenchError(
                f"{name}, line {number}: this looks like a result ({line[:100]!r}), but the header is on line "
                f"{header_line}; make the matcher print its header first, and flush its output before any results."
            )
    _note_skipped(name, {number: line for number, line in enumerate(above, 1) if line.strip()}, "opening line")
    return "\n" * len(above) + rest


def _note_skipped(name: str, lines: dict[int, str], kind: str) -> None:
    """Log a warning that counts the skipped lines and quotes the first. `lines` maps line numbers to their text."""
    if lines:
        number, first = next(iter(lines.items()))
        note(f"{name}, line {number}: skipped {plural(len(lines), kind)}, such as {first.strip()[:100]!r}.")
