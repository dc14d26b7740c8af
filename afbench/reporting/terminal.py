"""Tables and colour in a terminal. Piped output has no colour and no wrapping, and users' text is never markup."""

from collections.abc import Iterable

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from afbench.reporting.tables import TextTable, as_latex, as_markdown, printable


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
        parts += [Text(printable(table.title), "bold"), _drawn(table), ""]
    show([*parts, *map(printable, notes), f"Signature: {signature}"])


def _drawn(table: TextTable) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(table.header):
        grid.add_column(Text(printable(name)), justify="left" if at in table.word_columns else "right", no_wrap=True)
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row), style="bold" if row[0] == "TOTAL" else None)
    return grid
