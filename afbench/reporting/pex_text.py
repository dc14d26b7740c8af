"""Format the result of `afbench evaluate` in the text layout of Pex's benchmark toolkit.

Pex's toolkit is an earlier fingerprinting benchmark whose output afbench reproduces. The layout has a section for each
scoring level. A section has a line for each query-reference pair that has an annotation or a match. Then come the
subtotals for each query, each reference and each distortion tag. The section's last line is the total. The output can
have millions of lines, so whole columns are formatted at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from afbench.common.numbers import format_number
from afbench.evaluation.evaluate import Evaluation
from afbench.reporting import captions
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named

_ROWS_PER_BLOCK = 500  # A block of this many rows can be joined and written within the processor's cache.
_RATE_LETTERS = {"recall": "R", "precision": "P", "f_score": "F"}
_Formatter = Callable[[Any], str]


def rate_columns(evaluation: Evaluation, level: str) -> list[str]:
    """Return the column names of a scoring level's main metrics, with the prefix `pooled_` if they are pooled.

    A pooled metric, such as pooled recall, is computed once from the summed counts of all query-reference pairs. A
    metric that is not pooled is computed for each pair, and then averaged.
    """
    prefix = "pooled_" if evaluation.is_pooled(level) else ""
    return [prefix + rate for rate in level_named(level).headline]


def level_specific_columns(evaluation: Evaluation, level: str) -> list[str]:
    """Return the names of a scoring level's metrics other than its main metrics, counts and confidence bounds."""
    return [
        name
        for name in evaluation.levels[level].total
        if name not in (*level_named(level).headline, *COUNTS)
        and not name.startswith("pooled_")
        and not name.endswith(("_low", "_high"))
    ]


def format_metric(value: float | None) -> str:
    """Format an integer in full, any other number with three decimals, and None or NaN as "none"."""
    if isinstance(value, int):
        return str(value)
    return "none" if value is None or value != value else f"{value:.3f}"


def format_column(values: pd.Series, formatter: _Formatter) -> np.ndarray:
    """Return a column as an array of strings. For speed, `formatter` is called only once for each distinct value."""
    codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
    return np.array([formatter(value) for value in distinct.tolist()], dtype=object)[codes]


def text_blocks(evaluation: Evaluation) -> Iterator[str]:
    """Yield the complete text of an evaluation, in blocks of whole lines."""
    for level_name, scores in evaluation.levels.items():
        formatters = _column_formatters(evaluation, level_name)
        yield level_named(level_name).title + (" (pooled)\n" if evaluation.is_pooled(level_name) else "\n")
        if len(pairs := scores.pairs):
            tags = format_column(pairs["tags"], lambda text: f"  {text}\n" if text else "\n")
            pair_label: list[str | np.ndarray] = [
                pairs["query_id"].to_numpy(),
                "  ",
                pairs["reference_id"].to_numpy(),
                tags,
            ]
            yield from _format_rows(pairs, formatters, pair_label)
        for prefix, rows in (("", scores.queries), ("REF ", scores.references), ("TAG ", scores.tags)):
            yield from _format_rows(rows, formatters, [prefix, rows.index.to_numpy(), "\n"])
        yield from _format_rows(pd.DataFrame([scores.total]), formatters, ["TOTAL\n\n"])
    yield from (line + "\n" for line in alarm_lines(evaluation))


def explanatory_lines(evaluation: Evaluation) -> Iterator[str]:
    """Yield lines that explain the layout and repeat the totals.

    Print these lines to stderr, so that standard output contains only Pex's layout.
    """
    if any(level_named(name).from_pex for name in evaluation.levels):
        yield f"R is recall and P is precision, in percent. {captions.PEX_F}"
        if evaluation.average != "pooled":
            yield (
                "R, P and F are averaged over query-reference pairs. A missed pair counts with a precision of 100, and "
                "a falsely matched pair with a recall of 0."
            )
    yield from evaluation.total_lines()
    yield f"Signature: {evaluation.signature}"


def alarm_lines(evaluation: Evaluation) -> Iterator[str]:
    """Yield a line with the false alarms per hour in all queries, and one for the negative queries, if measured."""
    alarms = evaluation.false_alarms or {}
    for prefix, audio in (("", "all queries"), ("negative_", "negative queries")):
        if (rate := alarms.get(f"{prefix}per_hour")) is not None:
            count, hours = alarms[f"{prefix}count"], alarms[f"{prefix}hours"]
            yield f"False alarms per hour: {rate:.2f} ({count} in {hours:.3f} h of {audio})"


def _column_formatters(evaluation: Evaluation, level: str) -> dict[str, _Formatter]:
    """Map each printed column of a scoring level to a function that formats one cell, such as `TP     12  `."""

    def labelled(label: str, formatter: _Formatter) -> _Formatter:
        return lambda value: f"{label} {formatter(value):>6}  "

    def percentage(label: str) -> _Formatter:
        return lambda value: f"{label} {100 * value:6.2f}  "

    total = evaluation.levels[level].total
    columns_and_rates = zip(rate_columns(evaluation, level), level_named(level).headline, strict=True)
    formatters = {column: percentage(_RATE_LETTERS.get(rate, rate)) for column, rate in columns_and_rates}
    formatters |= {name: labelled(name.upper(), format_number) for name in COUNTS if name in total}
    return formatters | {name: labelled(name, format_metric) for name in level_specific_columns(evaluation, level)}


def _format_rows(
    rows: pd.DataFrame, formatters: Mapping[str, _Formatter], label: Sequence[str | np.ndarray]
) -> Iterator[str]:
    """Yield blocks of lines in which each row's formatted cells are followed by its label.

    The label is the text that ends a line, and is joined from the parts in `label`. A part is either a string, which is
    the same for every row, or an array with one string per row. An example is `["REF ", reference_ids, "\\n"]`.
    """
    cell_columns = [format_column(rows[name], formatter) for name, formatter in formatters.items() if name in rows]
    columns = [*cell_columns, *label]
    for start in range(0, len(rows), _ROWS_PER_BLOCK):
        stop = min(start + _ROWS_PER_BLOCK, len(rows))
        cells = np.empty((stop - start, len(columns)), dtype=object)
        for index, column in enumerate(columns):
            cells[:, index] = column if isinstance(column, str) else column[start:stop]
        yield "".join(cells.ravel().tolist())
