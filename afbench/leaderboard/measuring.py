"""Compute all the figures that the leaderboard reports for one matcher in one condition of a suite.

The figures are stored in `results.json` as a `ConditionResult`, whose docstring describes each key.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from afbench.evaluation.alarm_curves import RankedPairs, ranked_pairs, rates_at
from afbench.evaluation.compare import measure_system
from afbench.evaluation.ranking import SystemCounts
from afbench.evaluation.robustness import Curves, half_way_points, robustness
from afbench.evaluation.systems import Benchmark
from afbench.evaluation.worst_queries import Answer, worst_answers
from afbench.leaderboard.counting import (
    accepted_matches,
    group_counts,
    level_for,
    load_with_matches,
    query_scores,
    tallies,
)
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import BudgetThresholds
from afbench.leaderboard.plays import ScoredRecording, scored_recordings
from afbench.leaderboard.results import ConditionResult, Curve, GroupCounts
from afbench.scoring.levels import level_named
from afbench.scoring.ranges import Floats
from afbench.scoring.suite_score import condition_score, score_interval
from afbench.scoring.tags import length_tags

# The report shows this many of a matcher's worst queries for each condition.
_WORST_QUERIES = 3
# The results include each matcher's recall at a threshold that is chosen to give at least this precision.
_TARGET_PRECISION = 0.95


class Measurement(NamedTuple):
    """The figures for one matcher in one condition.

    Attributes:
        result: The record for `results.json`.
        worst: The queries on which the matcher did worst, for the report.
        recalls: The points of the curve of recall against false alarms. There is one recall for each threshold in
            `BudgetThresholds.curve`. The array is empty if the run has no false-alarm budget.
        pairs: Each query-reference pair that the matcher reported, with the pair's highest match score. Average
            precision is computed from these pairs. It is None if the run has no budget, or if the matches have no
            scores.
        recordings: The plays and the reports in each recording, for the report. The list is empty unless the scoring
            level is `plays`.
    """

    result: ConditionResult
    worst: list[Answer]
    recalls: Floats
    pairs: RankedPairs | None
    recordings: list[ScoredRecording]


def measure(
    name: str, dataset: Dataset, matches: Path, threshold: float | None, at_budget: BudgetThresholds | None = None
) -> Measurement:
    """Score the `matches` file of the matcher called `name` against a dataset.

    Only the matches whose score is at least `threshold` are counted, except in the top-k hit rates, which use every
    match.

    If the run has a false-alarm budget, `at_budget` provides two lists of extra thresholds:

    - `at_budget.curve` has the thresholds for the curve of recall against false alarms.
    - `at_budget.resampled` has the thresholds that might have been chosen with other negative queries. The F1 is
      computed at each of them, so that its confidence interval can include the uncertainty of the threshold.
    """
    unthresholded = load_with_matches(dataset, name, matches)
    if at_budget:
        (system,) = unthresholded.systems
        # A match in a negative query is excused, and not counted as a mistake, if the matched reference really shares
        # audio with the track that the query was cut from, or if the user listed those two tracks as related.
        system = replace(system, matches=at_budget.negatives.without_excused(system.matches, dataset))
        unthresholded = Benchmark(unthresholded.truth, [system], unthresholded.options, unthresholded.all_query_ids)
    accepted = accepted_matches(unthresholded, dataset.seconds, threshold)
    level = level_for(dataset, accepted)
    system_counts = SystemCounts(accepted, accepted.systems[0], level)
    measured, by_tag = measure_system(accepted, system_counts, _TARGET_PRECISION)
    if measured["thresholds"]:
        del measured["thresholds"]["curve"]
    # The matches are counted twice: once with all of them, and once with only the best claims. Where matches to the
    # same reference overlap in a query, the best claim is the one with the highest score.
    both_tallies = system_counts.all_matches.tally, system_counts.best_claim.tally
    counts = group_counts(accepted, both_tallies)
    result = cast(ConditionResult, {**_hit_rates(unthresholded, dataset), **measured})
    recalls, pairs = np.zeros(0), None
    if at_budget:
        unthresholded_tallies = tallies(accepted_matches(unthresholded, dataset.seconds), level)
        thresholds = np.concatenate([at_budget.resampled, at_budget.curve])
        _, rates = rates_at(unthresholded_tallies, thresholds)
        resamples = len(at_budget.resampled)
        resampled_f1s, recalls = rates["f1"][:resamples], rates["recall"][resamples:]
        pairing = unthresholded_tallies[0].pairing
        if pairing.score is not None or not len(pairing.matches):
            pairs = ranked_pairs(pairing)
        # Record how much each resampled threshold would change the F1. These changes are called `threshold_effects`.
        f1_changes = (resampled_f1s - condition_score(counts)).round(5)
        if f1_changes.any():
            counts = counts._replace(threshold_effects=f1_changes)
            result["threshold_effects"] = f1_changes.tolist()
    result["level"] = level.name
    # In results.json, the F1 is called `score`, and `metric` names the key that the leaderboard shows.
    result["metric"] = "score"
    result["score"] = condition_score(counts)
    result["score_low"], result["score_high"] = score_interval([counts])
    # The two `draws` keys hold the TP, FP and FN of each query group, for all matches and for the best claims. A group
    # is one query or, in a sweep, all the queries made from one excerpt.
    result["draws"], result["best_claim_draws"] = map(_as_lists, counts.tables)
    result["query_scores"] = query_scores(accepted, both_tallies)
    if dataset.condition.sweep and (curves := next(robustness(accepted, level), None)):
        result["curve"] = _curve(curves, name)
        if at_budget and curves.name == "length":
            result["length_for_50"] = _length_for(result["curve"], 0.5)
            result["length_for_90"] = _length_for(result["curve"], 0.9)
    if level.name == "plays":
        result["tags"] = by_tag
        return Measurement(result, [], recalls, pairs, scored_recordings(dataset, both_tallies[0]))
    return Measurement(result, worst_answers(accepted, level, _WORST_QUERIES)[0], recalls, pairs, [])


def _length_for(curve: Curve, target_recall: float) -> float | None:
    """Return the shortest query length, in seconds, at which the recall is at least `target_recall`.

    All longer queries must reach the target too. The result is interpolated between the two nearest tested lengths, and
    is None if even the longest queries miss the target.
    """
    lengths, rates = curve["values"], curve["rate"]
    last_below = max((position for position, rate in enumerate(rates) if rate < target_recall), default=-1)
    if last_below == len(rates) - 1:
        return None
    if last_below < 0:
        return lengths[0]
    between = slice(last_below, last_below + 2)
    return round(float(np.interp(target_recall, rates[between], lengths[between])), 3)


def _hit_rates(benchmark: Benchmark, dataset: Dataset) -> dict[str, object]:
    """Return the top-k hit rates, in total and by query length, if the dataset's condition asks for them."""
    if not dataset.condition.hit_rates:
        return {}
    total, tags = SystemCounts(benchmark, benchmark.systems[0], level_named("identification")).scores()
    return {**total, "lengths": {tag.removeprefix("length:"): tags[tag] for tag in length_tags(tags)}}


def _as_lists(table: Floats) -> GroupCounts:
    """Convert a table with the columns TP, FP and FN to one list per column."""
    tp, fp, fn = map(_with_whole_numbers_as_int, table.T.tolist())
    return GroupCounts(tp=tp, fp=fp, fn=fn)


def _with_whole_numbers_as_int(counts: list[float]) -> list[float]:
    """Convert whole numbers to `int`, so that JSON writes them without a decimal point."""
    return [int(count) if count.is_integer() else count for count in counts]


def _curve(curves: Curves, name: str) -> Curve:
    """Build the record of a matcher's recall at each value of a swept parameter."""
    rate, low, high = (curves.lines[name][column].tolist() for column in ("rate", "low", "high"))
    # `breaks_at` has the parameter values at which recall crosses 50%. `halves_at` has those at which recall crosses
    # half of this matcher's best recall. For example, if its best recall is 80%, they are the crossings of 40%.
    breaks_at = half_way_points(curves.values, rate)
    halves_at = curves.halving[name]
    return Curve(
        values=curves.values, unit=curves.unit, rate=rate, low=low, high=high, breaks_at=breaks_at, halves_at=halves_at
    )
