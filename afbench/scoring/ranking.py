"""The rule by which `compare`, `report` and `run` rank matchers and test the differences between them.

Each matcher is counted in two ways: with all its matches, and with only its best claims. Where several matches to the
same reference overlap in a query, the best claim is the one with the highest score. The metric, such as F1, is computed
from each count, and the matcher's result on a dataset is the lower value. A matcher therefore gains nothing by
reporting many positions in a reference at once. With several datasets, the results on the datasets are averaged.

Differences are tested with the paired permutation test in `significance.py`. That test swaps two matchers' results on
random query groups. A query group is a single query, or several queries that are variants of the same excerpt. Several
subsets of the data, such as the annotations with each tag, can be tested at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afbench.scoring.confidence import Formula, typical_size
from afbench.scoring.level import Ratio, Ratios, f_score
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.significance import SHUFFLES, UNSEEN_GROUPS, Differences, PermutationTest, swapped_sums

# This is the value of `Outcome.threshold_effects` if the matcher's threshold is not uncertain.
NO_EFFECTS: Floats = np.zeros(1)


class Outcome(NamedTuple):
    """The counts of one matcher on one dataset.

    Attributes:
        all_matches: The numerators and denominators of the metrics when every match counts. Each array has a row per
            query group and a column per subset.
        best_claim: The same ratios when only the best claims count.
        threshold_effects: The uncertainty that the threshold adds to the matcher's result. A threshold that is chosen
            to meet a false-alarm budget depends on the audio in which the false alarms were counted. afbench therefore
            draws bootstrap sets of the tracks in that audio, and chooses the threshold again for each set (see
            `Alarms.resampled_thresholds`). This array holds the change in the result at each of those alternative
            thresholds.
    """

    all_matches: Ratios
    best_claim: Ratios
    threshold_effects: Floats = NO_EFFECTS


def mean_effects(effects: Sequence[Floats]) -> Floats:
    """Average the threshold effects of several datasets, to get the effects on the mean result."""
    return np.mean(np.broadcast_arrays(*effects), axis=0)


@dataclass(frozen=True)
class Metric:
    """The metric that matchers are ranked by. `formula` computes several metrics, and `name` selects one of them."""

    name: str
    formula: Formula


def f1_rate(ratios: Ratios) -> dict[str, Floats]:
    """Compute F1, the unweighted harmonic mean of recall and precision."""
    return {"f1": f_score(ratios["recall"].rate, ratios["precision"].rate, 1)}


F1 = Metric("f1", f1_rate)


class _Table:
    """An `Outcome` packed into one array, so that many permutations can be scored at once.

    The axes of `rows` are: query group; way of counting (all matches or best claims); ratio; numerator or denominator;
    and subset. With `ways=1`, the best claims are left out.
    """

    def __init__(self, outcome: Outcome, metric: Metric, *, ways: int = 2) -> None:
        names = [metric.name] if metric.name in outcome.all_matches else list(outcome.all_matches)
        self._metric = metric
        self._if_empty = {name: outcome.all_matches[name].if_empty for name in names}
        ways_of_counting = (outcome.all_matches, outcome.best_claim)[:ways]
        values = [[(ratios[name].part, ratios[name].whole) for name in names] for ratios in ways_of_counting]
        self.rows = np.moveaxis(np.array(values, float), 3, 0)
        self.total = self.rows.sum(axis=0)
        self.wholes = self.rows[:, :, :, 1]

    def score(self, sums: Floats) -> Floats:
        """Compute the metric from sums of `rows` for each way of counting, and return the lower value."""
        ratios = {
            name: Ratio(sums[..., number, 0, :], sums[..., number, 1, :], if_empty)
            for number, (name, if_empty) in enumerate(self._if_empty.items())
        }
        return self._metric.formula(ratios)[self._metric.name].min(axis=-2)

    def unseen_groups_effect(self, *, are_right: bool) -> Floats:
        """Return the change in the metric if a few typical query groups were added, all right or all wrong.

        These imaginary, "unseen" groups widen the confidence interval, to allow for rare outcomes that happen not to
        occur in the dataset.
        """
        all_matches = self.wholes[:, 0]
        size = np.maximum(typical_size(all_matches[:, 0]), typical_size(all_matches.sum(axis=1)) / all_matches.shape[1])
        return self.score(self.total + UNSEEN_GROUPS * np.array([size * are_right, size])) - self.score(self.total)


def mean_score(outcomes: Sequence[Outcome], metric: Metric) -> Floats:
    """Return a matcher's result on each subset, averaged over the datasets.

    On each dataset, the metric is computed from all matches and from only the best claims, and the lower value is used.
    """
    tables = [_Table(outcome, metric) for outcome in outcomes]
    return np.mean([table.score(table.total) for table in tables], axis=0)


def compare_outcomes(
    first: Sequence[Outcome], second: Sequence[Outcome], metric: Metric, seed: int = 0, shuffles: int = SHUFFLES
) -> Differences:
    """Test the difference between two matchers' results on the same datasets, for each subset.

    This is a paired permutation test. Each shuffle swaps the two matchers' counts for a random set of query groups in
    every dataset, and then recomputes both results. The 95% interval excludes 0 exactly when the p-value is below 0.05.

    Swapping counts does not capture the uncertainty of a threshold that was estimated from data. A random term is
    therefore added to each shuffle's difference. The term is one of the first matcher's `threshold_effects` minus the
    corresponding effect of the second matcher, with a random sign.
    """
    rng = np.random.default_rng(seed)
    shuffled, swapped_weights, weights, lows, highs = [], [], [], [], []  # Each list gets one item per dataset.
    for pair in zip(first, second, strict=True):
        ways = 1 if all(outcome.all_matches is outcome.best_claim for outcome in pair) else 2
        table_a, table_b = (_Table(outcome, metric, ways=ways) for outcome in pair)
        sizes = (table_a.wholes + table_b.wholes).sum(axis=(1, 2))
        weight = ratio(sizes, sizes.sum(axis=0), 0)  # This is the fraction of the dataset in each query group.
        changes = (table_b.rows - table_a.rows).reshape(len(sizes), table_a.total.size)
        # The counts and the weights are summed in one call, so that the same swaps apply to both.
        swapped = swapped_sums(np.hstack([changes, weight]), rng, shuffles)
        moved, swapped_weight = np.hsplit(swapped, [table_a.total.size])
        moved = moved.reshape(shuffles, *table_a.total.shape)
        shuffled.append(table_a.score(table_a.total + moved) - table_b.score(table_b.total - moved))
        swapped_weights.append(swapped_weight)
        weights.append(weight.sum(axis=0))
        lows.append(table_a.unseen_groups_effect(are_right=False) - table_b.unseen_groups_effect(are_right=True))
        highs.append(table_a.unseen_groups_effect(are_right=True) - table_b.unseen_groups_effect(are_right=False))
    observed = mean_score(first, metric) - mean_score(second, metric)
    effects_a = mean_effects([outcome.threshold_effects for outcome in first])
    effects_b = mean_effects([outcome.threshold_effects for outcome in second])
    threshold_noise = np.resize(effects_a - effects_b, shuffles) * rng.choice([-1, 1], shuffles)
    swapped_fraction = ratio(np.sum(swapped_weights, 0), np.sum(weights, 0), 0)
    test = PermutationTest(observed, np.mean(shuffled, axis=0) + threshold_noise[:, None], swapped_fraction)
    # The interval is widened by adding imaginary query groups to one dataset. For each bound, use the dataset in which
    # those groups change the difference most.
    return test.differences((observed + np.min(lows, 0) / len(first), observed + np.max(highs, 0) / len(first)))
