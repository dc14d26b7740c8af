"""95% confidence intervals for rates, for differences of rates, and for totals.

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

from afbench.scoring.level import Share, Shares
from afbench.scoring.ranges import Floats, ratio

RESAMPLES = 4_000
_TAIL = 0.025
_WEIGHTS_AT_ONCE = 5_000_000
Formula = Callable[[Shares], dict[str, Floats]]  # from shares to rates
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Resamples:
    """The sums of shares under each weighting (rows), for each group (columns)."""

    sums: Shares
    draw_size: dict[str, Floats]  # the whole of a typical draw, for each share and group
    draws: dict[str, np.ndarray]  # that have any whole
    seed: int

    def with_unseen_draw(self, *, is_right: bool, draws: float = 1) -> Shares:
        """The sums with one more draw, wholly right or wholly wrong, that has the weight of so many `draws`."""
        weight = special.gammaincinv(draws, (np.arange(RESAMPLES) + 0.5) / RESAMPLES)[:, None]
        added = {name: weight * size for name, size in self.draw_size.items()}
        return {
            name: Share(share.part + added[name] * is_right, share.whole + added[name], share.if_empty)
            for name, share in self.sums.items()
        }


def resample(shares: Shares, seed: int) -> Resamples:
    """`shares` hold a row for each draw. One seed gives the same weights to all tables with as many draws."""
    table = np.hstack([values for share in shares.values() for values in (share.part, share.whole)], dtype=float)
    rng, step = np.random.default_rng(seed), max(_WEIGHTS_AT_ONCE // RESAMPLES, 1)
    sums = np.zeros((RESAMPLES, table.shape[1]))
    for first in range(0, len(table), step):
        rows = table[first : first + step]
        sums += rng.standard_exponential((RESAMPLES, len(rows))) @ rows
    columns = iter(np.hsplit(sums, 2 * len(shares)))
    return Resamples(
        {name: Share(next(columns), next(columns), share.if_empty) for name, share in shares.items()},
        {
            name: ratio(np.square(one.whole, dtype=float).sum(axis=0), one.whole.sum(axis=0), 1)
            for name, one in shares.items()
        },
        {name: (share.whole > 0).sum(axis=0) for name, share in shares.items()},
        seed,
    )


def rate_intervals(resamples: Resamples, formula: Formula) -> dict[str, Bounds]:
    """The lower and upper bound of each rate, for each group."""
    lowest = formula(resamples.with_unseen_draw(is_right=False))
    highest = formula(resamples.with_unseen_draw(is_right=True))
    intervals = {}
    for name in lowest:
        low, high = np.quantile(lowest[name], _TAIL, axis=0), np.quantile(highest[name], 1 - _TAIL, axis=0)
        if name in resamples.sums:  # with no error, or nothing right, the bound is known without resampling
            share, draws = resamples.sums[name], resamples.draws[name]
            exact = np.where(draws > 0, _TAIL ** (1 / np.maximum(draws, 1)), 0)
            low = np.where(np.isclose(share.part[0], share.whole[0], rtol=1e-12, atol=0), exact, low)
            high = np.where(share.part[0] == 0, 1 - exact, high)
        intervals[name] = np.clip(low, 0, 1), np.clip(np.where(high > 1 - 1e-12, 1, high), 0, 1)
    return intervals


def difference_interval(one: Resamples, other: Resamples, formula: Formula, rate: str) -> Bounds:
    """The bounds of `one`'s rate less `other`'s, on the same draws.

    The unseen draw is one on which they wholly disagree. It can go either way, so each bound gives it half the weight.
    """

    def differences(one_is_right: bool) -> Floats:
        first = formula(one.with_unseen_draw(is_right=one_is_right, draws=0.5))[rate]
        return first - formula(other.with_unseen_draw(is_right=not one_is_right, draws=0.5))[rate]

    return np.quantile(differences(False), _TAIL, axis=0), np.quantile(differences(True), 1 - _TAIL, axis=0)


def total_interval(values: np.ndarray, unseen: float) -> tuple[float, float]:
    """The bounds of the expected sum of `values`, one for each draw, where a draw might have added `unseen`.

    From Fay and Feuer, "Confidence Intervals for Directly Standardized Rates: A Method Based on the Gamma
    Distribution". For single events it is the exact Poisson interval.
    """

    def quantile(mean: float, variance: float, share: float) -> float:
        return float(special.gammaincinv(mean**2 / variance, share) * variance / mean) if mean else 0.0

    total, variance = float(values.sum()), float(np.square(values, dtype=float).sum())
    unseen = max(unseen, variance / total if total else 0)
    return quantile(total, variance, _TAIL), quantile(total + unseen, variance + unseen**2, 1 - _TAIL)
