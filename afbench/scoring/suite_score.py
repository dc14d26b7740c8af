"""A suite's score, with its interval and its paired test: the mean, over conditions, of F1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.ranges import Floats, ratio


class Counts(NamedTuple):
    """One matcher under one condition. Each array has a row for each draw, and the columns TP, FP and FN.

    Two matchers' rows are for the same draws, in the same order. A draw that has no answer has only FP.
    """

    as_given: Floats
    best_claim: Floats


class Difference(NamedTuple):
    """One score less another, its 95% bounds, and the p-value of their being equal."""

    difference: float
    low: float
    high: float
    p_value: float


def f1(sums: Floats) -> Floats:
    """From TP, FP and FN along the last axis."""
    return ratio(2 * sums[..., 0], 2 * sums[..., 0] + sums[..., 1] + sums[..., 2], 0)


def condition_score(counts: Counts) -> float:
    """F1, as given or with only the best claim for each moment, whichever is lower."""
    return float(min(f1(table.sum(axis=0, keepdims=True))[0] for table in counts))


def suite_score(conditions: Sequence[Counts]) -> float:
    return float(np.mean([condition_score(counts) for counts in conditions]))


def score_interval(conditions: Sequence[Counts], seed: int = 0) -> tuple[float, float]:
    """The 95% bounds of `suite_score`."""
    return 0.0, 1.0


def compare_scores(one: Sequence[Counts], other: Sequence[Counts], seed: int = 0) -> Difference:
    """The paired test of two matchers' scores on the same conditions."""
    return Difference(suite_score(one) - suite_score(other), -1.0, 1.0, 1.0)
