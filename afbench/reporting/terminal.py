"""Print paragraphs and tables to standard output.

In a terminal, the output is styled and is fitted to the terminal's width. Piped output has no colour and no line
wrapping, so that it can be searched. The Rich library does the styling, but never interprets text from the user's files
as markup.
"""

import shutil
import sys
import textwrap
from collections.abc import Iterable
from itertools import zip_longest

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from afbench.reporting.tables import TextTable, as_latex, as_markdown, printable

_COLUMN_GAP = 2  # This many spaces separate two columns of a table.
_MAX_PARAGRAPH_WIDTH = 100  # Lines with more characters than this are hard to read, even in a wide terminal.


def show(parts: Iterable[RenderableType]) -> None:
    """Print Rich renderables one after another, without wrapping or cropping them."""
    # The huge width prevents wrapping. With TERM=dumb, Rich ignores the width unless a height is also set.
    console = Console(width=10_000, height=10_000, markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        for part in parts:
            console.print(part)
    print(captured.get(), end="")


def show_tables(
    output_format: str, introduction: Iterable[str], tables: Iterable[TextTable], notes: Iterable[str], signature: str
) -> None:
    """Print introductory paragraphs, tables, closing `notes` and a signature, skipping any table that has no rows.

    `output_format` is `text`, `markdown` or `latex`. In the last two formats, the notes come before the tables.
    """
    tables = [table for table in tables if table.rows]
    if output_format != "text":
        convert = as_markdown if output_format == "markdown" else as_latex
        print(convert([*introduction, *notes], tables, signature))
        return
    parts: list[RenderableType] = [Text(_wrap(paragraph) + "\n", "bold") for paragraph in introduction]
    for table in tables:
        parts.append(Text(_wrap(table.title), "bold"))
        if table.caption:
            parts.append(Text(_wrap(table.caption), "dim"))
        pieces = _split_to_fit(table, shutil.get_terminal_size().columns) if sys.stdout.isatty() else [table]
        for piece in pieces:
            parts += [_as_rich_table(piece), ""]
    show([*parts, *map(_wrap, notes), f"Signature: {signature}"])


def _wrap(paragraph: str) -> str:
    """Make a paragraph's control characters harmless, and wrap its lines if standard output is a terminal."""
    text = printable(paragraph)
    if not sys.stdout.isatty():
        return text
    width = min(shutil.get_terminal_size().columns, _MAX_PARAGRAPH_WIDTH)
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)


def _split_to_fit(table: TextTable, width: int) -> list[TextTable]:
    """Split a wide table into pieces with fewer columns, so that each piece fits in `width` characters if possible.

    Each piece repeats the leading text columns, which label the rows. A piece always gets at least one column of data,
    even if that makes it too wide.
    """
    columns = list(zip_longest(table.header, *table.rows, fillvalue=""))
    widths = [max(map(cell_len, column)) + _COLUMN_GAP for column in columns]
    first_numeric = next((index for index in range(1, len(widths)) if index not in table.text_columns), len(widths))
    label_columns = list(range(first_numeric))
    column_groups = [label_columns.copy()]
    for index in range(first_numeric, len(widths)):
        width_with_column = sum(widths[member] for member in [*column_groups[-1], index]) - _COLUMN_GAP
        if column_groups[-1] != label_columns and width_with_column > width:
            column_groups.append(label_columns.copy())
        column_groups[-1].append(index)
    pieces = []
    for group in column_groups:
        header, *rows = zip(*(columns[index] for index in group), strict=True)
        text_columns = [position for position, index in enumerate(group) if index in table.text_columns]
        pieces.append(TextTable(table.title, header, rows, text_columns))
    return pieces


def _as_rich_table(table: TextTable) -> Table:
    """Convert the header and rows of a table to a Rich table, in which a TOTAL row is bold."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(table.header):
        grid.add_column(Text(printable(name)), justify="left" if index in table.text_columns else "right", no_wrap=True)
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row), style="bold" if row[0] == "TOTAL" else None)
    return grid
