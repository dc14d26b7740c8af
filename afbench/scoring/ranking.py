"""The one rule by which `compare`, `report` and `run` rank matchers and test their differences.

A matcher is counted twice: as given, and with only its best claim for each moment. Its score on a dataset is the lower
of the two, so claiming many places at once wins nothing. Its score on several datasets is the mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import Formula, typical_size
from afbench.scoring.level import Ratio, Ratios, f_score
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.significance import SHUFFLES, UNSEEN_DRAWS, Differences, Shuffles, swapped_sums

NO_EFFECTS: Floats = np.zeros(1)


class Outcome(NamedTuple):
    """One matcher on one dataset. Each array has a row for each draw, and a column for each group that is tested.

    If its threshold was read off audio with no answer, `threshold_effects` says how far its score would move at each
    of the thresholds that other such audio might have given (see `Alarms.resampled_thresholds`).
    """

    all_matches: Ratios
    best_claim: Ratios
    threshold_effects: Floats = NO_EFFECTS


def mean_effects(effects: Sequence[Floats]) -> Floats:
    """Return the threshold's effects on a mean score, from its effects on each dataset."""
    return np.mean(np.broadcast_arrays(*effects), axis=0)


@dataclass(frozen=True)
class Metric:
    """The rate called `name`, among those that `formula` computes."""

    name: str
    formula: Formula


def f1_rate(ratios: Ratios) -> dict[str, Floats]:
    """Compute F1, the plain harmonic mean of recall and precision."""
    return {"f1": f_score(ratios["recall"].rate, ratios["precision"].rate, 1)}


F1 = Metric("f1", f1_rate)


class _Table:
    """An outcome as one array, whose axes are the draw, the way of counting, the share, part or whole, and group."""

    def __init__(self, outcome: Outcome, metric: Metric, *, ways: int = 2) -> None:
        names = [metric.name] if metric.name in outcome.all_matches else list(outcome.all_matches)
        self._metric, self._if_empty = metric, {name: outcome.all_matches[name].if_empty for name in names}
        values = [[(ratios[name].part, ratios[name].whole) for name in names] for ratios in outcome[:2][:ways]]
        self.rows = np.moveaxis(np.array(values, float), 3, 0)
        self.total = self.rows.sum(axis=0)
        self.wholes = self.rows[:, :, :, 1]

    def score(self, sums: Floats) -> Floats:
        """Return the lower rate of the two ways of counting, from sums of rows."""
        ratios = {
            name: Ratio(sums[..., number, 0, :], sums[..., number, 1, :], if_empty)
            for number, (name, if_empty) in enumerate(self._if_empty.items())
        }
        return self._metric.formula(ratios)[self._metric.name].min(axis=-2)

    def move_by_unseen_groups(self, *, are_right: bool) -> Floats:
        """Return how far the score would move with a few more typical draws, all right or all wrong."""
        all_matches = self.wholes[:, 0]
        size = np.maximum(typical_size(all_matches[:, 0]), typical_size(all_matches.sum(axis=1)) / all_matches.shape[1])
        return self.score(self.total + UNSEEN_DRAWS * np.array([size * are_right, size])) - self.score(self.total)


def mean_score(outcomes: Sequence[Outcome], metric: Metric) -> Floats:
    """Return a matcher's score in each group: the mean over datasets of the lower way of counting."""
    tables = [_Table(outcome, metric) for outcome in outcomes]
    return np.mean([table.score(table.total) for table in tables], axis=0)


def compare_outcomes(
    first: Sequence[Outcome], second: Sequence[Outcome], metric: Metric, seed: int = 0, shuffles: int = SHUFFLES
) -> Differences:
    """Test the difference between two matchers' scores on the same datasets, in each group.

    Each shuffle swaps their answers to random draws of every dataset, and computes both scores again. The interval
    excludes 0 exactly when p is under 0.05. No swap shows the luck of a threshold, so each shuffle also gets the
    difference between the two matchers' threshold effects in one resample, with a random sign.
    """
    rng, shuffled, swapped_weights, weights, lows, highs = np.random.default_rng(seed), [], [], [], [], []
    for pair in zip(first, second, strict=True):
        ways = 1 if all(outcome.all_matches is outcome.best_claim for outcome in pair) else 2
        ours, theirs = (_Table(outcome, metric, ways=ways) for outcome in pair)
        sizes = (ours.wholes + theirs.wholes).sum(axis=(1, 2))
        weight, changes = (
            ratio(sizes, sizes.sum(axis=0), 0),
            (theirs.rows - ours.rows).reshape(len(sizes), ours.total.size),
        )
        moved, swapped_weight = np.hsplit(swapped_sums(np.hstack([changes, weight]), rng, shuffles), [ours.total.size])
        moved = moved.reshape(shuffles, *ours.total.shape)
        shuffled.append(ours.score(ours.total + moved) - theirs.score(theirs.total - moved))
        swapped_weights.append(swapped_weight)
        weights.append(weight.sum(axis=0))
        lows.append(ours.move_by_unseen_groups(are_right=False) - theirs.move_by_unseen_groups(are_right=True))
        highs.append(ours.move_by_unseen_groups(are_right=True) - theirs.move_by_unseen_groups(are_right=False))
    observed = mean_score(first, metric) - mean_score(second, metric)
    own_effects, other_effects = (mean_effects([one.threshold_effects for one in side]) for side in (first, second))
    luck = np.resize(own_effects - other_effects, shuffles) * rng.choice([-1, 1], shuffles)
    swapped_share = ratio(np.sum(swapped_weights, 0), np.sum(weights, 0), 0)
    test = Shuffles(observed, np.mean(shuffled, axis=0) + luck[:, None], swapped_share)
    # The unseen draws are put in the dataset where they would move the difference most.
    return test.differences((observed + np.min(lows, 0) / len(first), observed + np.max(highs, 0) / len(first)))
