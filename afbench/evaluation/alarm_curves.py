"""Each matcher's curve of recall against false alarms per hour, and its threshold for a false-alarm budget.

A false alarm is a match in audio that has no annotation. A budget is the number of false alarms per hour that a matcher
is allowed, and a threshold is the minimum match score that is accepted.

Each metric, such as recall, precision or F1, is computed twice: from all matches, and from only the best claims. Where
several matches to the same reference overlap in a query, the best claim is the one with the highest score. Matchers are
ranked by the lower of the two values. In names such as `rates_at`, "rates" means these metrics.
"""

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
from afbench.scoring.tally import Tally
from afbench.scoring.tuning import tuned_threshold
from afbench.tables.columns import RANK

# Every curve has a point at each of these numbers of false alarms per hour.
ROUND_RATES = [10.0**power for power in range(-2, 7)]
# The threshold that meets a budget depends on which tracks the false alarms were counted in. To measure this
# uncertainty, the threshold is chosen again for each bootstrap draw of those tracks. `Effects` maps the name of a
# metric to an array with one value per draw: the metric at that draw's threshold, minus the metric at the real one.
Effects = Mapping[str, Floats]


@dataclass(frozen=True)
class AlarmResult:
    """The false-alarm measurements of one matcher.

    Attributes:
        system: The matcher's output. If there is a budget, `system.threshold` is the threshold that was chosen.
        scores: The results for the JSON output.
        effects: How the uncertainty of the threshold affects each metric, when all matches count.
        ranked_effects: Like `effects`, but for the lower of each metric's two values, by which matchers are ranked.
    """

    system: System
    scores: AlarmScores
    effects: Effects = field(default_factory=dict)
    ranked_effects: Effects = field(default_factory=dict)


class RankedPairs(NamedTuple):
    """The inputs of micro-average precision, which is the area under one precision-recall curve for all queries.

    Attributes:
        scores: The best match score of each query-reference pair that the matcher reported.
        is_right: Whether each of those pairs is annotated.
        annotated: The total number of annotated pairs.
    """

    scores: Floats
    is_right: np.ndarray
    annotated: int


def accepted_matches(benchmark: Benchmark, system: System) -> pd.DataFrame:
    """Return the matches that reach `--min-score`, leaving out any runner-up candidates.

    Some matchers report a ranked list of candidates. The candidates with rank 1 are included. Each query's
    highest-scoring candidate is included too, whatever its rank, because it can earn a top-1 hit at the
    `identification` level. A matcher could otherwise avoid all false alarms by giving its answers the rank 2.
    """
    matches = system.matches
    if RANK in matches and len(matches):
        order, ascending = (["score", RANK], [False, True]) if "score" in matches else ([RANK], [True])
        best = matches.sort_values(order, ascending=ascending, kind="stable").drop_duplicates("query_id")
        matches = matches[(matches[RANK] == 1) | matches.index.isin(best.index)]
    return matches[matches["score"] >= benchmark.options.threshold] if "score" in matches else matches


def pair_accepted_matches(benchmark: Benchmark, system: System) -> Pairing:
    """Group the annotations and the accepted matches by query and reference.

    The times are in microseconds, so that they do not depend on the rounding of any scoring level.
    """
    return pair_up(benchmark.truth.annotations, accepted_matches(benchmark, system), benchmark.truth.tags, 1)


def measure_alarms(
    benchmark: Benchmark, system: System, level: Level, audio: Unannotated, budget: float | None, metric: str
) -> AlarmResult:
    """Measure a matcher's false-alarm rate and its curve, and choose its threshold if there is a `budget`.

    Normally the threshold is the lowest one that meets the budget. If `metric` is an F-score, a second threshold is
    tuned for that F-score, and the higher of the two thresholds is used.
    """
    options = benchmark.options
    pairing = pair_accepted_matches(benchmark, system)
    alarms = audio.available_to(system).alarms(pairing)
    both_tallies = all_and_best_claims(benchmark.tally(system, level))
    has_scores = pairing.score is not None
    floor = None if options.min_score is None else options.threshold
    threshold = floor
    resampled = np.zeros(0)
    points = [floor]  # These are the thresholds at which the curve has a point.
    if has_scores:
        if budget is not None:
            lowest = stricter(_best_threshold(pairing, both_tallies, metric), floor)
            threshold = stricter(alarms.threshold_for(budget), lowest)
            resampled = np.maximum(alarms.resampled_thresholds(budget, options.seed), _as_number(lowest))
        at_round_rates = (alarms.threshold_for(rate) for rate in ROUND_RATES)
        points = [threshold, *(stricter(point, floor) for point in (*alarms.thresholds_of_a_curve(), *at_round_rates))]
        points = sorted(set(points), key=_as_number, reverse=True)
    curve_thresholds = [_as_number(point) for point in points]
    all_matches, ranked = rates_at(both_tallies, [*curve_thresholds, *resampled])

    def as_written(value: float | None) -> float | None:
        """Convert a threshold back to the matcher's own scale, on which lower may be better."""
        return None if value is None else options.sign * value

    rate = alarms.rate_at(threshold)
    scores: AlarmScores = {
        "false_alarms_per_hour": rate.per_hour,
        "false_alarms_per_hour_low": rate.low,
        "false_alarms_per_hour_high": rate.high,
        "micro_ap": micro_average_precision(*ranked_pairs(pairing)),
        "alarm_curve": [
            AlarmPoint(threshold=as_written(point), false_alarms_per_hour=alarms.budget_for(point), recall=found)
            for point, found in zip(points, ranked[level.found_rate].tolist(), strict=False)
        ],
    }
    if budget is None:
        return AlarmResult(system, scores)
    scores["threshold"] = as_written(threshold)
    scores["unranked"] = None
    if not has_scores:
        if alarms.threshold_for(budget) is not None:
            scores["unranked"] = (
                f"its {rate.per_hour:,.1f} false alarms per hour exceed the budget, "
                "and it has no score column to set a threshold on"
            )
        return AlarmResult(system, scores)
    # Each array holds a metric's values at the curve's thresholds, followed by its values at the bootstrap thresholds.
    effects, ranked_effects = (
        {name: values[len(points) :] - values[points.index(threshold)] for name, values in rates.items()}
        for rates in (all_matches, ranked)
    )
    return AlarmResult(replace(system, threshold=threshold), scores, effects, ranked_effects)


def _best_threshold(pairing: Pairing, both_tallies: Sequence[Tally], metric: str) -> float | None:
    """Return a threshold at which the F-score is at or near its maximum. `tuned_threshold` explains the choice.

    The result is None if `metric` is not an F-score, or if it is best to accept every match.
    """
    if metric not in ("f_score", "f1") or pairing.score is None:
        return None
    scores = np.unique(pairing.score).astype(float)
    objective = rates_at(both_tallies, scores)[1].get(metric) if len(scores) else None
    return None if objective is None else tuned_threshold(scores, objective)


def _as_number(threshold: float | None) -> float:
    """Return the threshold as a number, with minus infinity for None, which means no threshold."""
    return -math.inf if threshold is None else threshold


def rates_at(
    both_tallies: Sequence[Tally], thresholds: Sequence[float] | Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the metrics over all queries at each threshold, in two versions.

    The first version counts all matches. The second, which is used for ranking, is the lower of the first version and
    the value when only the best claims count. `both_tallies` is the result of `all_and_best_claims`.
    """
    all_matches, best_claim = both_tallies
    formula = formula_of(all_matches.level, with_f1="precision" in all_matches.level.headline)
    rates = formula(pooled_ratios_at(all_matches, thresholds))
    best_claim_rates = rates if best_claim is all_matches else formula(pooled_ratios_at(best_claim, thresholds))
    return rates, {name: np.minimum(values, best_claim_rates[name]) for name, values in rates.items()}


def ranked_pairs(pairing: Pairing) -> RankedPairs:
    """Return the reported query-reference pairs with their best match scores, for micro-average precision.

    If the matcher has no score column, every pair scores zero.
    """
    best = np.full(pairing.pairs, -np.inf)
    np.maximum.at(best, pairing.matches.pair, 0 if pairing.score is None else pairing.score)
    is_reported, is_right = (
        pairing.rows_in_each_pair(segments) > 0 for segments in (pairing.matches, pairing.annotations)
    )
    return RankedPairs(best[is_reported], is_right[is_reported], int(is_right.sum()))
