"""Compare a matcher with its previous version on the same queries.

The comparison covers the mean F1, each condition's F1, individual queries, and tags (labels for the distortions in a
query). The statistical tests are in `scoring/changes.py`.
"""

from collections.abc import Sequence

import numpy as np

from afbench.evaluation.ranking import best_claim_lead
from afbench.leaderboard.counting import is_easier
from afbench.leaderboard.other_runs import PreviousVersion, fallbacks_in
from afbench.leaderboard.ranking import total_cost
from afbench.leaderboard.results import (
    Change,
    ChangedQuery,
    ConditionChange,
    ConditionResult,
    PairedChange,
    Results,
    ScoredSystem,
    counts_of,
    is_within_budget,
)
from afbench.leaderboard.truth import ConditionTruth
from afbench.scoring.changes import ScoreChange, TagChange, condition_changes, mean_f1_change, tags_with_regressions
from afbench.scoring.ranking import F1
from afbench.scoring.suite_score import Counts, Difference, suite_score

# To keep the report short, a comparison lists at most this many queries that got worse, and as many that got better.
_MOST_QUERIES = 8
# A comparison lists at most this many tags.
_MOST_TAGS = 8
# If the two versions cannot be compared in any main condition, this placeholder is reported as the change in mean F1.
# It has a difference of 0, a confidence interval from -1 to 1, and a p-value of 1.
_NOT_COMPARABLE = ScoreChange(Difference(0, -1, 1, 1), 1)


def measure_change(
    system: ScoredSystem, previous: PreviousVersion, results: Results, truths: Sequence[ConditionTruth]
) -> Change:
    """Compare a matcher's current results, `system`, with those of its previous version.

    A matcher that omits query times or reference times may be scored at a simpler scoring level than a condition asks
    for. If the two versions were scored at different levels, their F1 values measure different things, so that
    condition is left out of the comparison. The condition is kept if either version has no matches in it, because such
    a version has missed everything at every scoring level.
    """
    name = system["name"]
    current_results, previous_results = system["conditions"], previous.system["conditions"]
    all_conditions = [summary["name"] for summary in results.conditions]
    comparable = [
        condition
        for condition in all_conditions
        if _can_be_compared(current_results[condition], previous_results[condition])
    ]
    current_counts, previous_counts = {}, {}
    for condition in comparable:
        current_counts[condition] = _comparable_counts(current_results[condition], previous_results[condition])
        previous_counts[condition] = _comparable_counts(previous_results[condition], current_results[condition])

    is_retuned = (
        system["threshold"] != previous.system["threshold"] or system["settings"] != previous.system["settings"]
    )
    f1_changes = condition_changes(list(current_counts.values()), list(previous_counts.values()), is_retuned=is_retuned)
    conditions = [
        ConditionChange(
            condition=condition,
            **_paired_change(name, f1_change, [current_counts[condition]], [previous_counts[condition]]),
        )
        for condition, f1_change in zip(comparable, f1_changes, strict=True)
    ]

    in_mean = [summary["name"] for summary in results.conditions if summary["in_table"]]
    comparable_in_mean = [condition for condition in in_mean if condition in comparable]
    current_in_mean = [current_counts[condition] for condition in comparable_in_mean]
    previous_in_mean = [previous_counts[condition] for condition in comparable_in_mean]
    mean_change = mean_f1_change(current_in_mean, previous_in_mean) if comparable_in_mean else _NOT_COMPARABLE

    truths = [truth for truth in truths if truth.summary["name"] in comparable]
    changed = _changed_queries(system, previous.system, truths)
    broken = [query for query in changed if query["score"] < query["earlier_score"]]
    fixed = [query for query in changed if query["score"] > query["earlier_score"]]
    return {
        "name": name,
        **_paired_change(name, mean_change, current_in_mean, previous_in_mean),
        "is_partial": bool(results.only) or len(comparable_in_mean) < len(in_mean),
        "is_new": previous.is_new,
        "against": previous.run.label or None,
        "earlier_made": previous.system["made"],
        "conditions": conditions,
        "easier_levels": [
            condition
            for condition in all_conditions
            if condition not in comparable
            and is_easier(current_results[condition]["level"], previous_results[condition]["level"])
        ],
        "cost": system["cost"],
        "earlier_cost": total_cost(previous_results, results.conditions),
        "is_same_machine": system["machine"] == previous.system["machine"],
        "broken_count": len(broken),
        "fixed_count": len(fixed),
        "broken": broken[:_MOST_QUERIES],
        "fixed": fixed[:_MOST_QUERIES],
        "tags": _regressed_tags(system, previous.system, truths) if truths else [],
        "may_sound_different": bool(fallbacks_in(results.tools)) and not previous.run.results.tools,
        "is_newly_over_budget": is_within_budget(previous.system) and not is_within_budget(system),
    }


def _can_be_compared(current: ConditionResult, previous: ConditionResult) -> bool:
    """Return whether two results have the same scoring level, or either of them has no matches."""
    return current["level"] == previous["level"] or _has_no_matches(current) or _has_no_matches(previous)


def _has_no_matches(result: ConditionResult) -> bool:
    """Return whether a result has neither true positives nor false positives."""
    return not counts_of(result).all_matches[:, :2].any()


def _comparable_counts(result: ConditionResult, counterpart: ConditionResult) -> Counts:
    """Return the TP, FP and FN of `result` at the same scoring level as `counterpart`, the other version's result.

    If `result` has no matches, it may have been scored at another level. Its counts are then derived from those of
    `counterpart`: everything that there was to find (the counterpart's TP + FN) becomes a false negative.
    """
    if result["level"] == counterpart["level"] or not _has_no_matches(result) or _has_no_matches(counterpart):
        return counts_of(result)
    return Counts(*(np.outer(table[:, 0] + table[:, 2], [0, 0, 1]) for table in counts_of(counterpart).tables))


def _paired_change(
    name: str, change: ScoreChange, current: Sequence[Counts], previous: Sequence[Counts]
) -> PairedChange:
    """Build the record for `results.json` of a change in F1.

    `change` is the outcome of the paired test. `current` and `previous` hold the two versions' counts, with one item
    for each condition that the test covers.
    """
    current_outcomes = [counts.outcome() for counts in current]
    previous_outcomes = [counts.outcome() for counts in previous]
    return {
        "a": name,
        "b": f"{name} (earlier)",
        "score": suite_score(current) if current else 0,
        "earlier_score": suite_score(previous) if current else 0,
        "difference": change.test.difference,
        "low": change.test.low,
        "high": change.test.high,
        "best_claim_difference": best_claim_lead(current_outcomes, previous_outcomes, F1) if current else 0,
        "p_value": change.p_value,
        "p_uncorrected": change.test.p_value,
        "is_better": change.is_better,
        "is_worse": change.is_worse,
    }


def _query_f1s(system: ScoredSystem, truth: ConditionTruth) -> list[float]:
    """Return a matcher's F1 on each query of one condition."""
    return system["conditions"][truth.summary["name"]]["query_scores"]


def _changed_queries(
    current: ScoredSystem, previous: ScoredSystem, truths: Sequence[ConditionTruth]
) -> list[ChangedQuery]:
    """Return the queries whose F1 changed, starting with the largest change.

    For this ordering, each change in F1 is multiplied by the query's duration, so long queries count for more.
    """
    changed = []
    for truth in truths:
        rows = zip(truth.query_ids, truth.tags, _query_f1s(current, truth), _query_f1s(previous, truth), strict=True)
        changed += [
            ChangedQuery(
                condition=truth.summary["name"],
                query=query_id,
                score=current_f1,
                earlier_score=previous_f1,
                seconds=round(truth.dataset.seconds[query_id], 3),
                tags=tags,
            )
            for query_id, tags, current_f1, previous_f1 in rows
            if current_f1 != previous_f1
        ]
    return sorted(changed, key=lambda query: -abs(query["score"] - query["earlier_score"]) * query["seconds"])


def _regressed_tags(current: ScoredSystem, previous: ScoredSystem, truths: Sequence[ConditionTruth]) -> list[TagChange]:
    """Return the tags whose queries regressed much more than the other queries, with the clearest case first."""
    current_f1s = np.concatenate([_query_f1s(current, truth) for truth in truths], dtype=float)
    previous_f1s = np.concatenate([_query_f1s(previous, truth) for truth in truths], dtype=float)
    # A query group is a set of queries that the significance test resamples together. Each condition numbers its groups
    # from 0, so offsets are added to make the numbers unique across conditions.
    offsets = np.cumsum([0, *(truth.summary["draws"] for truth in truths[:-1])])
    groups = np.concatenate([truth.groups + offset for truth, offset in zip(truths, offsets, strict=True)])
    query_tags = [tags for truth in truths for tags in truth.tags]
    losses = tags_with_regressions(current_f1s, previous_f1s, groups, query_tags)
    # A tag that ends in ":exact" or ":none" marks the absence of a distortion. Such a tag is dropped if most queries
    # have it, because it then says little about the cause of the regression.
    informative = [
        loss
        for loss in losses
        if not (loss["tag"].endswith((":exact", ":none")) and loss["queries"] > len(current_f1s) / 2)
    ]
    return informative[:_MOST_TAGS]
