"""How much a matcher finds, against the strength of one distortion."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afbench.distortions import SWEEP_AXES
from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.confidence import rate_intervals, resample
from afbench.scoring.level import Level, Ratio
from afbench.scoring.ranges import Ints

# Outside a sweep, neighbouring values are pooled until a point has this many chunks, and draws.
_FEWEST_CHUNKS, _FEWEST_DRAWS = 10, 6
_MOST_POINTS = 8
LEAST_RATE_TO_HALVE = 0.2  # in a curve that stays lower, a fall by half is too easily chance


@dataclass(frozen=True)
class Curves:
    """One distortion's curve for each system. A point lies at the mean value of its chunks."""

    name: str
    title: str
    unit: str
    is_sweep: bool
    values: list[float]
    chunks: list[int]
    lines: dict[str, pd.DataFrame]  # for each system: the `rate`, `low` and `high` of each point

    @property
    def halving(self) -> dict[str, list[float] | None]:
        """In a sweep, the values at which each system falls to half of its best; None if that best is too low."""
        lines = self.lines if self.is_sweep else {}
        return {system: halving_points(self.values, line["rate"].tolist()) for system, line in lines.items()}


def robustness(benchmark: Benchmark, level: Level) -> Iterator[Curves]:
    """The curves of a sweep; or, in any other dataset, of each distortion that has chunks enough for two points."""
    found = {system: _found_by_annotation(benchmark, system, level) for system in benchmark.systems}
    draw = found[benchmark.systems[0]][1]
    annotations = benchmark.truth.annotations_at(level.unit(benchmark.options))
    sweep = _sweep(annotations)
    for name, title, unit, values in [sweep] if sweep else _distortions(annotations):
        point = pd.factorize(values, sort=True)[0] if sweep else _pooled_points(values.to_numpy(), draw)
        if point.max(initial=-1) < 1:
            continue
        means = values[point >= 0].groupby(point[point >= 0]).mean().round(6).tolist()
        lines = {system.name: _line(benchmark, share, draw, point) for system, (share, _) in found.items()}
        yield Curves(name, title, unit, bool(sweep), means, np.bincount(point[point >= 0]).tolist(), lines)


def halving_points(values: Sequence[float], rates: Sequence[float]) -> list[float] | None:
    """On each side of the best rate, where the line between two points first falls to half of it."""
    best = int(np.argmax(rates))
    if rates[best] < LEAST_RATE_TO_HALVE:
        return None
    half, found = rates[best] / 2, []
    for side in (range(best, -1, -1), range(best, len(values))):
        for near, far in itertools.pairwise(side):
            if rates[far] <= half < rates[near]:
                found.append(round(float(np.interp(half, [rates[far], rates[near]], [values[far], values[near]])), 1))
                break
    return found


def half_way_points(values: Sequence[float], rates: Sequence[float]) -> list[float] | None:
    """Where a curve first reaches 50%, coming from either end that is under it. None if it never does.

    A curve that is nowhere lower than another thus spans at least as much.
    """
    if not (holding := np.flatnonzero(np.array(rates) >= 0.5).tolist()):
        return None
    steps = [(holding[0] - 1, holding[0]), (holding[-1] + 1, holding[-1])]
    return [
        round(float(np.interp(0.5, [rates[under], rates[over]], [values[under], values[over]])), 1)
        for under, over in steps
        if 0 <= under < len(values)
    ]


def _sweep(annotations: pd.DataFrame) -> tuple[str, str, str, pd.Series] | None:
    if "sweep" not in annotations:
        return None
    parts = annotations["sweep"].astype(object).str.extract(r"^([a-z_]+)=(-?[0-9]+(?:\.[0-9]+)?)$")
    if parts[0].nunique(dropna=False) != 1 or parts[0].isna().any():
        return None
    name = parts[0].iloc[0]
    unit = SWEEP_AXES[name][1].unit if name in SWEEP_AXES else "s" if name == "length" else ""
    return name, f"Sweep of {name}", unit, parts[1].astype(float)


def _distortions(annotations: pd.DataFrame) -> Iterator[tuple[str, str, str, pd.Series]]:
    """A name, a title, a unit, and each annotation's value; NaN where it has no place on that axis."""
    tempo, pitch = annotations["tempo"].round(), annotations["pitch"].fillna(0).round()
    yield "tempo", "Tempo alone", "%", tempo.where(pitch == 0)
    yield "pitch", "Pitch alone", "cents", pitch.where(tempo == 100)
    yield "speed", "Tempo and pitch together", "%", tempo.where((tempo == 100) == (pitch == 0))
    yield "snr", "Signal-to-noise ratio", "dB", annotations["noise_snr"].round()
    if "query_begin" in annotations:
        yield "length", "Chunk length", "s", (annotations["query_end"] - annotations["query_begin"]).round()


def _pooled_points(values: np.ndarray, draw: Ints) -> Ints:
    """Each annotation's point, or -1.

    A value that has most of the chunks, such as the unchanged tempo, is a point alone, and nothing is pooled across it.
    """
    point = np.full(len(values), -1)
    distinct, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
    has_a_centre = len(sizes) > 0 and sizes.max() > sizes.sum() / 2
    sides = np.split(distinct, [sizes.argmax(), sizes.argmax() + 1]) if has_a_centre else [distinct]
    wanted = max(_FEWEST_CHUNKS, (sizes.sum() - (sizes.max() if has_a_centre else 0)) // _MOST_POINTS)
    for side in sides:
        pool, last_pool = np.zeros(len(values), bool), None
        for value in side:
            pool |= values == value
            if pool.sum() >= wanted and len(np.unique(draw[pool])) >= _FEWEST_DRAWS:
                point[pool] = last_pool = point.max() + 1
                pool[:] = False
        if last_pool is not None:
            point[pool] = last_pool
    return point


def _found_by_annotation(benchmark: Benchmark, system: System, level: Level) -> tuple[Ratio, Ints]:
    """What was found of each annotation, and its draw, in the order of the annotations' table."""
    pairing = benchmark.tally(system, level).pairing
    in_table_order = np.argsort(pairing.annotations.row)
    draw = benchmark.draws(pairing).of_query[pairing.pair_query[pairing.annotations.pair]]
    found = level.found_by_annotation(pairing, benchmark.options_of(system))
    return found.map(lambda values: values[in_table_order]), draw[in_table_order]


def _line(benchmark: Benchmark, found: Ratio, draw: Ints, point: Ints) -> pd.DataFrame:
    points, on_axis = int(point.max()) + 1, point >= 0
    cell = (draw * points + point)[on_axis]
    table = found.map(
        lambda values: np.bincount(cell, values[on_axis], benchmark.group_count * points).reshape(-1, points)
    )
    resamples = resample({"rate": table}, benchmark.options.seed)
    low, high = rate_intervals(resamples, lambda ratios: {"rate": ratios["rate"].rate})["rate"]
    return pd.DataFrame({"rate": table.map(lambda values: values.sum(axis=0)).rate, "low": low, "high": high})
