"""A comparison as a verdict and tables, in text, Markdown or LaTeX."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rich.console import RenderableType
from rich.text import Text

from afbench.common.markdown import markdown
from afbench.evaluation.compare import SIGNIFICANT, Comparison
from afbench.reporting.summary import percent
from afbench.reporting.terminal import printable, table
from afbench.scoring.groups import RATES

METRICS = {"recall": "recall", "precision": "precision", "f_score": "F"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {sign: "\\" + sign for sign in "&%$#_{}"}


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)  # the columns that do not hold numbers


def _p(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def verdict(comparison: Comparison) -> str:
    best, metric = comparison.systems[0], METRICS[comparison.metric]
    if not comparison.comparisons:
        return f"{best['name']} has a recall of {best['recall']:.1%} at a precision of {best['precision']:.1%}."
    top = comparison.comparisons[0]
    difference, low, high = (100 * top[name] for name in ("difference", "low", "high"))
    gap = f"{difference:.1f} points of {metric} (95% interval {low:.1f} to {high:.1f})"
    if (low, high) == (-100, 100):
        return f"There are too few queries to compare {top['a']} with {top['b']}; it takes at least five."
    if top["p_value"] < SIGNIFICANT:
        return f"{top['a']} is better than {top['b']}, by {gap}."
    return f"These queries cannot tell {top['a']} from {top['b']}: they differ by {gap}."


def ranking(comparison: Comparison) -> Grid:
    rows = [[f"{one['rank']}. {one['name']}", *(percent(one, name) for name in RATES)] for one in comparison.systems]
    return Grid(f"Pooled {comparison.level}, in percent, with 95% intervals", ["matcher", *METRICS.values()], rows)


def differences(comparison: Comparison) -> Grid:
    rows = [
        [
            pair["a"],
            pair["b"],
            f"{100 * pair['difference']:+.1f}",
            f"{100 * pair['low']:+.1f} to {100 * pair['high']:+.1f}",
            _p(pair["p_value"]),
        ]
        for pair in comparison.comparisons
    ]
    title = f"Paired differences in {METRICS[comparison.metric]}, with p corrected for their number"
    return Grid(title, ["matcher", "against", "points", "95% interval", "p"], rows, (0, 1))


def thresholds(comparison: Comparison) -> Grid:
    def cells(choice: dict[str, Any] | None) -> list[str]:
        return (
            [f"{choice['threshold']:.12g}", *(percent(choice, name) for name in RATES)]
            if choice
            else ["none", "", "", ""]
        )

    goals = {"best": "best F", "at_precision": f"precision {100 * comparison.target_precision:g}%"}
    scored = [one for one in comparison.systems if one["thresholds"]]
    rows = [[one["name"], goal, *cells(one["thresholds"][key])] for one in scored for key, goal in goals.items()]
    title = "Thresholds chosen on half of the queries, and scored on the other half"
    return Grid(title, ["matcher", "goal", "lowest score", *METRICS.values()], rows, (0, 1))


def costs(comparison: Comparison) -> Grid:
    rows = [
        [one["name"], *(f"{value:,.0f}" for value in one["cost"].values())] for one in comparison.systems if one["cost"]
    ]
    return Grid("Cost of indexing and querying", ["matcher", "wall s", "CPU s", "peak MB"], rows)


def alarms(comparison: Comparison) -> Grid:
    def cell(counts: dict[str, Any], prefix: str) -> str:
        rate = counts[f"{prefix}per_hour"]
        return (
            "no such audio"
            if rate is None
            else f"{rate:.1f} ({counts[f'{prefix}count']:,} in {counts[f'{prefix}hours']:.2f} h)"
        )

    measured = [one for one in comparison.systems if one["false_alarms"]]
    rows = [[one["name"], *(cell(one["false_alarms"], prefix) for prefix in ("", "negative_"))] for one in measured]
    return Grid("False alarms per hour", ["matcher", "all queries", "with no answer"], rows)


def _wins(comparison: Comparison) -> Grid:
    rows = []
    for one in comparison.systems:
        tags = ", ".join(tag + "*" * (tag in one["clear_wins"]) for tag in one["wins"])
        rows += [
            ["" if at else one["name"], line] for at, line in enumerate(textwrap.wrap(tags, 56, break_on_hyphens=False))
        ]
    return Grid("Tags where each has the highest recall (* beyond chance)", ["matcher", "tags"], rows, (0, 1))


def _grids(comparison: Comparison) -> list[Grid]:
    return [
        grid for make in (ranking, differences, alarms, _wins, thresholds, costs) if (grid := make(comparison)).rows
    ]


def text_parts(comparison: Comparison) -> Iterator[RenderableType]:
    yield Text(printable(verdict(comparison)), "bold")
    for grid in _grids(comparison):
        yield Text("\n" + grid.title, "bold")
        yield table(grid.header, grid.rows, grid.words)
    yield f"\nSignature: {comparison.signature}"


def as_markdown(comparison: Comparison) -> str:
    lines = [markdown(verdict(comparison))]
    for grid in _grids(comparison):
        rule = ["---" if at in grid.words else "---:" for at in range(len(grid.header))]
        rows = (map(markdown, grid.header), rule, *(map(markdown, row) for row in grid.rows))
        lines += ["", f"**{markdown(grid.title)}**", "", *("| " + " | ".join(row) + " |" for row in rows)]
    return "\n".join([*lines, "", f"Signature: `{comparison.signature}`"])


def as_latex(comparison: Comparison) -> str:
    def row(cells: Sequence[str]) -> str:
        return " & ".join("".join(_LATEX.get(sign, sign) for sign in printable(cell)) for cell in cells) + r" \\"

    lines = [f"% {comparison.signature}", r"% Needs \usepackage{booktabs}."]
    for grid in _grids(comparison):
        columns = "".join("l" if at in grid.words else "r" for at in range(len(grid.header)))
        lines += ["", f"% {grid.title}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(grid.header), r"\midrule"]
        lines += [*map(row, grid.rows), r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)
