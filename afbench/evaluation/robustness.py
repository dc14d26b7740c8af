"""Recall against the strength of one distortion."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afbench.evaluation.systems import Field, System
from afbench.scoring.intervals import Floats, ratio
from afbench.scoring.seconds import segment_seconds
from afbench.scoring.statistics import rate, rate_interval, resampled
from afbench.tables.writer import format_number

_MOST_VALUES = 8  # an axis with no more distinct values has a point for each, and any other has bins


@dataclass(frozen=True)
class Axis:
    """`lines` has, for each system, a frame of `recall`, `low` and `high` with a row for each of `labels`."""

    name: str
    title: str
    labels: list[str]
    chunks: list[int]
    lines: dict[str, pd.DataFrame]
    values: list[float]  # of the points, in a sweep
    halving: dict[str, list[float]]  # in a sweep, where each system's recall falls to half of its best


def robustness(field: Field, seed: int) -> Iterator[Axis]:
    found = [_by_annotation(field, system) for system in field.systems]
    sweep = _sweep(field.annotations)
    for name, title, values, edges in [sweep] if sweep else _axes(field.annotations):
        if values.nunique() < 2:
            continue
        points, labels = _binned(values, edges)
        lines = {
            system.name: _line(field, system, points[system.case.annotations.row], len(labels), *counts, seed)
            for system, counts in zip(field.systems, found, strict=True)
        }
        steps = sorted(values.unique().tolist()) if sweep else []
        halving = {system: halving_points(steps, line["recall"].tolist()) for system, line in lines.items() if sweep}
        yield Axis(name, title, labels, np.bincount(points[points >= 0]).tolist(), lines, steps, halving)


def halving_points(values: Sequence[float], recalls: Sequence[float]) -> list[float]:
    """On each side of the best recall, where the line between two points first falls to half of it."""
    best = int(np.argmax(recalls))
    half, found = recalls[best] / 2, []
    for side in (range(best, -1, -1), range(best, len(values))):
        for near, far in itertools.pairwise(side):
            if recalls[far] <= half < recalls[near]:
                found.append(
                    round(float(np.interp(half, [recalls[far], recalls[near]], [values[far], values[near]])), 1)
                )
                break
    return found


def _sweep(annotations: pd.DataFrame) -> tuple[str, str, pd.Series, Sequence[float]] | None:
    if "sweep" not in annotations:
        return None
    parts = annotations["sweep"].astype(object).str.extract(r"^([a-z_]+)=(-?[0-9]+(?:\.[0-9]+)?)$")
    if parts[0].nunique(dropna=False) != 1 or parts[0].isna().any():
        return None
    name = parts[0].iloc[0]
    return name, f"Sweep of {name}", parts[1].astype(float), ()


def _axes(annotations: pd.DataFrame) -> Iterator[tuple[str, str, pd.Series, Sequence[float]]]:
    """Each annotation's value on an axis, NaN if it has no place there, and the axis's bin edges."""
    tempo, pitch = annotations["tempo"].round(), annotations["pitch"].fillna(0).round()
    by_tempo = (79, 93, 100, 101, 108, 127)  # the edges of the tags
    yield "tempo", "Tempo alone, %", tempo.where(pitch == 0), by_tempo
    yield "pitch", "Pitch alone, cents", pitch.where(tempo == 100), (-408, -125, 0, 1, 126, 409)
    yield "speed", "Tempo and pitch together, %", tempo.where((tempo == 100) == (pitch == 0)), by_tempo
    yield "snr", "Signal-to-noise ratio, dB", annotations["noise_snr"].round(), (-5, 0, 5, 10, 15, 20)
    if "query_begin" in annotations:
        seconds = (annotations["query_end"] - annotations["query_begin"]).round()
        yield "length", "Chunk length, s", seconds, (10, 15, 20, 25, 30) if seconds.max() > 15 else (3, 5, 7, 9, 11)


def _binned(values: pd.Series, edges: Sequence[float]) -> tuple[np.ndarray, list[str]]:
    """Each annotation's point, or -1, and the points' labels, which name the values that are really in them."""
    bins = (
        values
        if values.nunique() <= _MOST_VALUES or not edges
        else pd.Series(np.digitize(values, edges), values.index).where(values.notna())
    )
    points = pd.factorize(bins, sort=True)[0]
    ranges = values[points >= 0].groupby(points[points >= 0]).agg(["min", "max"]).map(format_number).to_numpy()
    return points, [low if low == high else f"{low}\nto {high}" for low, high in ranges]


def _by_annotation(field: Field, system: System) -> tuple[Floats, Floats]:
    """TP and FN for each annotation. Where a level counts only pairs, annotations share their pair's equally."""
    case = system.case
    if field.level == "seconds":
        counts = segment_seconds(case, field.rules.pex_compat)
        return counts["tp"].astype(float), counts["fn"].astype(float)
    counts, pair = field.counts(case), case.annotations.pair
    return counts["tp"][pair] / case.count(case.annotations)[pair], counts["fn"][pair] / case.count(case.annotations)[
        pair
    ]


def _line(
    field: Field, system: System, points: np.ndarray, size: int, tp: Floats, fn: Floats, seed: int
) -> pd.DataFrame:
    on_axis = points >= 0
    cell = (system.rows[system.case.pair_query[system.case.annotations.pair]] * size + points)[on_axis]
    sums = {
        name: np.bincount(cell, values[on_axis], len(field.query_ids) * size).reshape(-1, size)
        for name, values in {"tp": tp, "fn": fn, "fp": 0 * tp, "size": 1 + 0 * tp}.items()
    }
    low, high = rate_interval(rate("recall", 1)(resampled(sums, seed)), sums["size"])
    recall = ratio(sums["tp"].sum(axis=0), (sums["tp"] + sums["fn"]).sum(axis=0), 0)
    return pd.DataFrame({"recall": recall, "low": low, "high": high})
