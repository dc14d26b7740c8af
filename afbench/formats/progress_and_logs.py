"""What a program prints beside its results: progress bars, colours and log lines.

A line is passed over only if it cannot be a result, whole or damaged. It is left blank, so that the other lines keep
their numbers.
"""

import re
from collections.abc import Collection

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.names import id_of

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x08+")  # colours, moves of the cursor, and backspaces
_DELIMITER = re.compile(r"[,;\t|]")

# 3/3 [======] - 0s 2ms/step - loss: 0.1; Keras 3 draws its bar with ━, and `verbose=2` draws none.
_KERAS_BAR = r"\d+/\d+ +(?:\[[=>.]+\]|━+)"
_KERAS_FIGURE = r"ETA: [\d:]+s?|[\d:]+[mun]?s(?:/(?:step|epoch|sample))?|\d+:[\d:]+|[\w/]+: (?:[-+.\de]+|nan|inf)"
_KERAS = re.compile(
    rf" *(?:(?:{_KERAS_BAR}|\d+/(?:\d+|Unknown)(?=[ -]+\d+s\b))(?:[ -]++(?:{_KERAS_FIGURE}))*+|Epoch \d+/\d+) *"
)
# Title:  30%|███   | 3/10 [00:01<00:02, 2.9it/s], or with no total 3it [00:01, 2.9it/s].
_TQDM_BAR = r"(?:\d{1,3}%\|[^|]{0,500}\| *[^ |]{1,40}|\d[\d.]{0,20}[A-Za-z]{1,20}) \[\d+:\d\d[\d:]*(?:<[\d:?]+)?, "
_TQDM = re.compile(rf"(?:[^,;\t|]{{0,200}}?: )? *{_TQDM_BAR}[^\]]*\] *")
_PART_OF_A_BAR = re.compile(rf"(?<!\d){_KERAS_BAR}|\d%\|[^|]{{0,500}}\| *\d")
_MARKS_OF_A_BAR = ("/step", "/epoch", "/Unknown", "s - ", " [=", " [>", " [.", "━", "Epoch ", "%|", " [0")

_LEVELS = ("DEBUG", "INFO", "WARN", "ERROR", "CRITICAL")
_DATE_AND_TIME = r"\[?(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:[.,]\d+)?\]?"
_LOG_LINE = re.compile(
    rf"(?:{_DATE_AND_TIME}[ |:-]+(?:[\w.]+[ |:-]+)?\[?|\[|(?=[A-Z]+:))({'|'.join(_LEVELS)})(?:ING)?\b"
)


def without_progress(name: str, text: str) -> str:
    """`text` without terminal codes and the progress bars of Keras and tqdm. A note says how many there were."""
    if "\x1b" in text or "\x08" in text:
        text = _TERMINAL_CODES.sub("", text)
    if not any(mark in text for mark in _MARKS_OF_A_BAR):
        return text
    lines, bars = text.split("\n"), {}
    for at, line in enumerate(lines):
        if bar := _KERAS.fullmatch(line) or _TQDM.match(line):  # tqdm does not end its line, so a result can follow
            bars[at + 1], lines[at] = bar[0], line[bar.end() :]
        if _PART_OF_A_BAR.search(lines[at]):
            raise AfbenchError(
                f"{name}, line {at + 1}: a progress bar is mixed with other text ({line[:100]!r}); "
                "turn the bar off, or write the results to a file of their own."
            )
    _note_passed_over(name, bars, "progress line")
    return "\n".join(lines)


def without_logs(name: str, text: str, ids: Collection[str], *, printed: bool) -> str:
    """A table's `text` without lines such as `INFO: ready`, unless they begin with one of the `ids`.

    In a file that is not known to be `printed`, a line of several cells is a row, however it begins.
    """
    if not any(level in text for level in _LEVELS):
        return text
    lines, logs, errors = text.split("\n"), dict[int, str](), dict[int, str]()
    for at, line in enumerate(lines):
        if found := _LOG_LINE.match(line):
            first, *others = _DELIMITER.split(line)
            has_a_time = not line.startswith(found[1]) and found.start(1) > 1
            if (printed or has_a_time or not others) and id_of(first) not in ids:
                (errors if found[1] in ("ERROR", "CRITICAL") else logs)[at + 1], lines[at] = line, ""
    _note_passed_over(name, logs, "log line")
    _note_passed_over(name, errors, "logged error")
    return "\n".join(lines)


def without_preamble(name: str, text: str, header_line: int, ids: Collection[str]) -> str:
    """A table's `text` without the lines above its header. One that has a cell among the `ids` is a row astray."""
    *above, rest = text.split("\n", header_line - 1)
    for number, line in enumerate(above, 1):
        cells = _DELIMITER.split(line)
        if len(cells) > 1 and any(id_of(cell.strip(' "')) in ids for cell in (cells[0], cells[1])):
            raise AfbenchError(
                f"{name}, line {number}: this looks like a result ({line[:100]!r}), but the header is on line "
                f"{header_line}; print the header first, and flush it."
            )
    _note_passed_over(name, {number: line for number, line in enumerate(above, 1) if line.strip()}, "opening line")
    return "\n" * len(above) + rest


def _note_passed_over(name: str, lines: dict[int, str], kind: str) -> None:
    if lines:
        number, first = next(iter(lines.items()))
        note(f"{name}, line {number}: passed over {plural(len(lines), kind)}, such as {first.strip()[:100]!r}.")
