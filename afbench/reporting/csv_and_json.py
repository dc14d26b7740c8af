"""An evaluation as the CSV of Pex's toolkit, and as JSON."""

from typing import Any

import pandas as pd

from afbench.common.files import PathLike, atomic_text_file
from afbench.evaluation.evaluate import Evaluation
from afbench.reporting.pex_text import formatted, own_columns, rate_columns
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named
from afbench.tables.writer import row_writer

_NAMES = ("query_id", "reference_id", "tags")


def write_csv(evaluation: Evaluation, path: PathLike) -> None:
    with atomic_text_file(path) as file:
        write = row_writer(file)
        for name, level in evaluation.levels.items():
            rates = rate_columns(evaluation, name)
            bounds = [bound for rate in rates for end in ("low", "high") if (bound := f"{rate}_{end}") in level.total]
            others = [*COUNTS, *_NAMES, *own_columns(evaluation, name)]
            write([level_named(name).title + (" (pooled)" if evaluation.is_pooled(name) else "")])
            write([*level_named(name).headline, *others, *(bound.removeprefix("pooled_") for bound in bounds)])
            groups = level.queries.reset_index(), level.references.reset_index(), level.tags.reset_index(names="tags")
            for rows in (level.pairs, *groups, pd.DataFrame([{**level.total, "tags": "TOTAL"}])):
                columns = [_cells(rows, key, key not in others) for key in (*rates, *others, *bounds)]
                for row in zip(*columns, strict=True):
                    write(row)
            write([])
        if evaluation.false_alarms:
            for cells in (["False alarms"], evaluation.false_alarms, evaluation.false_alarms.values()):
                write(cells)


def _cells(rows: pd.DataFrame, column: str, is_rate: bool) -> list[Any]:
    if column not in rows:
        return [None] * len(rows)
    if is_rate or column == "tags":
        return formatted(
            rows[column], lambda cell: f"{100 * cell:.2f}" if is_rate else cell.replace(", ", ",")
        ).tolist()
    return rows[column].tolist()


def as_json(evaluation: Evaluation) -> dict[str, Any]:
    levels = {}
    for name, level in evaluation.levels.items():
        named = {
            "tags": level.tags,
            "references": level.references,
            **({"queries": level.queries} if level_named(name).row == "query" else {}),
            **({"lengths": level.lengths} if len(level.lengths) else {}),
        }
        levels[name] = {
            "total": _rows(pd.DataFrame([level.total]))[0],
            **{kind: dict(zip(rows.index, _rows(rows), strict=True)) for kind, rows in named.items()},
            "pairs": _rows(level.pairs),
        }
    alarms = {"false_alarms": evaluation.false_alarms} if evaluation.false_alarms else {}
    return {"signature": evaluation.signature, "levels": levels, **alarms}


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """`pooled_recall` becomes `recall` inside `pooled`."""

    def records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    columns = {str(name): frame[name].tolist() for name in frame}
    if "tags" in columns:
        columns["tags"] = [tags.split(", ") if tags else [] for tags in columns["tags"]]
    if pooled := {
        name.removeprefix("pooled_"): columns.pop(name) for name in list(columns) if name.startswith("pooled_")
    }:
        columns["pooled"] = records(pooled)
    return records(columns)
