"""An evaluation as the toolkit's CSV, and as JSON."""

from typing import Any

import pandas as pd

from afbench.common.files import PathLike, writing
from afbench.evaluation.evaluate import Evaluation
from afbench.reporting.text import TITLES, formatted, rate_columns
from afbench.scoring.groups import COUNTS, RATES
from afbench.tables.writer import row_writer

_NAMES = ("query_id", "reference_id", "tags")


def write_csv(evaluation: Evaluation, path: PathLike, average: str | None = None) -> None:
    with writing(path) as file:
        write = row_writer(file)
        for name, level in evaluation.levels.items():
            write([TITLES[name]])
            write([*RATES, *COUNTS, *_NAMES])
            pairs = level.pairs.assign(tags=formatted(level.pairs["tags"], lambda text: str(text).replace(", ", ",")))
            total = pd.DataFrame([{**level.total, "tags": "TOTAL"}])
            for rows in (pairs, level.references.reset_index(), level.tags.reset_index(names="tags"), total):
                shown = rate_columns(name, level, average)
                columns = [formatted(rows[rate], lambda value: f"{100 * value:.2f}").tolist() for rate in shown]
                columns += [rows[key].tolist() if key in rows else [None] * len(rows) for key in (*COUNTS, *_NAMES)]
                for row in zip(*columns, strict=True):
                    write(row)
            write([])


def as_json(evaluation: Evaluation) -> dict[str, Any]:
    levels = {}
    for name, level in evaluation.levels.items():
        levels[name] = {
            "total": _rows(pd.DataFrame([level.total]))[0],
            "tags": dict(zip(level.tags.index, _rows(level.tags), strict=True)),
            "references": dict(zip(level.references.index, _rows(level.references), strict=True)),
            "pairs": _rows(level.pairs),
        }
    return {"signature": evaluation.signature, "levels": levels}


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """`pooled_recall` becomes `recall` inside `pooled`."""

    def records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    columns = {str(name): frame[name].tolist() for name in frame}
    if "tags" in columns:
        columns["tags"] = [tags.split(", ") if tags else [] for tags in columns["tags"]]
    if pooled := {rate: columns.pop(f"pooled_{rate}") for rate in RATES if f"pooled_{rate}" in columns}:
        columns["pooled"] = records(pooled)
    return records(columns)
