"""Annotations, which come from the recipes alone."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from afbench.common.numbers import format_number
from afbench.dataset.layout import Layout
from afbench.generation.planning.recipe import Join, Recipe
from afbench.tables.columns import TIMES
from afbench.tables.writer import csv_rows


def write_annotations(recipes: Iterable[Recipe], layout: Layout, columns: Sequence[str]) -> None:
    """Write the annotations twice: in whole seconds, as Pex's toolkit does, and exactly."""
    with csv_rows(layout.annotations, columns) as write_whole, csv_rows(layout.exact, columns) as write_exact:
        for recipe in recipes:
            for row in () if recipe.is_negative else _rows(recipe):
                write_whole(map(_in_whole_seconds(row, recipe.sample_rate).get, columns))
                write_exact(map(_in_exact_seconds(row, recipe.sample_rate).get, columns))


def _rows(recipe: Recipe) -> Iterator[dict[str, Any]]:
    """A row for each chunk, with its times in samples."""
    following = [chunk.join for chunk in recipe.chunks[1:]]
    for chunk, span, after in zip(recipe.chunks, recipe.spans, [*following, None], strict=True):
        row: dict[str, Any] = {"reference_id": chunk.reference_id, "query_id": recipe.query_id, "tempo": 100}
        row["sweep"] = recipe.sweep
        row |= zip(TIMES, (chunk.begin, chunk.begin + chunk.length, *span), strict=True)
        for effect in chunk.effects:
            row |= zip(effect.column_names(), effect.annotation(), strict=True)
        yield (
            row
            | _join_columns("prev", chunk.join, recipe.sample_rate)
            | _join_columns("next", after, recipe.sample_rate)
        )


def _join_columns(side: str, join: Join | None, rate: int) -> dict[str, Any]:
    if join is None:
        return {}
    return {f"merge_{side}": join.type, f"merge_{side}_duration": None if join.type == "concat" else join.length / rate}


def _in_exact_seconds(row: dict[str, Any], rate: int) -> dict[str, Any]:
    return row | {name: format_number(row[name] / rate) for name in TIMES}


def _in_whole_seconds(row: dict[str, Any], rate: int) -> dict[str, Any]:
    times = {name: row[name] // rate for name in ("reference_begin", "query_begin")}  # rounded down
    times |= {name: -(-row[name] // rate) for name in ("reference_end", "query_end")}  # rounded up
    rounded = {name: round(row[name]) for name in ("tempo", "pitch", "noise_snr") if name in row}
    joins = {name: f"{row[name]:.1f}" for name in ("merge_prev_duration", "merge_next_duration") if row.get(name)}
    return row | times | rounded | joins
