"""95% confidence intervals for metrics, such as recall, and for totals, such as the number of false alarms.

In this module's identifiers, `rate` means a metric, and `resample` means one repetition of a bootstrap.

The intervals of metrics come from a Bayesian bootstrap (Rubin, "The Bayesian Bootstrap"), in which each resample gives
every observation a random weight. Errors within a query are correlated, so an observation is not a single chunk but a
"query group". A query group is usually one query. If several queries are distortions of the same excerpt, they form one
group.

A bootstrap cannot produce an outcome that was never observed. For example, a matcher that made no errors would
get an interval of zero width. The lower bound therefore adds one imaginary "unseen" query group that is entirely wrong,
and the upper bound adds one that is entirely right (Gaffke, "Three Test Statistics for a Nonparametric One-Sided
Hypothesis on the Mean of a Nonnegative Variable"). If every query group is a single success or failure, the result is
the Clopper-Pearson interval.

Intervals are computed for several subsets of the data at once, such as all the annotations, or only those with the
tag `tempo:large`. Each subset is one column of the arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from afbench.scoring.level import Ratio, Ratios
from afbench.scoring.ranges import Floats, ratio

RESAMPLES = 4_000
# A 95% interval leaves this much probability on each side.
TAIL = 0.025
# At most this many random weights are generated at a time, to limit memory use.
_WEIGHTS_AT_ONCE = 5_000_000
# A formula computes metrics, by name, from summed numerators and denominators.
Formula = Callable[[Ratios], dict[str, Floats]]
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Resamples:
    """The bootstrap resamples of some ratios. A `Ratio` is a metric that is stored as a numerator and a denominator.

    Attributes:
        sums: The weighted sums of each ratio's numerator and denominator, with a row per resample and a column per
            subset.
        group_size: For each ratio and subset, the denominator of a typical query group.
        group_counts: For each ratio and subset, the number of query groups whose denominator is not zero.
    """

    sums: Ratios
    group_size: dict[str, Floats]
    group_counts: dict[str, np.ndarray]

    def with_unseen_group(self, *, is_right: bool) -> Ratios:
        """Return the sums after adding one typical query group that is entirely right or entirely wrong."""
        weight = unseen_weights(RESAMPLES)[:, None]
        added = {name: weight * size for name, size in self.group_size.items()}
        return {
            name: Ratio(summed.part + added[name] * is_right, summed.whole + added[name], summed.if_empty)
            for name, summed in self.sums.items()
        }


def unseen_weights(resamples: int) -> Floats:
    """Return the weight of the added, unseen query group in each resample.

    The real query groups get random weights from the exponential distribution. The unseen group gets evenly spaced
    quantiles of that distribution, so the bounds vary less by chance than they would with random weights.
    """
    return -np.log1p(-(np.arange(resamples) + 0.5) / resamples)


def typical_size(sizes: np.ndarray) -> Floats:
    """Return the size of a typical query group, from an array of sizes that has a row per group.

    The result is `sum(size ** 2) / sum(size)`, a mean in which large groups count more. It is 1 if every size is zero.
    """
    return ratio(np.square(sizes, dtype=float).sum(axis=0), sizes.sum(axis=0), 1)


def weighted_sums(table: Floats, rng: np.random.Generator, resamples: int) -> Floats:
    """Return, for each resample, the sum of the rows of `table` under random exponential weights."""
    sums = np.zeros((resamples, table.shape[1]))
    step = max(_WEIGHTS_AT_ONCE // resamples, 1)
    for first in range(0, len(table), step):
        rows = table[first : first + step]
        sums += rng.standard_exponential((resamples, len(rows))) @ rows
    return sums


def resample(ratios: Ratios, seed: int) -> Resamples:
    """Bootstrap some ratios, whose arrays have a row per query group and a column per subset.

    The weights depend only on the seed and the number of query groups, so matchers that are scored on the same queries
    get the same weights.
    """
    table = np.hstack([values for counts in ratios.values() for values in (counts.part, counts.whole)], dtype=float)
    sums = weighted_sums(table, np.random.default_rng(seed), RESAMPLES)
    columns = iter(np.hsplit(sums, 2 * len(ratios)))
    return Resamples(
        {name: Ratio(next(columns), next(columns), counts.if_empty) for name, counts in ratios.items()},
        {name: typical_size(counts.whole) for name, counts in ratios.items()},
        {name: (counts.whole > 0).sum(axis=0) for name, counts in ratios.items()},
    )


def rate_intervals(resamples: Resamples, formula: Formula) -> dict[str, Bounds]:
    """Return the lower and upper 95% bounds of each metric that `formula` computes, for each subset."""
    lowest = formula(resamples.with_unseen_group(is_right=False))
    highest = formula(resamples.with_unseen_group(is_right=True))
    intervals = {}
    for name in lowest:
        low, high = np.quantile(lowest[name], TAIL, axis=0), np.quantile(highest[name], 1 - TAIL, axis=0)
        if name in resamples.sums:
            # If everything is right or everything is wrong, use the exact Clopper-Pearson bound instead.
            summed = resamples.sums[name]
            group_count = resamples.group_counts[name]
            exact = np.where(group_count > 0, TAIL ** (1 / np.maximum(group_count, 1)), 0)
            low = np.where(np.isclose(summed.part[0], summed.whole[0], rtol=1e-12, atol=0), exact, low)
            high = np.where(summed.part[0] == 0, 1 - exact, high)
        intervals[name] = np.clip(low, 0, 1), np.clip(np.where(high > 1 - 1e-12, 1, high), 0, 1)
    return intervals


def total_interval(values: np.ndarray, unseen: float) -> tuple[float, float]:
    """Return the 95% confidence interval of the expected sum of `values`, which are independent observations.

    This is the gamma interval of Fay and Feuer, "Confidence Intervals for Directly Standardized Rates: A Method Based
    on the Gamma Distribution". To be cautious, its upper bound adds one imaginary observation. The value of that
    observation is `unseen` or the typical observed value, whichever is larger. If every value is 1, as when single
    events are counted, and `unseen` is at most 1, the result is the exact Poisson interval.
    """

    def quantile(mean: float, variance: float, probability: float) -> float:
        """Return a quantile of the gamma distribution that has this mean and variance."""
        return float(special.gammaincinv(mean**2 / variance, probability) * variance / mean) if mean else 0.0

    total, variance = float(values.sum()), float(np.square(values, dtype=float).sum())
    unseen = max(unseen, variance / total if total else 0)
    return quantile(total, variance, TAIL), quantile(total + unseen, variance + unseen**2, 1 - TAIL)
