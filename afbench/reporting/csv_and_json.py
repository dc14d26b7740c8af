"""Export the result of `afbench evaluate` as JSON, or as CSV in the layout of Pex's benchmark toolkit."""

from typing import Any

import pandas as pd

from afbench.common.files import PathLike, atomic_text_file
from afbench.evaluation.evaluate import Evaluation
from afbench.reporting.pex_text import format_column, level_specific_columns, rate_columns
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named
from afbench.tables.writer import row_writer

_LABEL_COLUMNS = ("query_id", "reference_id", "tags")


def write_csv(evaluation: Evaluation, path: PathLike) -> None:
    """Write an evaluation as a CSV file with one section for each scoring level, followed by any false-alarm rates.

    A section starts with a title and a header. It then has a row for each query-reference pair, each query, each
    reference and each tag, and ends with the total.
    """
    with atomic_text_file(path) as file:
        write = row_writer(file)
        for level_name, scores in evaluation.levels.items():
            level = level_named(level_name)
            rates = rate_columns(evaluation, level_name)
            possible_bounds = [f"{rate}_{end}" for rate in rates for end in ("low", "high")]
            bounds = [bound for bound in possible_bounds if bound in scores.total]
            non_rates = [*COUNTS, *_LABEL_COLUMNS, *level_specific_columns(evaluation, level_name)]
            write([level.title + (" (pooled)" if evaluation.is_pooled(level_name) else "")])
            write([*level.headline, *non_rates, *(bound.removeprefix("pooled_") for bound in bounds)])
            frames = [
                scores.pairs,
                scores.queries.reset_index(),
                scores.references.reset_index(),
                scores.tags.reset_index(names="tags"),
                pd.DataFrame([{**scores.total, "tags": "TOTAL"}]),
            ]
            for frame in frames:
                columns = [_csv_cells(frame, name, name not in non_rates) for name in (*rates, *non_rates, *bounds)]
                for row in zip(*columns, strict=True):
                    write(row)
            write([])
        if evaluation.false_alarms:
            for cells in (["False alarms"], evaluation.false_alarms, evaluation.false_alarms.values()):
                write(cells)


def _csv_cells(frame: pd.DataFrame, column: str, is_rate: bool) -> list[Any]:
    """Return the CSV cells of one column. A metric (`is_rate`) becomes a percentage. A missing column is empty."""
    if column not in frame:
        return [None] * len(frame)
    if is_rate:
        return format_column(frame[column], lambda rate: f"{100 * rate:.2f}").tolist()
    if column == "tags":
        return format_column(frame[column], lambda tags: tags.replace(", ", ",")).tolist()
    return frame[column].tolist()


def as_json(evaluation: Evaluation) -> dict[str, Any]:
    """Convert an evaluation to the dictionary that `afbench evaluate --format json` prints."""
    levels = {}
    for level_name, scores in evaluation.levels.items():
        indexed_frames = {"tags": scores.tags, "references": scores.references}
        if level_named(level_name).row == "query":
            indexed_frames["queries"] = scores.queries
        if len(scores.lengths):
            indexed_frames["lengths"] = scores.lengths
        level_json: dict[str, Any] = {"total": _json_rows(pd.DataFrame([scores.total]))[0]}
        for key, frame in indexed_frames.items():
            level_json[key] = dict(zip(frame.index, _json_rows(frame), strict=True))
        level_json["pairs"] = _json_rows(scores.pairs)
        levels[level_name] = level_json
    alarms = {"false_alarms": evaluation.false_alarms} if evaluation.false_alarms else {}
    return {"signature": evaluation.signature, "levels": levels, **alarms}


def _json_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Convert each row of a frame to a dictionary.

    The tags become a list. Pooled metrics are those computed from summed counts. They go in a nested dictionary, so the
    column `pooled_recall` becomes `{"pooled": {"recall": ...}}`.
    """

    def as_records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    columns = {str(name): frame[name].tolist() for name in frame}
    if "tags" in columns:
        columns["tags"] = [tags.split(", ") if tags else [] for tags in columns["tags"]]
    pooled_names = [name for name in columns if name.startswith("pooled_")]
    if pooled_names:
        pooled_columns = {name.removeprefix("pooled_"): columns.pop(name) for name in pooled_names}
        columns["pooled"] = as_records(pooled_columns)
    return as_records(columns)
