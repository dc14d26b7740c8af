"""Paired tests between two matchers on the same draws, and the interval of their difference.

If two matchers are equal, it is chance whose answer to a draw is whose. So the test swaps their answers to random
draws, and asks how often that gives as large a difference. The interval is that test inverted: it holds each true
difference that the same swaps would not reject (Hartigan, "Using Subsample Values as Typical Values").
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import Bounds
from afbench.scoring.ranges import Floats

SIGNIFICANT = 0.05
SHUFFLES = 9_999
UNSEEN_DRAWS = 3  # a kind of draw that is expected three times is still missing from one sample in 20
_SWAPS_AT_ONCE = 100_000  # which stay in the processor's cache
_TIE = 1e-12


class Differences(NamedTuple):
    """For each group: one rate less another, its 95% bounds, and the p-value of their being equal."""

    difference: Floats
    low: Floats
    high: Floats
    p_value: Floats


@dataclass(frozen=True)
class Shuffles:
    """The difference between two matchers after each random swap of their answers (rows), for each group (columns)."""

    observed: Floats  # with nothing swapped
    shuffled: Floats
    swapped_share: Floats  # how much of the data was swapped, from 0 to 1

    def p_values(self) -> Floats:
        """Ties count, so that identical matchers get 1."""
        return (self._is_as_large().sum(axis=0) + 1) / (len(self.shuffled) + 1)

    def differences(self, with_unseen: Bounds) -> Differences:
        """The test, and an interval that excludes 0 exactly when p is under 0.05.

        No swap can show a disagreement that the sample happens to lack. So `with_unseen` is the difference if there
        were `UNSEEN_DRAWS` more draws that only the second got right, and if only the first did. That widens each
        bound as an independent error would. It cannot overrule the test, so a bound goes at most halfway to 0.
        """
        low, high = self._not_rejected()
        wide_low = self.observed - np.hypot(self.observed - low, self.observed - with_unseen[0])
        wide_high = self.observed + np.hypot(high - self.observed, with_unseen[1] - self.observed)
        low = np.where(low > 0, np.maximum(wide_low, low / 2), np.minimum(wide_low, low))
        high = np.where(high < 0, np.minimum(wide_high, high / 2), np.maximum(wide_high, high))
        low, high = np.clip(low, -1, self.observed), np.clip(high, self.observed, 1)
        return Differences(self.observed, low, high, self.p_values())

    def _is_as_large(self) -> np.ndarray:
        return np.abs(self.shuffled) >= np.abs(self.observed) - _TIE

    def _not_rejected(self) -> Bounds:
        """The least and the greatest true difference that would get a p of 0.05 or more.

        A shuffle parts the draws in two, the swapped and the kept, and shows the difference within each part. It is as
        extreme as what was observed for just those true differences that lie between the two.
        """
        share = np.clip(self.swapped_share, _TIE, 1 - _TIE)
        among_swapped = (self.observed - self.shuffled) / (2 * share)
        among_kept = (self.observed + self.shuffled) / (2 * (1 - share))
        lows, highs = np.minimum(among_swapped, among_kept), np.maximum(among_swapped, among_kept)
        is_as_large = self._is_as_large()
        has_empty_part = is_as_large & (np.minimum(share, 1 - share) < 1e-9)
        # A tie counts for the test, and so must reach 0 here in spite of rounding.
        lows = np.where(has_empty_part, -1, np.where(is_as_large, np.minimum(lows, 0), lows))
        highs = np.where(has_empty_part, 1, np.where(is_as_large, np.maximum(highs, 0), highs))
        rank = math.ceil(SIGNIFICANT * (len(lows) + 1)) - 2  # from 0, and less the observed, which counts as a shuffle
        return np.partition(lows, rank, axis=0)[rank], -np.partition(-highs, rank, axis=0)[rank]


def swapped_sums(table: Floats, rng: np.random.Generator, shuffles: int) -> Floats:
    """For each shuffle, the sum of the rows of `table` that a coin picks."""
    sums = np.empty((shuffles, table.shape[1]))
    step = 64 * (1 + _SWAPS_AT_ONCE // (64 * len(table) + 1))  # whole words of random bytes, so that none is skipped
    for done in range(0, shuffles, step):
        rows = min(step, shuffles - done)
        coins = np.frombuffer(rng.bytes(rows * len(table)), dtype=np.uint8) >= 128
        sums[done : done + rows] = coins.reshape(rows, len(table)).astype(float) @ table
    return sums


def holm(p: Floats) -> Floats:
    """P-values corrected for their number (Holm, "A Simple Sequentially Rejective Multiple Test Procedure")."""
    order = np.argsort(p, kind="stable")
    corrected = np.empty(len(p))
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return corrected
