"""A paired permutation test for two matchers on the same queries, and a confidence interval for their difference.

Under the null hypothesis that the matchers are equally good, swapping their results on a query group should make no
systematic difference. A query group is a single query, or several queries that are variants of the same excerpt. Each
"shuffle" of the test swaps the two matchers' results on a random set of query groups. The p-value is the fraction of
shuffles in which the difference is at least as large as the observed one.

The confidence interval is obtained by inverting the test: it contains every value of the true difference that the test,
with the same shuffles, would not reject (Hartigan, "Using Subsample Values as Typical Values").

Several subsets of the data, such as the annotations with each tag, can be tested at once. Each subset is one column of
the arrays.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import Bounds
from afbench.scoring.ranges import Floats

# A difference is statistically significant if its p-value is below this value.
SIGNIFICANT = 0.05
SHUFFLES = 9_999
# A dataset may, by chance, lack a rare kind of query on which the matchers disagree. Each confidence interval is
# therefore widened as if this many such query groups had been added. The number comes from the "rule of three": an
# outcome that is expected three times per dataset is still absent from 5% of datasets.
UNSEEN_GROUPS = 3
# About this many random swaps are generated at a time, so that they fit in the processor's cache.
_SWAPS_AT_ONCE = 100_000
# Differences that agree to within this tolerance are treated as equal.
_TIE = 1e-12


class Differences(NamedTuple):
    """For each subset, the difference in a metric between two matchers, its 95% interval and its two-sided p-value."""

    difference: Floats
    low: Floats
    high: Floats
    p_value: Floats


@dataclass(frozen=True)
class PermutationTest:
    """The permutation distribution of the difference between two matchers.

    Attributes:
        observed: The difference in each subset when nothing is swapped.
        shuffled: The difference after each shuffle, with a row per shuffle and a column per subset.
        swapped_fraction: The fraction of the data that each shuffle swapped, from 0 to 1.
    """

    observed: Floats
    shuffled: Floats
    swapped_fraction: Floats

    def p_values(self) -> Floats:
        """Return the two-sided p-values. Shuffles that tie with the observation count, so identical matchers get 1."""
        return (self._is_as_large().sum(axis=0) + 1) / (len(self.shuffled) + 1)

    def differences(self, with_unseen: Bounds) -> Differences:
        """Return the p-values, with confidence intervals that exclude 0 exactly when the p-value is below 0.05.

        Shuffling cannot reveal a kind of disagreement between the matchers that never occurs in the dataset, so the
        intervals are widened. `with_unseen` holds the difference after adding `UNSEEN_GROUPS` imaginary query groups.
        In its first array, only the second matcher gets those groups right, which lowers the difference. In its second
        array, only the first matcher gets them right. Each of these two changes is treated as an independent error. The
        new distance from the observed difference to a bound is therefore `hypot(old distance, change)`.

        Widening must not contradict the test, so an interval that excludes 0 must still exclude it. The bound that is
        nearer to 0 then moves at most halfway to 0.
        """
        low, high = self._not_rejected()
        wide_low = self.observed - np.hypot(self.observed - low, self.observed - with_unseen[0])
        wide_high = self.observed + np.hypot(high - self.observed, with_unseen[1] - self.observed)
        low = np.where(low > 0, np.maximum(wide_low, low / 2), np.minimum(wide_low, low))
        high = np.where(high < 0, np.minimum(wide_high, high / 2), np.maximum(wide_high, high))
        low, high = np.clip(low, -1, self.observed), np.clip(high, self.observed, 1)
        return Differences(self.observed, low, high, self.p_values())

    def _is_as_large(self) -> np.ndarray:
        """Return which shuffles give an absolute difference that is at least as large as the observed one."""
        return np.abs(self.shuffled) >= np.abs(self.observed) - _TIE

    def _not_rejected(self) -> Bounds:
        """Invert the test: return the smallest and largest true difference that would get a p-value of 0.05 or more.

        A shuffle splits the query groups into a swapped part and an unswapped part, and gives an estimate of the
        difference within each part. Those two estimates span a range. Suppose that we test whether the true difference
        is `d`. The shuffle raises the p-value of that test if, and only if, `d` lies in the shuffle's range. The lower
        bound is therefore a quantile of the ranges' lower ends, and the upper bound is a quantile of their upper ends.
        """
        fraction = np.clip(self.swapped_fraction, _TIE, 1 - _TIE)
        among_swapped = (self.observed - self.shuffled) / (2 * fraction)
        among_unswapped = (self.observed + self.shuffled) / (2 * (1 - fraction))
        lows, highs = np.minimum(among_swapped, among_unswapped), np.maximum(among_swapped, among_unswapped)
        is_as_large = self._is_as_large()
        has_empty_part = is_as_large & (np.minimum(fraction, 1 - fraction) < 1e-9)
        # The p-value counts a tie as extreme, so the range of a tied shuffle must include 0 despite rounding error.
        lows = np.where(has_empty_part, -1, np.where(is_as_large, np.minimum(lows, 0), lows))
        highs = np.where(has_empty_part, 1, np.where(is_as_large, np.maximum(highs, 0), highs))
        # Subtract 1 for zero-based indexing, and 1 because the observation itself counts as a shuffle.
        rank = math.ceil(SIGNIFICANT * (len(lows) + 1)) - 2
        return np.partition(lows, rank, axis=0)[rank], -np.partition(-highs, rank, axis=0)[rank]


def swapped_sums(table: Floats, rng: np.random.Generator, shuffles: int) -> Floats:
    """For each shuffle, select each row of `table` with a probability of one half, and sum the selected rows."""
    sums = np.empty((shuffles, table.shape[1]))
    # The batch size is a multiple of 64, so that each batch uses whole words from the random generator and discards no
    # bytes. The results then do not depend on the batch size.
    step = 64 * (1 + _SWAPS_AT_ONCE // (64 * len(table) + 1))
    for done in range(0, shuffles, step):
        batch_size = min(step, shuffles - done)
        is_swapped = np.frombuffer(rng.bytes(batch_size * len(table)), dtype=np.uint8) >= 128
        sums[done : done + batch_size] = is_swapped.reshape(batch_size, len(table)).astype(float) @ table
    return sums


def holm(p: Floats) -> Floats:
    """Adjust p-values for multiple comparisons with the Holm-Bonferroni method.

    See Holm, "A Simple Sequentially Rejective Multiple Test Procedure".
    """
    order = np.argsort(p, kind="stable")
    corrected = np.empty(len(p))
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return corrected
