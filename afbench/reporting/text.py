"""An evaluation in the text layout of Pex's toolkit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from afbench.evaluation.evaluate import LEVELS, Evaluation
from afbench.scoring.groups import COUNTS, RATES
from afbench.tables.writer import format_number

_ROWS_AT_ONCE = 100_000
_Form = Callable[[Any], str]


def rate_columns(evaluation: Evaluation, level: str) -> list[str]:
    """The columns to show as R, P and F."""
    return ["pooled_" * evaluation.is_pooled(level) + rate for rate in RATES]


def own_columns(evaluation: Evaluation, level: str) -> list[str]:
    """The scores that only this level has."""
    return [
        name
        for name in evaluation.levels[level].total
        if not name.startswith((*RATES, "pooled_")) and name not in COUNTS
    ]


def own_score(value: float | None) -> str:
    return "none" if value is None or value != value else f"{value:.3f}"


def formatted(values: pd.Series, form: _Form) -> np.ndarray:
    """Each distinct value is formatted once."""
    codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
    return np.array([form(value) for value in distinct.tolist()], dtype=object)[codes]


def text_blocks(evaluation: Evaluation) -> Iterator[str]:
    for name, level in evaluation.levels.items():
        forms = _forms(evaluation, name)
        yield LEVELS[name].title + (" (pooled)\n" if evaluation.is_pooled(name) else "\n")
        if len(pairs := level.pairs):
            tags = formatted(pairs["tags"], lambda text: f"  {text}\n" if text else "\n")
            yield from _lines(
                pairs, forms, [pairs["query_id"].to_numpy(), "  ", pairs["reference_id"].to_numpy(), tags]
            )
        for word, rows in (("", level.queries), ("REF ", level.references), ("TAG ", level.tags)):
            yield from _lines(rows, forms, [word, rows.index.to_numpy(), "\n"])
        yield from _lines(pd.DataFrame([level.total]), forms, ["TOTAL\n\n"])
    yield from (line + "\n" for line in alarm_lines(evaluation))


def alarm_lines(evaluation: Evaluation) -> Iterator[str]:
    scores = evaluation.false_alarms or {}
    for prefix, audio in (("", "all queries"), ("negative_", "queries that have no answer")):
        if (rate := scores.get(f"{prefix}per_hour")) is not None:
            alarms, hours = scores[f"{prefix}count"], scores[f"{prefix}hours"]
            yield f"False alarms per hour: {rate:.2f} ({alarms} in {hours:.3f} h of {audio})"


def _forms(evaluation: Evaluation, level: str) -> dict[str, _Form]:
    def labelled(label: str, form: _Form) -> _Form:
        return lambda value: f"{label} {form(value):>6}  "

    rates = zip(rate_columns(evaluation, level), "RPF", strict=True)
    forms = {name: labelled(label, lambda value: f"{100 * value:.2f}") for name, label in rates}
    forms |= {name: labelled(name.upper(), format_number) for name in COUNTS if name in evaluation.levels[level].total}
    return forms | {name: labelled(name, own_score) for name in own_columns(evaluation, level)}


def _lines(rows: pd.DataFrame, forms: Mapping[str, _Form], label: Sequence[str | np.ndarray]) -> Iterator[str]:
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows.iloc[first : first + _ROWS_AT_ONCE]
        pieces: list[str | np.ndarray] = [formatted(part[name], form) for name, form in forms.items()]
        pieces += [piece if isinstance(piece, str) else piece[first : first + len(part)] for piece in label]
        cells = np.empty((len(part), len(pieces)), dtype=object)
        for at, piece in enumerate(pieces):
            cells[:, at] = piece
        yield "".join(cells.ravel().tolist())
