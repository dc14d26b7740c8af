"""The `TextTable` type, which holds a table of formatted cells, and its conversion to Markdown and LaTeX."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from afbench.common.markdown import escape_markdown
from afbench.common.numbers import format_exactly
from afbench.evaluation.results import by_name

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "*": "{*}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


class TextTable(NamedTuple):
    """A table whose cells are already formatted as text, ready for any output format.

    Attributes:
        title: A short heading.
        header: The name of each column.
        rows: The cells of each row. The terminal and the HTML pages omit a table that has no rows.
        text_columns: The indexes of the columns that contain words, which are aligned left. The other columns contain
            numbers and are aligned right.
        caption: Sentences that tell a first-time reader what the rows and the numbers are.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)
    caption: str = ""


def printable(text: str) -> str:
    """Replace non-printable characters, so that a name from a user's file cannot send escape codes to a terminal."""
    return "".join(character if character.isprintable() else "\N{REPLACEMENT CHARACTER}" for character in text)


def percent(scores: Mapping[str, object], rate: str) -> str:
    """Format the metric `scores[rate]` as a percentage, followed by its confidence interval if it has one.

    The bounds of the interval are read from keys such as `recall_low` and `recall_high`, and the result looks like
    "81.7 (77.6-84.8)". If the interval spans the whole range from 0 to 1, nothing is known, so a dash is returned.
    """
    row = by_name(scores)
    if (row.get(f"{rate}_low"), row.get(f"{rate}_high")) == (0, 1):
        return "-"
    interval = f" ({100 * row[f'{rate}_low']:.1f}-{100 * row[f'{rate}_high']:.1f})" if f"{rate}_low" in row else ""
    return f"{100 * row[rate]:.1f}{interval}"


def format_threshold(threshold: float | None) -> str:
    """Format a threshold without rounding it, or return "none" if the matcher has no threshold."""
    return "none" if threshold is None else format_exactly(threshold)


def as_markdown(introduction: Iterable[str], tables: Iterable[TextTable], signature: str) -> str:
    """Return Markdown with the introductory paragraphs, each table under its title and caption, and the signature."""

    def escape(text: str) -> str:
        return printable(escape_markdown(text))

    paragraphs = list(map(escape, introduction))
    for table in tables:
        alignments = ["---" if column in table.text_columns else "---:" for column in range(len(table.header))]
        rows = [map(escape, table.header), alignments, *(map(escape, row) for row in table.rows)]
        paragraphs.append(f"**{escape(table.title)}**")
        if table.caption:
            paragraphs.append(escape(table.caption))
        paragraphs.append("\n".join("| " + " | ".join(row) + " |" for row in rows))
    return "\n\n".join([*paragraphs, f"Signature: `{printable(signature).replace('`', '')}`"])


def as_latex(introduction: Iterable[str], tables: Iterable[TextTable], signature: str) -> str:
    """Return each table as a LaTeX `tabular`. The signature, introduction, titles and captions become comments."""

    def escape(cell: str) -> str:
        return "".join(_LATEX_ESCAPES.get(character, character) for character in printable(cell))

    def format_row(cells: Sequence[str]) -> str:
        return " & ".join(map(escape, cells)) + r" \\"

    lines = [f"% {printable(line)}" for line in (signature, *introduction, r"The tables need \usepackage{booktabs}.")]
    for table in tables:
        alignments = "".join("l" if column in table.text_columns else "r" for column in range(len(table.header)))
        lines += ["", *(f"% {printable(text)}" for text in (table.title, table.caption) if text)]
        lines += [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", format_row(table.header)]
        lines += [r"\midrule", *map(format_row, table.rows), r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)
