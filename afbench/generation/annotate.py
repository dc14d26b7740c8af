"""Annotations, which come from the recipes alone."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from afbench.dataset.layout import Layout
from afbench.generation.recipe import Join, Recipe
from afbench.tables.columns import TIMES
from afbench.tables.writer import csv_rows, format_number


def write_annotations(recipes: Iterable[Recipe], layout: Layout, columns: Sequence[str]) -> None:
    """Write the toolkit's file, in whole seconds, and its exact twin."""
    with csv_rows(layout.annotations, columns) as write_whole, csv_rows(layout.exact, columns) as write_exact:
        for recipe in recipes:
            for row in () if recipe.is_negative else _rows(recipe):
                write_whole(map(_whole(row, recipe.sample_rate).get, columns))
                write_exact(map(_exact(row, recipe.sample_rate).get, columns))


def _rows(recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Times are in samples."""
    following = [chunk.join for chunk in recipe.chunks[1:]]
    for chunk, span, after in zip(recipe.chunks, recipe.spans, [*following, None], strict=True):
        row: dict[str, Any] = {"reference_id": chunk.reference_id, "query_id": recipe.query_id, "tempo": 100}
        row["sweep"] = recipe.sweep
        row |= zip(TIMES, (chunk.begin, chunk.begin + chunk.length, *span), strict=True)
        for effect in chunk.effects:
            row |= zip(effect.columns, effect.annotation(), strict=True)
        yield row | _merge("prev", chunk.join, recipe.sample_rate) | _merge("next", after, recipe.sample_rate)


def _merge(side: str, join: Join | None, rate: int) -> dict[str, Any]:
    if join is None:
        return {}
    return {f"merge_{side}": join.type, f"merge_{side}_duration": None if join.type == "concat" else join.length / rate}


def _exact(row: dict[str, Any], rate: int) -> dict[str, Any]:
    return row | {name: format_number(row[name] / rate) for name in TIMES}


def _whole(row: dict[str, Any], rate: int) -> dict[str, Any]:
    times = {name: row[name] // rate if name.endswith("begin") else -(-row[name] // rate) for name in TIMES}
    rounded = {name: round(row[name]) for name in ("tempo", "pitch", "noise_snr") if name in row}
    joins = {name: f"{row[name]:.1f}" for name in ("merge_prev_duration", "merge_next_duration") if row.get(name)}
    return row | times | rounded | joins
