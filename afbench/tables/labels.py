"""Label files: `begin end label` on each line, as in `.lab` and Audacity, or one time on each."""

import re
from collections.abc import Iterable

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, write_text
from afbench.common.segments import Label, TimeRange
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.table import number_in
from afbench.tables.text import name_of, read_text

_BY_COMMAS = r"[^\s;,]+, |[^\s;,]+,[^\s;,]+,|[^\s;,]*\.[^\s;,]*,|\d+,\d+\.\d"  # which then are no decimal marks


def read_labels(path: PathLike) -> list[Label]:
    labels = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.replace('"', "").strip()
        if line.strip(",;") and line[0] not in "#\\":  # Audacity puts a label's frequencies behind a backslash
            labels.append(_label(line, f"{name_of(path)}, line {number}"))
    if len({has_end for _, has_end in labels}) > 1:
        raise AfbenchError(
            f"{name_of(path)} has lines with one time and lines with two; give every line an end, or none."
        )
    return [label for label, _ in labels]


def _label(line: str, place: str) -> tuple[Label, bool]:
    """The label, and whether it has an end of its own."""
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(
            f"{place}: {line[:40]!r} may be one time or two; use a decimal point, and a tab between times."
        )
    by_commas = re.match(_BY_COMMAS, line)
    cells = re.split(r"\s*,\s*" if by_commas else r"\s*;\s*|\s+", line, maxsplit=2)
    times = [number_in(cell.replace(",", "."), time=True) for cell in cells[:2]]
    has_end = len(times) > 1 and abs(times[1]) <= MAX_SECONDS
    if not abs(times[0]) <= MAX_SECONDS or (not has_end and re.match(r"[-+.\d]", "".join(cells[1:]))):
        raise AfbenchError(f"{place}: {line[:40]!r} does not start with times in seconds; write 'begin end label'.")
    if has_end and times[1] < times[0]:
        raise AfbenchError(f"{place}: the end is before the begin; give the end, not the length.")
    return Label(TimeRange(max(times[0], 0), max(times[has_end], 0)), " ".join(cells[1 + has_end :])), has_end


def write_labels(path: PathLike, labels: Iterable[Label]) -> None:
    write_text(path, "".join(f"{begin:.6f}\t{end:.6f}\t{' '.join(label.split())}\n" for (begin, end), label in labels))


def numbers_in_line(line: str, place: str, *, first_only: bool = False) -> list[float]:
    line = line.replace('"', "").strip().rstrip(",;")
    cells = re.split(r"\s*,\s*" if re.match(_BY_COMMAS, line) else r"\s*;\s*|\s+", line)
    if re.fullmatch(r"\d+,\d+", line):
        raise AfbenchError(f"{place}: {line[:40]!r} may be one number or two; use a decimal point, and a tab between.")
    numbers = [number_in(cell.replace(",", "."), time=True) for cell in cells[: 1 if first_only else None]]
    if not np.isfinite(numbers).all():
        raise AfbenchError(f"{place}: {line[:40]!r} is not all numbers; mend it, or put # before a remark.")
    return numbers


def read_number_rows(
    path: PathLike, most: int, *, ignore_the_rest: bool = False, ascending: bool = False
) -> np.ndarray:
    """A row for each line, all with as many numbers, up to `most`. If `ascending`, the first are times, in order."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip(' ,;\t"') and not line.lstrip(' "').startswith("#"):
            place = f"{name_of(path)}, line {number}"
            rows.append(numbers_in_line(line, place, first_only=ignore_the_rest))
            if len(rows[-1]) > most or len(rows[-1]) != len(rows[0]):
                wanted = min(len(rows[0]), most)
                raise AfbenchError(f"{place}: {len(rows[-1])} numbers, where each line needs {wanted}; mend it.")
            if ascending and not (rows[-2][0] if len(rows) > 1 else 0) <= rows[-1][0] <= MAX_SECONDS:
                raise AfbenchError(f"{place}: this time is out of order or range; give seconds from 0, earliest first.")
    return np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 1))
