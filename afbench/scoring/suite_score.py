"""A suite's score, with its interval and its paired test: the mean, over conditions, of F1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import RESAMPLES, TAIL, typical_size, unseen_weights, weighted_sums
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.significance import SHUFFLES, UNSEEN_DRAWS, Shuffles, swapped_sums

_IN_THE_WHOLE = np.array([2.0, 1.0, 1.0])  # how often TP, FP and FN count in the denominator of F1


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


def score_interval(conditions: Sequence[Counts], seed: int = 0, *, resamples: int = RESAMPLES) -> tuple[float, float]:
    """The 95% bounds of `suite_score`.

    The draws of each condition get random weights, as for any rate. Each bound adds one unseen draw to the whole suite,
    wholly wrong or wholly right, in the condition where it would move the score most.
    """
    rng, weights = np.random.default_rng(seed), unseen_weights(resamples)
    sums = [weighted_sums(_table(counts), rng, resamples) for counts in conditions]
    scores = np.array([_score(own) for own in sums])

    def with_unseen_draw(*, is_right: bool) -> Floats:
        moves = [abs(_unseen_move(counts, 1, is_right=is_right)) for counts in conditions]
        at = int(np.argmax(moves))
        padded = _score(sums[at] + np.outer(weights, _unseen_draw(conditions[at], is_right=is_right)))
        return (scores.sum(axis=0) - scores[at] + padded) / len(conditions)

    low = float(np.quantile(with_unseen_draw(is_right=False), TAIL))
    high = float(np.quantile(with_unseen_draw(is_right=True), 1 - TAIL))
    score = suite_score(conditions)
    return min(max(low, 0.0), score), max(min(high, 1.0), score)


def compare_scores(
    one: Sequence[Counts], other: Sequence[Counts], seed: int = 0, *, shuffles: int = SHUFFLES
) -> Difference:
    """The paired test of two matchers' scores on the same conditions. Its interval excludes 0 exactly when p < 0.05.

    Each shuffle swaps the two's answers to random draws of every condition, and takes both scores anew.
    """
    rng, pairs = np.random.default_rng(seed), list(zip(one, other, strict=True))
    shuffled, swapped, all_weight = np.zeros(shuffles), np.zeros(shuffles), 0.0
    for first, second in pairs:
        ours, theirs = _table(first), _table(second)
        sizes = (ours + theirs) @ np.tile(_IN_THE_WHOLE, 2)
        weights = ratio(sizes, sizes.sum(), 0)
        sums = swapped_sums(np.column_stack([theirs - ours, weights]), rng, shuffles)
        shuffled += _score(ours.sum(axis=0) + sums[:, :-1]) - _score(theirs.sum(axis=0) - sums[:, :-1])
        swapped += sums[:, -1]
        all_weight += weights.sum()
    observed = np.array([suite_score(one) - suite_score(other)])

    def unseen_moves(*, one_is_right: bool) -> list[float]:
        """How far the difference would move, for each condition that the unseen draws might be in."""
        return [
            _unseen_move(first, UNSEEN_DRAWS, is_right=one_is_right) / len(pairs)
            - _unseen_move(second, UNSEEN_DRAWS, is_right=not one_is_right) / len(pairs)
            for first, second in pairs
        ]

    test = Shuffles(observed, shuffled[:, None] / len(pairs), ratio(swapped, all_weight, 0)[:, None])
    with_unseen = observed + min(unseen_moves(one_is_right=False)), observed + max(unseen_moves(one_is_right=True))
    return Difference(*(float(values[0]) for values in test.differences(with_unseen)))


def _table(counts: Counts) -> Floats:
    """A row for each draw: TP, FP and FN as given, and then with only the best claims."""
    return np.hstack(counts, dtype=float)


def _score(sums: Floats) -> Floats:
    """A condition's score, from sums of the rows of its `_table`."""
    return np.minimum(f1(sums[..., :3]), f1(sums[..., 3:]))


def _unseen_draw(counts: Counts, *, is_right: bool) -> Floats:
    """A row of `_table` for a typical draw that is all found, or all missed and taken for something else."""
    truth = counts.as_given[:, [0]] + counts.as_given[:, [2]]
    size = max(typical_size(truth)[0], typical_size(counts.as_given @ _IN_THE_WHOLE[:, None])[0] / 2)
    return np.tile([size, 0, 0] if is_right else [0, size, size], 2)


def _unseen_move(counts: Counts, draws: int, *, is_right: bool) -> float:
    """How far so many more draws would move a condition's score."""
    before, after = _score(_table(counts).sum(axis=0) + np.outer([0, draws], _unseen_draw(counts, is_right=is_right)))
    return float(after - before)
