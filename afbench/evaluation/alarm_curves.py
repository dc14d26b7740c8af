"""Each matcher's recall against its false alarms an hour, and the threshold that keeps it within a budget."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.evaluation.ranking import all_and_best_claims, formula_of
from afbench.evaluation.results import AlarmPoint, AlarmScores
from afbench.evaluation.systems import Benchmark, System
from afbench.evaluation.thresholds import pooled_ratios_at
from afbench.evaluation.unannotated import Unannotated
from afbench.scoring.budget import micro_average_precision, stricter
from afbench.scoring.level import Level
from afbench.scoring.pairing import Pairing, pair_up
from afbench.scoring.ranges import Floats
from afbench.scoring.tuning import tuned_threshold
from afbench.tables.columns import RANK

ROUND_RATES = [10.0**power for power in range(-2, 7)]  # false alarms an hour at which every curve has a point
Effects = Mapping[str, Floats]  # for each rate, how far it moves at each resampled threshold


@dataclass(frozen=True)
class AlarmResult:
    """What the unannotated audio shows of one matcher. With a budget, `system` has its threshold.

    `effects` are those on the rates as given, and `ranked_effects` those on the lower of the two ways of counting.
    """

    system: System
    scores: AlarmScores
    effects: Effects = field(default_factory=dict)
    ranked_effects: Effects = field(default_factory=dict)


class RankedPairs(NamedTuple):
    """The best score of each claimed pair of a query and a reference, which are right, and how many are annotated."""

    scores: Floats
    is_right: np.ndarray
    annotated: int


def accepted_claims(benchmark: Benchmark, system: System) -> pd.DataFrame:
    """Return the matches that reach `--min-score`, without the candidates that are ranked behind another.

    A query's best candidate is kept whatever its stated rank, because a threshold can make it the query's answer.
    """
    matches = system.matches
    if RANK in matches and len(matches):
        order, ascending = (["score", RANK], [False, True]) if "score" in matches else ([RANK], [True])
        best = matches.sort_values(order, ascending=ascending, kind="stable").drop_duplicates("query_id")
        matches = matches[(matches[RANK] == 1) | matches.index.isin(best.index)]
    return matches[matches["score"] >= benchmark.options.threshold] if "score" in matches else matches


def claims_of(benchmark: Benchmark, system: System) -> Pairing:
    """Pair the annotations with the accepted claims in ticks, so that the level's rounding does not change them."""
    return pair_up(benchmark.truth.annotations, accepted_claims(benchmark, system), benchmark.truth.tags, 1)


def measure_alarms(
    benchmark: Benchmark, system: System, level: Level, audio: Unannotated, budget: float | None, metric: str
) -> AlarmResult:
    """Measure a matcher's false alarms and its curve, and choose its threshold if there is a `budget`.

    If the `metric` is an F-score, the threshold is the stricter of the budget's and the one with the best F-score.
    """
    options, claims = benchmark.options, claims_of(benchmark, system)
    alarms, has_scores = audio.available_to(system).alarms(claims), claims.score is not None
    floor = None if options.min_score is None else options.threshold
    threshold, resampled, points = floor, np.zeros(0), [floor]
    if has_scores:
        if budget is not None:
            lowest = stricter(_best_threshold(benchmark, system, level, metric), floor)
            threshold = stricter(alarms.threshold_for(budget), lowest)
            resampled = np.maximum(alarms.resampled_thresholds(budget, options.seed), _as_number(lowest))
        at_round_rates = (alarms.threshold_for(rate) for rate in ROUND_RATES)
        points = [threshold, *(stricter(point, floor) for point in (*alarms.thresholds_of_a_curve(), *at_round_rates))]
        points = sorted(set(points), key=_as_number, reverse=True)
    numbers = [_as_number(point) for point in points]
    all_matches, ranked = _rates_at(benchmark, system, level, [*numbers, *resampled])

    def as_written(value: float | None) -> float | None:
        return None if value is None else options.sign * value

    rate = alarms.rate_at(threshold)
    scores: AlarmScores = {
        "false_alarms_per_hour": rate.per_hour,
        "false_alarms_per_hour_low": rate.low,
        "false_alarms_per_hour_high": rate.high,
        "micro_ap": micro_average_precision(*ranked_pairs(claims)),
        "alarm_curve": [
            AlarmPoint(threshold=as_written(point), false_alarms_per_hour=alarms.budget_for(point), recall=found)
            for point, found in zip(points, ranked[level.found_rate].tolist(), strict=False)
        ],
    }
    if budget is None:
        return AlarmResult(system, scores)
    scores["threshold"], scores["unranked"] = as_written(threshold), None
    if not has_scores:
        if alarms.threshold_for(budget) is not None:
            scores["unranked"] = (
                f"its {rate.per_hour:,.1f} false alarms an hour exceed the budget, "
                "and it has no score column to set a threshold on"
            )
        return AlarmResult(system, scores)
    effects, ranked_effects = (
        {name: values[len(points) :] - values[points.index(threshold)] for name, values in rates.items()}
        for rates in (all_matches, ranked)
    )
    return AlarmResult(replace(system, threshold=threshold), scores, effects, ranked_effects)


def _best_threshold(benchmark: Benchmark, system: System, level: Level, metric: str) -> float | None:
    """Return the threshold with the best F-score, or None if the ranking is by another rate or needs no threshold."""
    if metric not in ("f_score", "f1"):
        return None
    scores = np.unique(accepted_claims(benchmark, system)["score"].to_numpy(float))
    goal = _rates_at(benchmark, system, level, scores.tolist())[1].get(metric) if len(scores) else None
    return None if goal is None else tuned_threshold(scores, goal)


def _as_number(threshold: float | None) -> float:
    """Return minus infinity in place of None."""
    return -math.inf if threshold is None else threshold


def _rates_at(
    benchmark: Benchmark, system: System, level: Level, thresholds: Sequence[float]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the pooled rates at each threshold: as given, and the lower of that and with only the best claims."""
    formula, ways = formula_of(level, with_f1="precision" in level.headline), []
    all_matches, best_claim = all_and_best_claims(benchmark.tally(system, level))
    for tally in [all_matches] if best_claim is all_matches else [all_matches, best_claim]:
        ways.append(formula(pooled_ratios_at(tally, thresholds)))
    return ways[0], {name: np.minimum(values, ways[-1][name]) for name, values in ways[0].items()}


def ranked_pairs(pairing: Pairing) -> RankedPairs:
    """Return the claimed pairs with their best scores, for micro-AP. Without a score column, all score zero."""
    best = np.full(pairing.pairs, -np.inf)
    np.maximum.at(best, pairing.matches.pair, 0 if pairing.score is None else pairing.score)
    is_claimed, is_right = (pairing.rows_in_each_pair(side) > 0 for side in (pairing.matches, pairing.annotations))
    return RankedPairs(best[is_claimed], is_right[is_claimed], int(is_right.sum()))
