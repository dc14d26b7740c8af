"""95% confidence intervals for rates and for totals.

The items of one query fail together, so the unit is the draw. Draws get random weights, as in Rubin, "The Bayesian
Bootstrap". No reweighting can show a kind of draw that the sample happens to lack, so the lower bound adds one draw
that is wholly wrong and the upper bound one that is wholly right, as in Gaffke, "Three Test Statistics for a
Nonparametric One-Sided Hypothesis on the Mean of a Nonnegative Variable". For draws of one item this is Clopper and
Pearson's interval.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from afbench.scoring.level import Ratio, Ratios
from afbench.scoring.ranges import Floats, ratio

RESAMPLES = 4_000
TAIL = 0.025
_WEIGHTS_AT_ONCE = 5_000_000
Formula = Callable[[Ratios], dict[str, Floats]]  # from shares to rates
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Resamples:
    """The sums of shares under each weighting (rows), for each group (columns)."""

    sums: Ratios
    draw_size: dict[str, Floats]  # the whole of a typical draw, for each share and group
    draws: dict[str, np.ndarray]  # that have any whole
    seed: int

    def with_unseen_group(self, *, is_right: bool) -> Ratios:
        """The sums with one more draw, wholly right or wholly wrong."""
        weight = unseen_weights(RESAMPLES)[:, None]
        added = {name: weight * size for name, size in self.draw_size.items()}
        return {
            name: Ratio(share.part + added[name] * is_right, share.whole + added[name], share.if_empty)
            for name, share in self.sums.items()
        }


def unseen_weights(resamples: int) -> Floats:
    """The weights of the added draw: evenly spaced quantiles of the distribution that the others' come from."""
    return -np.log1p(-(np.arange(resamples) + 0.5) / resamples)


def typical_size(sizes: np.ndarray) -> Floats:
    """The mean size of the draws (rows), each weighted by its size; 1 if all are empty."""
    return ratio(np.square(sizes, dtype=float).sum(axis=0), sizes.sum(axis=0), 1)


def weighted_sums(table: Floats, rng: np.random.Generator, resamples: int) -> Floats:
    """For each resample, the sum of the rows of `table` under random weights."""
    sums, step = np.zeros((resamples, table.shape[1])), max(_WEIGHTS_AT_ONCE // resamples, 1)
    for first in range(0, len(table), step):
        rows = table[first : first + step]
        sums += rng.standard_exponential((resamples, len(rows))) @ rows
    return sums


def resample(ratios: Ratios, seed: int) -> Resamples:
    """`shares` hold a row for each draw. One seed gives the same weights to all tables with as many draws."""
    table = np.hstack([values for share in ratios.values() for values in (share.part, share.whole)], dtype=float)
    sums = weighted_sums(table, np.random.default_rng(seed), RESAMPLES)
    columns = iter(np.hsplit(sums, 2 * len(ratios)))
    return Resamples(
        {name: Ratio(next(columns), next(columns), share.if_empty) for name, share in ratios.items()},
        {name: typical_size(share.whole) for name, share in ratios.items()},
        {name: (share.whole > 0).sum(axis=0) for name, share in ratios.items()},
        seed,
    )


def rate_intervals(resamples: Resamples, formula: Formula) -> dict[str, Bounds]:
    """The lower and upper bound of each rate, for each group."""
    lowest = formula(resamples.with_unseen_group(is_right=False))
    highest = formula(resamples.with_unseen_group(is_right=True))
    intervals = {}
    for name in lowest:
        low, high = np.quantile(lowest[name], TAIL, axis=0), np.quantile(highest[name], 1 - TAIL, axis=0)
        if name in resamples.sums:  # with no error, or nothing right, the bound is known without resampling
            share, draws = resamples.sums[name], resamples.draws[name]
            exact = np.where(draws > 0, TAIL ** (1 / np.maximum(draws, 1)), 0)
            low = np.where(np.isclose(share.part[0], share.whole[0], rtol=1e-12, atol=0), exact, low)
            high = np.where(share.part[0] == 0, 1 - exact, high)
        intervals[name] = np.clip(low, 0, 1), np.clip(np.where(high > 1 - 1e-12, 1, high), 0, 1)
    return intervals


def total_interval(values: np.ndarray, unseen: float) -> tuple[float, float]:
    """The bounds of the expected sum of `values`, one for each draw, where a draw might have added `unseen`.

    From Fay and Feuer, "Confidence Intervals for Directly Standardized Rates: A Method Based on the Gamma
    Distribution". For single events it is the exact Poisson interval.
    """

    def quantile(mean: float, variance: float, share: float) -> float:
        return float(special.gammaincinv(mean**2 / variance, share) * variance / mean) if mean else 0.0

    total, variance = float(values.sum()), float(np.square(values, dtype=float).sum())
    unseen = max(unseen, variance / total if total else 0)
    return quantile(total, variance, TAIL), quantile(total + unseen, variance + unseen**2, 1 - TAIL)
