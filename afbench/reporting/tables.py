"""A table for people, and its forms in Markdown and LaTeX."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from afbench.common.markdown import escape_markdown
from afbench.evaluation.results import by_name

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {sign: "\\" + sign for sign in "&%$#_{}"}


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    word_columns: Sequence[int] = (0,)  # which are set left; the others hold numbers


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "\N{REPLACEMENT CHARACTER}" for character in text)


def percent(scores: Mapping[str, object], rate: str) -> str:
    """A rate in percent, and its interval if it has one. A dash, if nothing at all is known of it."""
    row = by_name(scores)
    if (row.get(f"{rate}_low"), row.get(f"{rate}_high")) == (0, 1):
        return "-"
    bounds = f" ({100 * row[f'{rate}_low']:.1f}-{100 * row[f'{rate}_high']:.1f})" if f"{rate}_low" in row else ""
    return f"{100 * row[rate]:.1f}{bounds}"


def as_markdown(lead: Iterable[str], tables: Iterable[TextTable], signature: str) -> str:

    def text(words: str) -> str:
        return printable(escape_markdown(words))

    paragraphs = list(map(text, lead))
    for table in tables:
        rule = ["---" if at in table.word_columns else "---:" for at in range(len(table.header))]
        rows = (map(text, table.header), rule, *(map(text, row) for row in table.rows))
        paragraphs += [f"**{text(table.title)}**", "\n".join("| " + " | ".join(row) + " |" for row in rows)]
    return "\n\n".join([*paragraphs, f"Signature: `{printable(signature).replace('`', '')}`"])


def as_latex(lead: Iterable[str], tables: Iterable[TextTable], signature: str) -> str:
    def row(cells: Sequence[str]) -> str:
        return " & ".join("".join(_LATEX.get(sign, sign) for sign in printable(cell)) for cell in cells) + r" \\"

    lines = [f"% {printable(line)}" for line in (signature, *lead, r"Needs \usepackage{booktabs}.")]
    for table in tables:
        columns = "".join("l" if at in table.word_columns else "r" for at in range(len(table.header)))
        lines += ["", f"% {printable(table.title)}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(table.header)]
        lines += [r"\midrule", *map(row, table.rows), r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)
