"""Compute the numbers that describe a matcher under a false-alarm budget.

A false alarm is a match in a negative query, whose audio is not in the catalogue. The budget is the number of false
alarms per hour that a matcher is allowed. The numbers, called `figures` in this module, are:

- the false-alarm rate and the recall at the matcher's threshold;
- a curve that shows how recall and the false-alarm rate change with the threshold;
- the micro-averaged average precision (micro-AP), which measures how well the match scores separate correct matches
  from wrong ones.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from afbench.evaluation.alarm_curves import RankedPairs
from afbench.leaderboard.false_alarms import BudgetThresholds, Negatives
from afbench.leaderboard.measuring import Measurement
from afbench.leaderboard.results import AtBudget, ScoredSystem, TradeOff, counts_of
from afbench.scoring.budget import micro_average_precision
from afbench.scoring.ranges import ratio


def with_budget_figures(
    system: ScoredSystem, at_budget: BudgetThresholds, measurements: Sequence[Measurement]
) -> ScoredSystem:
    """Return a copy of `system`, a matcher's record for `results.json`, with the false-alarm figures added.

    `at_budget` holds the matcher's false alarms, and the thresholds at which the curve of recall against false alarms
    has a point. `measurements` holds the matcher's results in each main condition (each kind of query that counts
    towards the ranking).
    """
    negatives, threshold = at_budget.negatives, system["threshold"]
    rate = negatives.alarms.rate_at(threshold)
    curve_thresholds = [None if np.isneginf(value) else float(value) for value in at_budget.curve]
    curve_recalls = np.mean([measurement.recalls for measurement in measurements], axis=0)
    curve = [
        TradeOff(threshold=value, false_alarms_per_hour=negatives.alarms.budget_for(value), recall=float(recall))
        for value, recall in zip(curve_thresholds, curve_recalls, strict=True)
    ]
    threshold_set_by: Literal["budget", "tuning"] | None = None
    if threshold is not None:
        threshold_set_by = "budget" if threshold == negatives.threshold else "tuning"
    return {
        **system,
        "false_alarms_per_hour": rate.per_hour,
        "false_alarms_per_hour_low": rate.low,
        "false_alarms_per_hour_high": rate.high,
        "budget": AtBudget(
            is_within=negatives.is_within_budget,
            threshold_set_by=threshold_set_by,
            false_alarms=rate.alarms,
            recall=_mean_recall(measurements),
            micro_ap=_micro_ap(negatives, measurements),
            curve=curve,
            strongest=negatives.strongest,
            shared=negatives.shared,
        ),
    }


def _mean_recall(measurements: Sequence[Measurement]) -> float:
    """Return the recall averaged over the main conditions.

    Each condition's recall is computed twice, and the lower value is used. The first computation uses all matches. The
    second uses only the best claims: where matches to the same reference overlap, it keeps the highest-scoring one.
    """
    # `totals[i, j]` is the TP, FP and FN of condition i, using all matches (j = 0) or only the best claims (j = 1).
    totals = np.array(
        [[table.sum(axis=0) for table in counts_of(measurement.result).tables] for measurement in measurements]
    )
    true_positives, false_negatives = totals[..., 0], totals[..., 2]
    return float(ratio(true_positives, true_positives + false_negatives, 0).min(axis=1).mean())


def _micro_ap(negatives: Negatives, measurements: Sequence[Measurement]) -> float | None:
    """Return the micro-AP, or None if the matcher reports no match scores.

    Every query-reference pair that the matcher reported is put into one list, sorted by match score. The micro-AP is
    the average precision of that list. The pairs from negative queries are included, and are all wrong.
    """
    pairs = [measurement.pairs for measurement in measurements if measurement.pairs]
    if not negatives.has_scores or len(pairs) != len(measurements):
        return None
    pairs.append(RankedPairs(negatives.pair_scores, np.zeros(len(negatives.pair_scores), bool), 0))
    scores, is_correct, annotated_counts = zip(*pairs, strict=True)
    return min(micro_average_precision(np.concatenate(scores), np.concatenate(is_correct), sum(annotated_counts)), 1)
