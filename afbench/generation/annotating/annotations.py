"""Write a dataset's annotations (its ground truth), with one row for each chunk of each query.

A chunk is a distorted excerpt of a track. Its annotation is computed from the query's recipe, which records every
random choice, so no audio is read. A chunk whose audio is not in the catalogue gets no row. A chunk that was cut up,
looped or played at a varying speed gets a row for each of its parts.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, zip_longest
from typing import Any

from afbench.common.numbers import format_number
from afbench.dataset.layout import Layout
from afbench.distortions.effect import Effect
from afbench.generation.planning.recipe import Join, Recipe
from afbench.tables.columns import TAGS, TIMES
from afbench.tables.writer import csv_rows


def write_annotations(recipes: Iterable[Recipe], layout: Layout, columns: Sequence[str]) -> None:
    """Write the annotations twice: with times in whole seconds, as in Pex's benchmark, and with exact times."""
    with csv_rows(layout.annotations, columns) as write_whole, csv_rows(layout.exact, columns) as write_exact:
        for recipe in recipes:
            for row in annotation_rows(recipe):
                write_whole(map(_in_whole_seconds(row, recipe.sample_rate).get, columns))
                write_exact(map(_in_exact_seconds(row, recipe.sample_rate).get, columns))


def annotation_rows(recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Yield the annotation rows for the chunks of `recipe` that are in the catalogue, with their times in samples."""
    joins = [chunk.join for chunk in recipe.chunks]
    chain = recipe.programme.chain if recipe.programme else []
    for slot, (chunk, (start, _), next_join) in enumerate(zip_longest(recipe.chunks, recipe.spans, joins[1:])):
        if not chunk.is_reference:
            continue
        row: dict[str, Any] = {"reference_id": chunk.reference_id, "query_id": recipe.query_id, "sweep": recipe.sweep}
        if chunk.placement:
            row |= {"play": chunk.placement.kind, "play_level": format_number(chunk.placement.level_db)}
        if any(join and join.type == "mix" for join in joins):
            levels = [(join and join.level_db) or 0 for join in joins]
            row["mix_level"] = format_number(levels[slot] - max(levels[:slot] + levels[slot + 1 :]))
        row |= _effect_cells([*chunk.effects, *chain])
        row |= _join_columns("prev", chunk.join, recipe.sample_rate)
        row |= _join_columns("next", next_join, recipe.sample_rate)
        for part in chunk.parts:
            times = (
                chunk.begin + part.source_begin,
                chunk.begin + part.source_end,
                start + part.begin,
                start + part.end,
            )
            changes = {"tempo": round(row["tempo"] * part.speed, 4)} if part.speed != 1 else {}
            if part.cents:
                changes["pitch"] = row.get("pitch", 0) + part.cents
            yield row | dict(zip(TIMES, times, strict=True)) | changes


def _effect_cells(effects: Sequence[Effect]) -> dict[str, Any]:
    """Return the cells that describe the `effects` of a chunk.

    Changes of tempo and of pitch are combined. If any other column is already filled, the later effect gets columns
    with a number, such as `codec_2`. The scoring code does not read those, so that effect's tags go in the `tags` cell.
    """
    cells: dict[str, Any] = {}
    tags: list[str] = []
    repeated = []
    for effect in effects:
        new_cells = effect.cells()
        tags += effect.extra_tags()
        if "tempo" in new_cells and "tempo" in cells:
            cells["tempo"] *= new_cells.pop("tempo") / 100
        if "pitch" in new_cells and "pitch" in cells:
            cells["pitch"] += new_cells.pop("pitch")
        if new_cells.keys() & cells.keys():
            repeated.append(effect.effect)
            values = ((column, new_cells.get(column.name)) for column in effect.columns)
            tags += [column.tag(value) for column, value in values if column.tag and value is not None]
            if sum(other.effect == effect.effect for other in effects) > 1 and not effect.takes_parameters:
                tags.append(f"repeated:{effect.effect}")
            number = next(n for n in count(2) if not any(f"{name}_{n}" in cells for name in new_cells))
            new_cells = {f"{name}_{number}": value for name, value in new_cells.items()}
        cells |= new_cells
    lists = {"repeated_effects": " ".join(repeated), TAGS: "; ".join(dict.fromkeys(filter(None, tags)))}
    return {"tempo": 100} | cells | {name: text for name, text in lists.items() if text}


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
