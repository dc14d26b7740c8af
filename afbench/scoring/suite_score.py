"""A suite's score, the mean of F1 over its conditions, and its interval. `ranking.py` has the paired test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import RESAMPLES, TAIL, typical_size, unseen_weights, weighted_sums
from afbench.scoring.level import recall_and_precision
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.ranking import F1, NO_EFFECTS, Outcome, compare_outcomes, mean_effects
from afbench.scoring.significance import SHUFFLES

_IN_THE_WHOLE = np.array([2.0, 1.0, 1.0])  # how often TP, FP and FN count in the denominator of F1


class Counts(NamedTuple):
    """One matcher under one condition. Each array has a row for each draw, and the columns TP, FP and FN.

    Two matchers' rows are for the same draws, in the same order. A draw that has no answer has only FP.
    `threshold_effects` is as in `Outcome`.
    """

    all_matches: Floats
    best_claim: Floats
    threshold_effects: Floats = NO_EFFECTS

    @property
    def tables(self) -> tuple[Floats, Floats]:
        """The two ways of counting."""
        return self.all_matches, self.best_claim

    def outcome(self) -> Outcome:
        """Return the same counts in the form that the paired test takes."""
        all_matches, best_claim = (recall_and_precision(*np.hsplit(table, 3)) for table in self.tables)
        return Outcome(all_matches, best_claim, self.threshold_effects)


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
    return float(min(f1(table.sum(axis=0, keepdims=True))[0] for table in counts.tables))


def suite_score(conditions: Sequence[Counts]) -> float:
    return float(np.mean([condition_score(counts) for counts in conditions]))


def score_interval(conditions: Sequence[Counts], seed: int = 0, *, resamples: int = RESAMPLES) -> tuple[float, float]:
    """The 95% bounds of `suite_score`.

    The draws of each condition get random weights, as for any rate. Each bound adds one unseen draw to the whole suite,
    wholly wrong or wholly right, in the condition where it would move the score most. Each resample also gets
    one of the threshold's effects.
    """
    rng, weights = np.random.default_rng(seed), unseen_weights(resamples)
    sums = [weighted_sums(_table(counts), rng, resamples) for counts in conditions]
    scores = np.array([_score(own) for own in sums])

    luck = np.resize(mean_effects([counts.threshold_effects for counts in conditions]), resamples)

    def with_unseen_group(*, is_right: bool) -> Floats:
        moves = [abs(_unseen_move(counts, is_right=is_right)) for counts in conditions]
        at = int(np.argmax(moves))
        padded = _score(sums[at] + np.outer(weights, _unseen_draw(conditions[at], is_right=is_right)))
        return (scores.sum(axis=0) - scores[at] + padded) / len(conditions) + luck

    low = float(np.quantile(with_unseen_group(is_right=False), TAIL))
    high = float(np.quantile(with_unseen_group(is_right=True), 1 - TAIL))
    score = suite_score(conditions)
    return min(max(low, 0.0), score), max(min(high, 1.0), score)


def compare_scores(
    one: Sequence[Counts], other: Sequence[Counts], seed: int = 0, *, shuffles: int = SHUFFLES
) -> Difference:
    """Test the difference between two matchers' scores on the same conditions."""
    first, second = ([counts.outcome() for counts in side] for side in (one, other))
    return Difference(*(float(values[0]) for values in compare_outcomes(first, second, F1, seed, shuffles)))


def _table(counts: Counts) -> Floats:
    """A row for each draw: TP, FP and FN as given, and then with only the best claims."""
    return np.hstack(counts.tables, dtype=float)


def _score(sums: Floats) -> Floats:
    """A condition's score, from sums of the rows of its `_table`."""
    return np.minimum(f1(sums[..., :3]), f1(sums[..., 3:]))


def _unseen_draw(counts: Counts, *, is_right: bool) -> Floats:
    """A row of `_table` for a typical draw that is all found, or all missed and taken for something else."""
    truth = counts.all_matches[:, [0]] + counts.all_matches[:, [2]]
    size = max(typical_size(truth)[0], typical_size(counts.all_matches @ _IN_THE_WHOLE[:, None])[0] / 2)
    return np.tile([size, 0, 0] if is_right else [0, size, size], 2)


def _unseen_move(counts: Counts, *, is_right: bool) -> float:
    """How far one more draw would move a condition's score."""
    before, after = _score(_table(counts).sum(axis=0) + np.outer([0, 1], _unseen_draw(counts, is_right=is_right)))
    return float(after - before)
