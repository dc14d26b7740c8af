"""A matcher's figures at the false-alarm budget: its rate, its recall, its micro-AP and its curve."""

from collections.abc import Sequence

import numpy as np

from afbench.evaluation.alarm_curves import RankedPairs
from afbench.leaderboard.false_alarms import BudgetThresholds
from afbench.leaderboard.measuring import Measurement
from afbench.leaderboard.results import AtBudget, ScoredSystem, TradeOff, counts_of
from afbench.scoring.budget import micro_average_precision
from afbench.scoring.ranges import ratio


def with_budget_figures(
    system: ScoredSystem, at_budget: BudgetThresholds, table: Sequence[Measurement]
) -> ScoredSystem:
    """Add a matcher's false alarms to its record. `table` has its measurements under the conditions of the table."""
    negatives, threshold = at_budget.negatives, system["threshold"]
    rate = negatives.alarms.rate_at(threshold)
    thresholds = [None if np.isneginf(one) else float(one) for one in at_budget.curve]
    curve = [
        TradeOff(threshold=one, false_alarms_per_hour=negatives.alarms.budget_for(one), recall=float(recall))
        for one, recall in zip(thresholds, np.mean([one.recalls for one in table], axis=0), strict=True)
    ]
    micro_ap, pairs = None, [one.pairs for one in table if one.pairs]
    if negatives.has_scores and len(pairs) == len(table):
        pairs.append(RankedPairs(negatives.pair_scores, np.zeros(len(negatives.pair_scores), bool), 0))
        scores, is_right, annotated = zip(*pairs, strict=True)
        micro_ap = min(micro_average_precision(np.concatenate(scores), np.concatenate(is_right), sum(annotated)), 1)
    sums = np.array([[counts.sum(axis=0) for counts in counts_of(one.result).tables] for one in table])
    return {
        **system,
        "false_alarms_per_hour": rate.per_hour,
        "false_alarms_per_hour_low": rate.low,
        "false_alarms_per_hour_high": rate.high,
        "budget": AtBudget(
            is_within=negatives.is_within_budget,
            threshold_set_by=None if threshold is None else "budget" if threshold == negatives.threshold else "tuning",
            false_alarms=rate.alarms,
            recall=float(ratio(sums[..., 0], sums[..., 0] + sums[..., 2], 0).min(axis=1).mean()),
            micro_ap=micro_ap,
            curve=curve,
            strongest=negatives.strongest,
            shared=negatives.shared,
        ),
    }
