"""An evaluation's TOTAL and TAG rows, as tables for people."""

import shutil
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from rich.console import RenderableType
from rich.text import Text

from afbench.evaluation.evaluate import LEVELS, Evaluation
from afbench.reporting.terminal import table
from afbench.reporting.text import alarm_lines, own_columns, own_score, rate_columns
from afbench.scoring.groups import COUNTS, Level
from afbench.tables.writer import format_number

_WIDTH_WITH_COUNTS = 105  # in a narrower terminal, only TOTAL's are shown


def summarised(evaluation: Evaluation) -> Evaluation:
    return replace(
        evaluation, levels={name: Level(level.total, level.tags) for name, level in evaluation.levels.items()}
    )


def percent(row: Mapping[str, float], name: str) -> str:
    """A rate, and its interval if the row has one."""
    bounds = f" ({100 * row[f'{name}_low']:.1f}-{100 * row[f'{name}_high']:.1f})" if f"{name}_low" in row else ""
    return f"{100 * row[name]:.1f}{bounds}"


def summary_parts(evaluation: Evaluation) -> Iterator[RenderableType]:
    for name, level in evaluation.levels.items():
        average = "pooled" if evaluation.is_pooled(name) else "mean over pairs" if len(level.tags) else "mean"
        rates, counts = rate_columns(evaluation, name), [count for count in COUNTS if count in level.total]
        if counts and sys.stdout.isatty() and shutil.get_terminal_size().columns < _WIDTH_WITH_COUNTS:
            average += "".join(f", {count.upper()} {format_number(round(level.total[count]))}" for count in counts)
            counts = []
        rows: dict[Any, Any] = {"TOTAL": level.total, **level.tags.to_dict("index")}
        yield Text(f"{name}, {average}", "bold")
        cells = (
            [label, *(percent(row, rate) for rate in rates), *(format_number(round(row[count], 3)) for count in counts)]
            for label, row in rows.items()
        )
        yield table(["", "recall", "precision", "F" if LEVELS[name].toolkit else "F1", *map(str.upper, counts)], cells)
        if own := own_columns(evaluation, name):
            yield ""
            yield table(["", "TOTAL"], ([score, own_score(level.total[score])] for score in own))
        yield ""
    yield from alarm_lines(evaluation)
    yield "Rates are in percent. In brackets: 95% intervals, which need five queries."
    yield "A tag leaves out pairs that have no annotation."
    yield f"Signature: {evaluation.signature}"
