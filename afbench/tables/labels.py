"""Label files: `begin end label` on each line, as in `.lab` and Audacity, or one time on each."""

import re
from collections.abc import Iterable

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, write_text
from afbench.common.segments import Label, TimeRange
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.table import number_in
from afbench.tables.text import name_of, read_text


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
    by_commas = re.match(r"[^\s;,]+, |[^\s;,]+,[^\s;,]+,|[^\s;,]*\.[^\s;,]*,", line)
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
