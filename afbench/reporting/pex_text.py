"""An evaluation in the text layout of Pex's toolkit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from afbench.common.numbers import format_number
from afbench.evaluation.evaluate import Evaluation
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named

_ROWS_AT_ONCE = 500  # few enough to be joined and written within the processor's cache
_LETTERS = {"recall": "R", "precision": "P", "f_score": "F"}
_Form = Callable[[Any], str]


def rate_columns(evaluation: Evaluation, level: str) -> list[str]:
    """The columns of the level's headline rates, in the average that is quoted."""
    prefix = "pooled_" if evaluation.is_pooled(level) else ""
    return [prefix + rate for rate in level_named(level).headline]


def own_columns(evaluation: Evaluation, level: str) -> list[str]:
    """The scores that only this level has."""
    return [
        name
        for name in evaluation.levels[level].total
        if name not in (*level_named(level).headline, *COUNTS)
        and not name.startswith("pooled_")
        and not name.endswith(("_low", "_high"))
    ]


def own_score(value: float | None) -> str:
    if isinstance(value, int):
        return str(value)
    return "none" if value is None or value != value else f"{value:.3f}"


def formatted(values: pd.Series, form: _Form) -> np.ndarray:
    """Each distinct value is formatted once."""
    codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
    return np.array([form(value) for value in distinct.tolist()], dtype=object)[codes]


def text_blocks(evaluation: Evaluation) -> Iterator[str]:
    for name, level in evaluation.levels.items():
        forms = _forms(evaluation, name)
        yield level_named(name).title + (" (pooled)\n" if evaluation.is_pooled(name) else "\n")
        if len(pairs := level.pairs):
            tags = formatted(pairs["tags"], lambda text: f"  {text}\n" if text else "\n")
            yield from _lines(
                pairs, forms, [pairs["query_id"].to_numpy(), "  ", pairs["reference_id"].to_numpy(), tags]
            )
        for word, rows in (("", level.queries), ("REF ", level.references), ("TAG ", level.tags)):
            yield from _lines(rows, forms, [word, rows.index.to_numpy(), "\n"])
        yield from _lines(pd.DataFrame([level.total]), forms, ["TOTAL\n\n"])
    yield from (line + "\n" for line in alarm_lines(evaluation))


def reading_aid(evaluation: Evaluation) -> Iterator[str]:
    """What the layout does not say, for standard error."""
    if any(level_named(name).from_pex for name in evaluation.levels):
        if evaluation.average != "pooled":
            yield "R, P and F are means over pairs, in which a missed pair has precision 100 and a false pair recall 0."
        yield "F weights precision nine to one against recall."
    yield from evaluation.total_lines()
    yield f"Signature: {evaluation.signature}"


def alarm_lines(evaluation: Evaluation) -> Iterator[str]:
    scores = evaluation.false_alarms or {}
    for prefix, audio in (("", "all queries"), ("negative_", "queries that have no answer")):
        if (rate := scores.get(f"{prefix}per_hour")) is not None:
            alarms, hours = scores[f"{prefix}count"], scores[f"{prefix}hours"]
            yield f"False alarms per hour: {rate:.2f} ({alarms} in {hours:.3f} h of {audio})"


def _forms(evaluation: Evaluation, level: str) -> dict[str, _Form]:
    def labelled(label: str, form: _Form) -> _Form:
        return lambda value: f"{label} {form(value):>6}  "

    def percentage(label: str) -> _Form:
        return lambda value: f"{label} {100 * value:6.2f}  "

    rates = zip(rate_columns(evaluation, level), level_named(level).headline, strict=True)
    forms = {name: percentage(_LETTERS.get(rate, rate)) for name, rate in rates}
    forms |= {name: labelled(name.upper(), format_number) for name in COUNTS if name in evaluation.levels[level].total}
    return forms | {name: labelled(name, own_score) for name in own_columns(evaluation, level)}


def _lines(rows: pd.DataFrame, forms: Mapping[str, _Form], label: Sequence[str | np.ndarray]) -> Iterator[str]:
    pieces = [*(formatted(rows[name], form) for name, form in forms.items() if name in rows), *label]
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, len(rows))
        cells = np.empty((last - first, len(pieces)), dtype=object)
        for at, piece in enumerate(pieces):
            cells[:, at] = piece if isinstance(piece, str) else piece[first:last]
        yield "".join(cells.ravel().tolist())
