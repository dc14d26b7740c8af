"""Write a dataset's annotations (its ground truth), with one row for each chunk of each query.

A chunk is a distorted excerpt of a track. Its annotation is computed from the query's recipe, which records every
random choice, so no audio is read. A chunk whose audio is not in the catalogue gets no row.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

from afbench.common.numbers import format_number
from afbench.dataset.layout import Layout
from afbench.generation.planning.recipe import Join, Recipe
from afbench.tables.columns import TIMES
from afbench.tables.writer import csv_rows


def write_annotations(recipes: Iterable[Recipe], layout: Layout, columns: Sequence[str]) -> None:
    """Write the annotations twice: with times in whole seconds, as in Pex's benchmark, and with exact times."""
    with csv_rows(layout.annotations, columns) as write_whole, csv_rows(layout.exact, columns) as write_exact:
        for recipe in recipes:
            for row in _rows(recipe):
                write_whole(map(_in_whole_seconds(row, recipe.sample_rate).get, columns))
                write_exact(map(_in_exact_seconds(row, recipe.sample_rate).get, columns))


def _rows(recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Yield one annotation row for each chunk of `recipe` that is in the catalogue, with its times in samples."""
    next_joins = [chunk.join for chunk in recipe.chunks[1:]]
    chain = recipe.programme.chain if recipe.programme else []
    for chunk, query_span, next_join in zip_longest(recipe.chunks, recipe.spans, next_joins):
        if not chunk.is_reference:
            continue
        row: dict[str, Any] = {"reference_id": chunk.reference_id, "query_id": recipe.query_id, "tempo": 100}
        row["sweep"] = recipe.sweep
        row |= zip(TIMES, (chunk.begin, chunk.begin + chunk.length, *query_span), strict=True)
        if chunk.placement:
            row |= {"play": chunk.placement.kind, "play_level": format_number(chunk.placement.level_db)}
        for effect in (*chunk.effects, *chain):
            row |= zip(effect.column_names(), effect.annotation(), strict=True)
        yield (
            row
            | _join_columns("prev", chunk.join, recipe.sample_rate)
            | _join_columns("next", next_join, recipe.sample_rate)
        )


def _join_columns(side: str, join: Join | None, rate: int) -> dict[str, Any]:
    """Return the columns that describe a chunk's transition to a neighbouring chunk. `side` is `prev` or `next`."""
    if join is None:
        return {}
    return {f"merge_{side}": join.type, f"merge_{side}_duration": None if join.type == "concat" else join.length / rate}


def _in_exact_seconds(row: dict[str, Any], rate: int) -> dict[str, Any]:
    """Convert the times in `row` from samples to fractional seconds."""
    return row | {name: format_number(row[name] / rate) for name in TIMES}


def _in_whole_seconds(row: dict[str, Any], rate: int) -> dict[str, Any]:
    """Convert the times in `row` from samples to whole seconds, and round its other values as Pex's toolkit does."""
    times = {name: row[name] // rate for name in ("reference_begin", "query_begin")}  # Begin times are rounded down.
    times |= {name: -(-row[name] // rate) for name in ("reference_end", "query_end")}  # End times are rounded up.
    rounded = {name: round(row[name]) for name in ("tempo", "pitch", "noise_snr") if name in row}
    joins = {name: f"{row[name]:.1f}" for name in ("merge_prev_duration", "merge_next_duration") if row.get(name)}
    return row | times | rounded | joins
