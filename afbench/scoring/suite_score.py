"""A matcher's mean F1 over the conditions of a suite, with its confidence interval and a paired test.

A suite is a list of conditions, and each condition is one kind of query. The unit of resampling is the query group: a
single query, or several queries that are variants of the same excerpt. The permutation test itself is in `ranking.py`.

Matches are counted in two ways: all of them, and only the best claims. Where several matches to the same reference
overlap in a query, the best claim is the one with the highest score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import RESAMPLES, TAIL, typical_size, unseen_weights, weighted_sums
from afbench.scoring.level import recall_and_precision
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.ranking import F1, NO_EFFECTS, Outcome, compare_outcomes, mean_effects
from afbench.scoring.significance import SHUFFLES

# These are the coefficients of TP, FP and FN in the denominator of F1, which is 2 TP + FP + FN.
_F1_DENOMINATOR = np.array([2.0, 1.0, 1.0])


class Counts(NamedTuple):
    """The true positives, false positives and false negatives of one matcher in one condition.

    Each table has a row per query group, and the columns TP, FP and FN. The rows are in the same order for every
    matcher. For a group of negative queries, TP and FN are always 0.

    Attributes:
        all_matches: The counts when every match is included.
        best_claim: The counts when only the best claims are included.
        threshold_effects: The uncertainty that the threshold adds to F1. The negative queries are bootstrapped, and the
            threshold for the false-alarm budget is chosen again on each resample. This array holds the change in F1 at
            each of those alternative thresholds.
    """

    all_matches: Floats
    best_claim: Floats
    threshold_effects: Floats = NO_EFFECTS

    @property
    def tables(self) -> tuple[Floats, Floats]:
        """Return the counts of all matches and the counts of the best claims."""
        return self.all_matches, self.best_claim

    def outcome(self) -> Outcome:
        """Return the same counts in the form that the paired test takes."""
        all_matches, best_claim = (recall_and_precision(*np.hsplit(table, 3)) for table in self.tables)
        return Outcome(all_matches, best_claim, self.threshold_effects)


class Difference(NamedTuple):
    """The difference between two F1 values, with its 95% confidence interval and its two-sided p-value."""

    difference: float
    low: float
    high: float
    p_value: float


def f1(sums: Floats) -> Floats:
    """Compute F1 from an array whose last axis holds TP, FP and FN."""
    return ratio(2 * sums[..., 0], 2 * sums[..., 0] + sums[..., 1] + sums[..., 2], 0)


def condition_score(counts: Counts) -> float:
    """Return a condition's F1: the lower of the F1 of all matches and the F1 of the best claims."""
    return float(min(f1(table.sum(axis=0, keepdims=True))[0] for table in counts.tables))


def suite_score(conditions: Sequence[Counts]) -> float:
    """Return the mean F1 over the conditions."""
    return float(np.mean([condition_score(counts) for counts in conditions]))


def score_interval(conditions: Sequence[Counts], seed: int = 0, *, resamples: int = RESAMPLES) -> tuple[float, float]:
    """Return the 95% confidence interval of the mean F1.

    The query groups of each condition are resampled with the Bayesian bootstrap that `confidence.py` describes. To
    allow for outcomes that happen not to occur in the queries, the lower bound adds one imaginary query group that is
    entirely wrong, and the upper bound adds one that is entirely right. The imaginary group is added only to the
    condition whose F1 it changes most. Each resample also adds one of the `threshold_effects`, to include the
    uncertainty of the threshold.
    """
    rng = np.random.default_rng(seed)
    weights = unseen_weights(resamples)
    sums = [weighted_sums(_table(counts), rng, resamples) for counts in conditions]
    f1_values = np.array([_score(condition_sums) for condition_sums in sums])

    threshold_noise = np.resize(mean_effects([counts.threshold_effects for counts in conditions]), resamples)

    def with_unseen_group(*, is_right: bool) -> Floats:
        """Return the mean F1 of each resample after adding the imaginary query group."""
        changes = [abs(_unseen_group_effect(counts, is_right=is_right)) for counts in conditions]
        most_affected = int(np.argmax(changes))
        with_extra_group = _score(
            sums[most_affected] + np.outer(weights, _unseen_group(conditions[most_affected], is_right=is_right))
        )
        return (f1_values.sum(axis=0) - f1_values[most_affected] + with_extra_group) / len(conditions) + threshold_noise

    low = float(np.quantile(with_unseen_group(is_right=False), TAIL))
    high = float(np.quantile(with_unseen_group(is_right=True), 1 - TAIL))
    mean_f1 = suite_score(conditions)
    return min(max(low, 0.0), mean_f1), max(min(high, 1.0), mean_f1)


def compare_scores(
    first: Sequence[Counts], second: Sequence[Counts], seed: int = 0, *, shuffles: int = SHUFFLES
) -> Difference:
    """Test the difference between two matchers' mean F1 on the same conditions, with a paired permutation test."""
    first_outcomes = [counts.outcome() for counts in first]
    second_outcomes = [counts.outcome() for counts in second]
    differences = compare_outcomes(first_outcomes, second_outcomes, F1, seed, shuffles)
    return Difference(*(float(values[0]) for values in differences))


def _table(counts: Counts) -> Floats:
    """Return a row per query group with six columns: TP, FP and FN of all matches, and then of the best claims."""
    return np.hstack(counts.tables, dtype=float)


def _score(sums: Floats) -> Floats:
    """Compute a condition's F1 from sums of the rows of its `_table`, taking the lower of the two ways of counting."""
    return np.minimum(f1(sums[..., :3]), f1(sums[..., 3:]))


def _unseen_group(counts: Counts, *, is_right: bool) -> Floats:
    """Return a row of `_table` for an imaginary query group of typical size.

    If `is_right`, the group is entirely TP. Otherwise, all its audio is matched to a wrong reference, and so counts as
    both FN and FP.
    """
    annotated = counts.all_matches[:, [0]] + counts.all_matches[:, [2]]
    size = max(typical_size(annotated)[0], typical_size(counts.all_matches @ _F1_DENOMINATOR[:, None])[0] / 2)
    return np.tile([size, 0, 0] if is_right else [0, size, size], 2)


def _unseen_group_effect(counts: Counts, *, is_right: bool) -> float:
    """Return how much a condition's F1 would change if one imaginary query group were added."""
    before, after = _score(_table(counts).sum(axis=0) + np.outer([0, 1], _unseen_group(counts, is_right=is_right)))
    return float(after - before)
