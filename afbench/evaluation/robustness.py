"""Robustness curves, which show how much a matcher finds as one distortion gets stronger.

Each annotation describes one chunk: an excerpt of a reference that was distorted and placed in a query. A sweep is a
dataset that repeats the same excerpts at several values of one parameter, and its curve has a point for each value. In
any other dataset, each point of a curve combines the chunks that have similar values, such as similar tempos.

The metric on the y-axis, called `rate` in the code, is recall. A scoring level without recall uses its own measure of
how much was found. The confidence intervals treat each query group as one independent observation. A query group is a
single query, or several queries that are variants of the same excerpt.
"""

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

# Outside a sweep, neighbouring values are pooled until a point has at least this many chunks, and this many independent
# query groups.
_MIN_CHUNKS, _MIN_GROUPS = 10, 6
# A curve has at most about this many points. In a large dataset, each point gets more chunks instead.
_MAX_POINTS = 8
MIN_PEAK_RATE = 0.2  # If a curve never reaches this recall, a drop to half of its peak could easily be due to chance.


@dataclass(frozen=True)
class Curves:
    """The robustness curves of all matchers for one distortion.

    Attributes:
        name, title, unit: The distortion's short name, its title for display, and the unit of its values.
        is_sweep: Whether the dataset is a sweep of this distortion.
        values: The position of each point on the x-axis, which is the mean value of its chunks.
        chunks: The number of chunks in each point.
        lines: For each matcher, a table with a row for each point. The column `rate` holds the recall, and `low` and
            `high` hold its 95% confidence interval.
    """

    name: str
    title: str
    unit: str
    is_sweep: bool
    values: list[float]
    chunks: list[int]
    lines: dict[str, pd.DataFrame]

    @property
    def halving(self) -> dict[str, list[float] | None]:
        """Return, for each matcher, the values of the distortion at which recall drops to half of its peak.

        A matcher's entry is None if its peak recall is below `MIN_PEAK_RATE`. The result is empty unless the dataset is
        a sweep.
        """
        lines = self.lines if self.is_sweep else {}
        return {system: halving_points(self.values, line["rate"].tolist()) for system, line in lines.items()}


def robustness(benchmark: Benchmark, level: Level) -> Iterator[Curves]:
    """Yield the curves of the swept parameter or, if the dataset is not a sweep, of each distortion.

    A distortion is skipped if it has too few chunks for two points.
    """
    found = {system: _found_by_annotation(benchmark, system, level) for system in benchmark.systems}
    query_group = found[benchmark.systems[0]][1]
    annotations = benchmark.truth.annotations_at(level.unit(benchmark.options))
    sweep = _sweep(annotations)
    for name, title, unit, values in [sweep] if sweep else _distortions(annotations):
        point = pd.factorize(values, sort=True)[0] if sweep else _pooled_points(values.to_numpy(), query_group)
        if point.max(initial=-1) < 1:
            continue
        means = values[point >= 0].groupby(point[point >= 0]).mean().round(6).tolist()
        lines = {
            system.name: _line(benchmark, found_ratio, query_group, point) for system, (found_ratio, _) in found.items()
        }
        yield Curves(name, title, unit, bool(sweep), means, np.bincount(point[point >= 0]).tolist(), lines)


def halving_points(values: Sequence[float], rates: Sequence[float]) -> list[float] | None:
    """Go outward from the curve's peak in both directions, and return the values at which recall first halves.

    Unlike `half_way_points`, which uses a fixed recall of 50%, this function uses half of the matcher's peak recall.
    Values between points are interpolated linearly. The result is None if the peak is below `MIN_PEAK_RATE`.
    """
    best = int(np.argmax(rates))
    if rates[best] < MIN_PEAK_RATE:
        return None
    half = rates[best] / 2
    crossings = []
    for side in (range(best, -1, -1), range(best, len(values))):
        for near, far in itertools.pairwise(side):
            if rates[far] <= half < rates[near]:
                crossing = np.interp(half, [rates[far], rates[near]], [values[far], values[near]])
                crossings.append(round(float(crossing), 1))
                break
    return crossings


def half_way_points(values: Sequence[float], rates: Sequence[float]) -> list[float] | None:
    """Return the breaking points: the values at which recall crosses 50%, or None if it never reaches 50%.

    Each end of the curve that is below 50% gives one breaking point. If the curve crosses 50% several times, the
    crossing nearest to that end is used. As a result, if matcher A's recall is at least as high as matcher B's at every
    value, A never appears to tolerate less distortion than B.
    """
    at_least_half = np.flatnonzero(np.array(rates) >= 0.5).tolist()
    if not at_least_half:
        return None
    steps = [(at_least_half[0] - 1, at_least_half[0]), (at_least_half[-1] + 1, at_least_half[-1])]
    return [
        round(float(np.interp(0.5, [rates[under], rates[over]], [values[under], values[over]])), 1)
        for under, over in steps
        if 0 <= under < len(values)
    ]


def _sweep(annotations: pd.DataFrame) -> tuple[str, str, str, pd.Series] | None:
    """Return the swept parameter's name, title and unit, and each annotation's value, or None if there is no sweep."""
    if "sweep" not in annotations:
        return None
    parts = annotations["sweep"].astype(object).str.extract(r"^([a-z_]+)=(-?[0-9]+(?:\.[0-9]+)?)$")
    if parts[0].nunique(dropna=False) != 1 or parts[0].isna().any():
        return None
    name = parts[0].iloc[0]
    default_unit = "s" if name == "length" else ""
    unit = SWEEP_AXES[name][1].unit if name in SWEEP_AXES else default_unit
    return name, f"Sweep of {name}", unit, parts[1].astype(float)


def _distortions(annotations: pd.DataFrame) -> Iterator[tuple[str, str, str, pd.Series]]:
    """Yield each distortion's name, title and unit, and each annotation's value (NaN if it does not apply)."""
    tempo, pitch = annotations["tempo"].round(), annotations["pitch"].fillna(0).round()
    yield "tempo", "Tempo alone", "%", tempo.where(pitch == 0)
    yield "pitch", "Pitch alone", "cents", pitch.where(tempo == 100)
    yield "speed", "Tempo and pitch together", "%", tempo.where((tempo == 100) == (pitch == 0))
    yield "snr", "Signal-to-noise ratio", "dB", annotations["noise_snr"].round()
    if "query_begin" in annotations:
        yield "length", "Chunk length", "s", (annotations["query_end"] - annotations["query_begin"]).round()


def _pooled_points(values: np.ndarray, query_group: Ints) -> Ints:
    """Pool neighbouring values into points, and return each annotation's point number, or -1 if it has none.

    If one value, such as the unchanged tempo, has more than half of the chunks, it forms a point by itself. The values
    below it and the values above it are then pooled separately.
    """
    point = np.full(len(values), -1)
    distinct, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
    has_dominant_value = len(sizes) > 0 and sizes.max() > sizes.sum() / 2
    sides = np.split(distinct, [sizes.argmax(), sizes.argmax() + 1]) if has_dominant_value else [distinct]
    min_chunks = max(_MIN_CHUNKS, (sizes.sum() - (sizes.max() if has_dominant_value else 0)) // _MAX_POINTS)
    for side in sides:
        pool = np.zeros(len(values), bool)
        last_point = None
        for value in side:
            pool |= values == value
            if pool.sum() >= min_chunks and len(np.unique(query_group[pool])) >= _MIN_GROUPS:
                point[pool] = last_point = point.max() + 1
                pool[:] = False
        # Any chunks that are left over join the last point on this side.
        if last_point is not None:
            point[pool] = last_point
    return point


def _found_by_annotation(benchmark: Benchmark, system: System, level: Level) -> tuple[Ratio, Ints]:
    """Return how much of each annotation was found, and its query group, in the order of the annotations table."""
    pairing = benchmark.tally(system, level).pairing
    in_table_order = np.argsort(pairing.annotations.row)
    query_group = benchmark.query_groups(pairing).of_ranges(pairing, pairing.annotations.query)
    found = level.found_by_annotation(pairing, benchmark.options_of(system))
    return found.map(lambda values: values[in_table_order]), query_group[in_table_order]


def _line(benchmark: Benchmark, found: Ratio, query_group: Ints, point: Ints) -> pd.DataFrame:
    """Return one matcher's recall at each point, with a bootstrap confidence interval over the query groups."""
    point_count = int(point.max()) + 1
    on_axis = point >= 0
    cell = (query_group * point_count + point)[on_axis]
    table = found.map(
        lambda values: np.bincount(cell, values[on_axis], benchmark.group_count * point_count).reshape(-1, point_count)
    )
    resamples = resample({"rate": table}, benchmark.options.seed)
    low, high = rate_intervals(resamples, lambda ratios: {"rate": ratios["rate"].rate})["rate"]
    return pd.DataFrame({"rate": table.map(lambda values: values.sum(axis=0)).rate, "low": low, "high": high})
