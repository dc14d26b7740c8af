"""All that a leaderboard says of one matcher under one condition."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from afbench.evaluation.alarm_curves import RankedPairs, ranked_pairs
from afbench.evaluation.compare import measure_system
from afbench.evaluation.ranking import SystemCounts
from afbench.evaluation.robustness import Curves, half_way_points, robustness
from afbench.evaluation.systems import Benchmark
from afbench.evaluation.worst_queries import Answer, worst_answers
from afbench.leaderboard.counting import (
    as_claims,
    f1_and_recall_at,
    group_counts,
    level_for,
    load,
    query_scores,
    tallies,
)
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import BudgetThresholds
from afbench.leaderboard.results import ConditionResult, Curve, GroupCounts
from afbench.scoring.levels import level_named
from afbench.scoring.ranges import Floats
from afbench.scoring.suite_score import condition_score, score_interval
from afbench.scoring.tags import length_tags

_WORST_QUERIES = 3
_TARGET_PRECISION = 0.95


class Measurement(NamedTuple):
    result: ConditionResult
    worst: list[Answer]
    recalls: Floats  # at each threshold of the curve of `BudgetThresholds`
    pairs: RankedPairs | None


def measure(
    name: str, dataset: Dataset, matches: Path, threshold: float | None, at_budget: BudgetThresholds | None = None
) -> Measurement:
    """All is counted at the matcher's threshold, but for the hit rates, which take every candidate that it gave."""
    every_answer = load(dataset, name, matches)
    if at_budget:
        (system,) = every_answer.systems
        kept = replace(system, matches=at_budget.negatives.without_excused(system.matches, dataset))
        every_answer = Benchmark(every_answer.truth, [kept], every_answer.options, every_answer.every_query)
    claims = as_claims(every_answer, dataset.seconds, threshold)
    level = level_for(dataset, claims)
    entrant = SystemCounts(claims, claims.systems[0], level)
    measured, _ = measure_system(claims, entrant, _TARGET_PRECISION)
    if measured["thresholds"]:
        del measured["thresholds"]["curve"]
    both = entrant.all_matches.tally, entrant.best_claim.tally
    counts = group_counts(claims, both)
    result = cast(ConditionResult, {**_hit_rates(every_answer, dataset), **measured})
    recalls, pairs = np.zeros(0), None
    if at_budget:
        of_every_answer = tallies(as_claims(every_answer, dataset.seconds), level)
        scores, recalls = f1_and_recall_at(np.concatenate([at_budget.resampled, at_budget.curve]), of_every_answer)
        recalls, pairing = recalls[len(at_budget.resampled) :], of_every_answer[0].pairing
        pairs = None if pairing.score is None and len(pairing.matches) else ranked_pairs(pairing)
        if (effects := (scores[: len(at_budget.resampled)] - condition_score(counts)).round(5)).any():
            counts, result["threshold_effects"] = counts._replace(threshold_effects=effects), effects.tolist()
    result["level"], result["metric"], result["score"] = level.name, "score", condition_score(counts)
    result["score_low"], result["score_high"] = score_interval([counts])
    result["draws"], result["best_claim_draws"] = map(_as_lists, counts.tables)
    result["query_scores"] = query_scores(claims, both)
    if dataset.condition.sweep and (curves := next(robustness(claims, level), None)):
        result["curve"] = _curve(curves, name)
        if at_budget and curves.name == "length":
            result["length_for_50"], result["length_for_90"] = (_length_for(result["curve"], one) for one in (0.5, 0.9))
    return Measurement(result, worst_answers(claims, level, _WORST_QUERIES)[0], recalls, pairs)


def _length_for(curve: Curve, share: float) -> float | None:
    """Return the length from which every longer clip reaches `share`, interpolated between two that were tried."""
    lengths, rates = curve["values"], curve["rate"]
    last_short = max((position for position, rate in enumerate(rates) if rate < share), default=-1)
    if last_short == len(rates) - 1:
        return None
    if last_short < 0:
        return lengths[0]
    between = slice(last_short, last_short + 2)
    return round(float(np.interp(share, rates[between], lengths[between])), 3)


def _hit_rates(benchmark: Benchmark, dataset: Dataset) -> dict[str, object]:
    if not dataset.condition.hit_rates:
        return {}
    total, tags = SystemCounts(benchmark, benchmark.systems[0], level_named("identification")).scores()
    return {**total, "lengths": {tag.removeprefix("length:"): tags[tag] for tag in length_tags(tags)}}


def _as_lists(table: Floats) -> GroupCounts:
    tp, fp, fn = ([int(count) if count.is_integer() else count for count in column] for column in table.T.tolist())
    return GroupCounts(tp=tp, fp=fp, fn=fn)


def _curve(curves: Curves, name: str) -> Curve:
    rate, low, high = (curves.lines[name][column].tolist() for column in ("rate", "low", "high"))
    breaks_at, halves_at = half_way_points(curves.values, rate), curves.halving[name]
    return Curve(
        values=curves.values, unit=curves.unit, rate=rate, low=low, high=high, breaks_at=breaks_at, halves_at=halves_at
    )
