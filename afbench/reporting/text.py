"""An evaluation in the text layout of Pex's toolkit."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from afbench.evaluation.evaluate import Evaluation
from afbench.scoring.groups import COUNTS, RATES, Level
from afbench.tables.writer import format_number

TITLES = {
    "files": "Track results",
    "boxes": "Bounding Box Segment results",
    "seconds": "Length Segment results",
}
_ROWS_AT_ONCE = 100_000


def rate_columns(name: str, level: Level, average: str | None) -> list[str]:
    """The columns to show as R, P and F."""
    pooled = average == "pooled" and "pooled_recall" in level.total
    return [f"pooled_{rate}" if pooled else rate for rate in RATES]


def formatted(values: pd.Series, form: Callable[[float], str]) -> np.ndarray:
    """Each distinct value is formatted once."""
    codes, distinct = pd.factorize(values.to_numpy())
    return np.array([form(value) for value in distinct.tolist()], dtype=object)[codes]


def text_blocks(evaluation: Evaluation, average: str | None = None) -> Iterator[str]:
    for name, level in evaluation.levels.items():
        forms = _forms(name, level, average)
        yield TITLES[name] + "\n"
        pairs = level.pairs
        if len(pairs):
            tags = formatted(pairs["tags"], lambda text: f"  {text}\n" if text else "\n")
            yield from _lines(
                pairs, forms, [pairs["query_id"].to_numpy(), "  ", pairs["reference_id"].to_numpy(), tags]
            )
        for word, rows in (("REF ", level.references), ("TAG ", level.tags)):
            yield from _lines(rows, forms, [word, rows.index.to_numpy(), "\n"])
        yield from _lines(pd.DataFrame([level.total]), forms, ["TOTAL\n\n"])


def _forms(name: str, level: Level, average: str | None) -> dict[str, Callable[[float], str]]:
    def percent(label: str) -> Callable[[float], str]:
        return lambda value: f"{label} {100 * value:6.2f}  "

    def number(label: str) -> Callable[[float], str]:
        return lambda value: f"{label} {format_number(value):>6}  "

    forms = dict(zip(rate_columns(name, level, average), map(percent, "RPF"), strict=True))
    return forms | {count: number(count.upper()) for count in COUNTS if count in level.total}


def _lines(
    rows: pd.DataFrame, forms: Mapping[str, Callable[[float], str]], label: Sequence[str | np.ndarray]
) -> Iterator[str]:
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows.iloc[first : first + _ROWS_AT_ONCE]
        pieces: list[str | np.ndarray] = [formatted(part[name], form) for name, form in forms.items() if name in part]
        pieces += [piece if isinstance(piece, str) else piece[first : first + len(part)] for piece in label]
        cells = np.empty((len(part), len(pieces)), dtype=object)
        for at, piece in enumerate(pieces):
            cells[:, at] = piece
        yield "".join(cells.ravel().tolist())
