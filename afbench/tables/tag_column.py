"""Read the `tags` column, in which users label the rows of their own ground truth.

A cell holds any number of tags, separated by commas, semicolons or line breaks. The column is free text, so no content
is an error.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.common.errors import first_few, note
from afbench.tables.columns import TAGS
from afbench.tables.reader import header_key
from afbench.tables.table import NO_VALUE, Table, categorical

# Scoring needs memory for every combination of a query and a tag, so a column of unique comments must be cut down.
MAX_TAGS = 200
_SEPARATOR = re.compile(r"[,;\r\n]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# pandas writes a column of lists as `['live', 'radio']`.
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_LIST = re.compile(rf"\[(?:(?:{_QUOTED.pattern})[,\s]*)*\]")


def split_tags(cell: str) -> list[str]:
    """Return the distinct tags in a cell in sorted order, without blanks and placeholders such as `NA`."""
    if _LIST.fullmatch(cell):
        cell = ",".join(item[1:-1] for item in _QUOTED.findall(cell))
    # Tags are printed, so control characters are replaced to keep escape codes away from the terminal.
    tags = {_CONTROL_CHARACTER.sub("\ufffd", " ".join(part.split())) for part in _SEPARATOR.split(cell)}
    return sorted(tag for tag in tags if tag and tag.lower() not in NO_VALUE)


def join_tags(cells: Iterable[str]) -> str:
    """Combine the tags of several cells into one cell, in which they are sorted and separated by commas."""
    return ", ".join(sorted({tag for cell in cells for tag in split_tags(cell)}))


def tag_headings(table: Table) -> list[str]:
    """Return the headings of the table's `tags` columns. A table may have several."""
    return [name for name in table.columns if header_key(name) == TAGS]


def without_tags(table: Table) -> Table:
    """Return a copy of the table without its `tags` columns."""
    headings = tag_headings(table)
    return replace(table, columns={name: cells for name, cells in table.columns.items() if name not in headings})


def tags_in(table: Table) -> pd.Categorical:
    """Return each row's tags, from all the table's `tags` columns, as one cell in the form that `join_tags` writes."""
    codes, cells = np.zeros(len(table), dtype=np.int64), [""]
    for heading in tag_headings(table):
        column = table.columns[heading]
        distinct, codes = np.unique(codes * len(column.values) + column.codes, return_inverse=True)
        pairs = (divmod(code, len(column.values)) for code in distinct.tolist())
        cells = [join_tags((cells[old], column.values[new])) for old, new in pairs]
    return categorical(codes, cells)


def most_common_tags(cells: pd.Categorical, table_name: str) -> pd.Categorical:
    """Keep the `MAX_TAGS` tags that the most rows have, and warn if any other tags are removed."""
    tag_sets = [split_tags(cell) for cell in cells.categories]
    row_counts: Counter[str] = Counter()
    for tags, count in zip(tag_sets, np.bincount(cells.codes, minlength=len(tag_sets)).tolist(), strict=True):
        row_counts.update(dict.fromkeys(tags, count))
    if len(row_counts) <= MAX_TAGS:
        return cells
    by_frequency = sorted(row_counts, key=lambda tag: (-row_counts[tag], tag))
    note(
        f"{table_name} has {len(row_counts):,} different tags, and only the {MAX_TAGS} most common are scored. "
        f"Left out: {first_few([repr(tag[:40]) for tag in by_frequency[MAX_TAGS:]])}."
    )
    kept = set(by_frequency[:MAX_TAGS])
    return categorical(cells.codes, [join_tags(kept.intersection(tags)) for tags in tag_sets])
