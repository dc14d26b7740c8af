"""All that a leaderboard says of one matcher under one condition."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from afbench.evaluation.compare import measure_system
from afbench.evaluation.ranking import Entrant
from afbench.evaluation.robustness import Curves, half_way_points, robustness
from afbench.evaluation.systems import Benchmark
from afbench.evaluation.worst_queries import Answer, worst_answers
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.counting import (
    as_claims,
    draw_counts,
    f1_and_recall_at,
    level_for,
    load,
    query_scores,
    tallies,
)
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import Negatives
from afbench.leaderboard.results import AtBudget, ConditionResult, Curve, DrawCounts, ScoredSystem, TradeOff, counts_of
from afbench.scoring.budget import micro_average_precision
from afbench.scoring.levels import level_named
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import Floats, ratio
from afbench.scoring.suite_score import condition_score, score_interval
from afbench.scoring.tags import length_tags

_WORST_QUERIES = 3
_TARGET_PRECISION = 0.95


class Trade(NamedTuple):
    """The other thresholds at which a budget needs a matcher measured. Minus infinity keeps every answer."""

    heard: Negatives
    resampled: Floats
    curve: Floats


class RankedPairs(NamedTuple):
    """The best score of each claimed pair of a query and a reference, which are right, and how many should be."""

    scores: Floats
    is_right: np.ndarray
    annotated: int


class Measurement(NamedTuple):
    result: ConditionResult
    worst: list[Answer]
    recalls: Floats  # at each threshold of the curve of `Trade`
    pairs: RankedPairs | None


def measure(
    name: str, dataset: Dataset, matches: Path, threshold: float | None, trade: Trade | None = None
) -> Measurement:
    """All is counted at the matcher's threshold, but for the hit rates, which take every candidate that it gave."""
    every_answer = load(dataset, name, matches)
    if trade:
        (system,) = every_answer.systems
        kept = replace(system, matches=trade.heard.without_excused(system.matches, dataset))
        every_answer = Benchmark(every_answer.truth, [kept], every_answer.options, every_answer.every_query)
    claims = as_claims(every_answer, dataset.seconds, threshold)
    level = level_for(dataset, claims)
    entrant = Entrant(claims, claims.systems[0], level)
    measured, _ = measure_system(claims, entrant, _TARGET_PRECISION)
    if measured["thresholds"]:
        del measured["thresholds"]["curve"]
    both = entrant.as_given.tally, entrant.best_claim.tally
    counts = draw_counts(claims, both)
    result = cast(ConditionResult, {**_hit_rates(every_answer, dataset), **measured})
    recalls, pairs = np.zeros(0), None
    if trade:
        of_every_answer = tallies(as_claims(every_answer, dataset.seconds), level)
        scores, recalls = f1_and_recall_at(np.concatenate([trade.resampled, trade.curve]), of_every_answer)
        recalls, pairs = recalls[len(trade.resampled) :], _ranked_pairs(of_every_answer[0].pairing)
        if (effects := (scores[: len(trade.resampled)] - condition_score(counts)).round(5)).any():
            counts, result["threshold_effects"] = counts._replace(threshold_effects=effects), effects.tolist()
    result["level"], result["metric"], result["score"] = level.name, "score", condition_score(counts)
    result["score_low"], result["score_high"] = score_interval([counts])
    result["draws"], result["best_claim_draws"] = map(_as_lists, counts.tables)
    result["query_scores"] = query_scores(claims, both)
    if dataset.condition.sweep and (curves := next(robustness(claims, level), None)):
        result["curve"] = _curve(curves, name)
        if trade and curves.name == "length":
            result["length_for_50"], result["length_for_90"] = (_length_for(result["curve"], one) for one in (0.5, 0.9))
    return Measurement(result, worst_answers(claims, level, _WORST_QUERIES)[0], recalls, pairs)


def trade_of(heard: Negatives, budget: Budget, best_threshold: float | None) -> Trade:
    """Return the thresholds to measure at, for a matcher whose tuning for F1 gave `best_threshold`."""
    resampled = heard.alarms.resampled_thresholds(budget.per_hour)
    if not heard.has_scores:
        return Trade(heard, np.full_like(resampled, -np.inf), np.array([-np.inf]))
    curve = [-np.inf if threshold is None else threshold for threshold in heard.alarms.thresholds_of_a_curve()]
    return Trade(heard, resampled if best_threshold is None else resampled.clip(best_threshold), np.array(curve))


def with_budget_figures(system: ScoredSystem, trade: Trade, table: Sequence[Measurement]) -> ScoredSystem:
    """Add a matcher's false alarms to its record. `table` has its measurements under the conditions of the table."""
    heard, threshold = trade.heard, system["threshold"]
    rate = heard.alarms.rate_at(threshold)
    thresholds = [None if np.isneginf(one) else float(one) for one in trade.curve]
    curve = [
        TradeOff(threshold=one, false_alarms_per_hour=heard.alarms.rate_at(one).per_hour, recall=float(recall))
        for one, recall in zip(thresholds, np.mean([one.recalls for one in table], axis=0), strict=True)
    ]
    micro_ap, pairs = None, [one.pairs for one in table if one.pairs]
    if heard.has_scores and len(pairs) == len(table):
        pairs.append(RankedPairs(heard.pair_scores, np.zeros(len(heard.pair_scores), bool), 0))
        scores, is_right, annotated = zip(*pairs, strict=True)
        micro_ap = min(micro_average_precision(np.concatenate(scores), np.concatenate(is_right), sum(annotated)), 1)
    sums = np.array([[counts.sum(axis=0) for counts in counts_of(one.result).tables] for one in table])
    return {
        **system,
        "false_alarms_per_hour": rate.per_hour,
        "false_alarms_per_hour_low": rate.low,
        "false_alarms_per_hour_high": rate.high,
        "budget": AtBudget(
            is_within=heard.is_within_budget,
            threshold_set_by=None if threshold is None else "budget" if threshold == heard.threshold else "tuning",
            false_alarms=rate.alarms,
            recall=float(ratio(sums[..., 0], sums[..., 0] + sums[..., 2], 0).min(axis=1).mean()),
            micro_ap=micro_ap,
            curve=curve,
            strongest=heard.strongest,
            shared=heard.shared,
        ),
    }


def _ranked_pairs(pairing: Pairing) -> RankedPairs | None:
    """Return None for a matcher that gave matches without scores."""
    if pairing.score is None and len(pairing.matches):
        return None
    best, annotated = np.full(pairing.pairs, -np.inf), np.unique(pairing.annotations.pair)
    np.maximum.at(best, pairing.matches.pair, [] if pairing.score is None else pairing.score)
    claimed = np.unique(pairing.matches.pair)
    return RankedPairs(best[claimed], np.isin(claimed, annotated), len(annotated))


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
    total, tags = Entrant(benchmark, benchmark.systems[0], level_named("identification")).scores()
    return {**total, "lengths": {tag.removeprefix("length:"): tags[tag] for tag in length_tags(tags)}}


def _as_lists(table: Floats) -> DrawCounts:
    tp, fp, fn = ([int(count) if count.is_integer() else count for count in column] for column in table.T.tolist())
    return DrawCounts(tp=tp, fp=fp, fn=fn)


def _curve(curves: Curves, name: str) -> Curve:
    rate, low, high = (curves.lines[name][column].tolist() for column in ("rate", "low", "high"))
    breaks_at, halves_at = half_way_points(curves.values, rate), curves.halving[name]
    return Curve(
        values=curves.values, unit=curves.unit, rate=rate, low=low, high=high, breaks_at=breaks_at, halves_at=halves_at
    )
