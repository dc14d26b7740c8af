"""Tables and colour in a terminal. Piped output has no colour and no wrapping, and users' text is never markup."""

import shutil
import sys
from collections.abc import Iterable
from itertools import zip_longest

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from afbench.reporting.tables import TextTable, as_latex, as_markdown, printable

_GAP = 2  # between two columns


def show(parts: Iterable[RenderableType]) -> None:
    console = Console(width=10_000, markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        for part in parts:
            console.print(part)
    print(captured.get(), end="")


def show_tables(
    form: str, lead: Iterable[str], tables: Iterable[TextTable], notes: Iterable[str], signature: str
) -> None:
    """Print `lead` sentences, the tables that have rows, and `notes` on them, as `text`, `markdown` or `latex`."""
    tables = [table for table in tables if table.rows]
    if form != "text":
        print((as_markdown if form == "markdown" else as_latex)([*lead, *notes], tables, signature))
        return
    parts: list[RenderableType] = [Text(printable(line) + "\n", "bold") for line in lead]
    for table in tables:
        parts.append(Text(printable(table.title), "bold"))
        for piece in _folded(table, shutil.get_terminal_size().columns) if sys.stdout.isatty() else [table]:
            parts += [_drawn(piece), ""]
    show([*parts, *map(printable, notes), f"Signature: {signature}"])


def _folded(table: TextTable, width: int) -> list[TextTable]:
    """The columns in tables of at most `width`, each of which begins with the columns that name the rows."""
    columns = list(zip_longest(table.header, *table.rows, fillvalue=""))
    widths = [max(map(cell_len, column)) + _GAP for column in columns]
    first_number = next((at for at in range(1, len(widths)) if at not in table.word_columns), len(widths))
    names = list(range(first_number))
    pieces = [names.copy()]
    for at in range(first_number, len(widths)):
        if pieces[-1] != names and sum(widths[one] for one in [*pieces[-1], at]) - _GAP > width:
            pieces.append(names.copy())
        pieces[-1].append(at)
    folded = []
    for piece in pieces:
        header, *rows = zip(*(columns[at] for at in piece), strict=True)
        words = [place for place, at in enumerate(piece) if at in table.word_columns]
        folded.append(TextTable(table.title, header, rows, words))
    return folded


def _drawn(table: TextTable) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(table.header):
        grid.add_column(Text(printable(name)), justify="left" if at in table.word_columns else "right", no_wrap=True)
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row), style="bold" if row[0] == "TOTAL" else None)
    return grid
