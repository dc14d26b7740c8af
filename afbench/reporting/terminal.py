"""Tables and colour for people. Piped output has no colour and no wrapping, and users' text is never markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "\N{REPLACEMENT CHARACTER}" for character in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)) -> Table:
    """The columns in `words` are set left, and the others, which hold numbers, right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        grid.add_column(Text(printable(name)), justify="left" if at in words else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row), style="bold" if row[0] == "TOTAL" else None)
    return grid


def show(parts: Iterable[RenderableType]) -> None:
    console = Console(width=10_000, markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        for part in parts:
            console.print(part)
    print(captured.get(), end="")
