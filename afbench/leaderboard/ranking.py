"""Compute each matcher's mean F1 and total cost across the conditions, and rank the matchers.

A matcher's cost is the time, memory and disk space that it used. The formulas for the mean F1 and its confidence
interval are in `scoring/suite_score.py`.

Results are held in dicts, called *records* (see `results.py`). Some of their names differ from the manual's terms:

- A `system` is a matcher.
- `mean_score` is a matcher's mean F1.
- `in_table` is true for a main condition, which counts towards the mean F1 and has a column in the leaderboard.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from afbench.evaluation.ranking import paired_tests
from afbench.evaluation.results import Figures, PairedTest
from afbench.evaluation.verdict import lead_in_words
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    FailedSystem,
    Results,
    ScoredSystem,
    TotalCost,
    counts_of,
    is_within_budget,
)
from afbench.leaderboard.verdict import verdict
from afbench.scoring.ranking import F1
from afbench.scoring.suite_score import score_interval, suite_score


def leaderboard(run: Results, systems: Sequence[ScoredSystem | FailedSystem]) -> Results:
    """Return a copy of `run` in which the matchers in `systems` are ranked and compared by paired tests.

    Only the counts stored in each matcher's record are used, so the records may come from other runs.
    """
    scored = [_with_mean_f1(system, run.conditions) for system in systems if system["status"] != "failed"]
    failed = [system for system in systems if system["status"] == "failed"]
    scored.sort(key=lambda system: (system["status"] != "ok", -(system["mean_score"] or 0)))
    ranked = [system for system in scored if system["status"] == "ok"]
    comparisons = _paired_tests(ranked, [condition["name"] for condition in run.conditions if condition["in_table"]])
    conditions: list[ConditionSummary] = []
    for condition in run.conditions:
        name = condition["name"]
        at_required_level = [system for system in ranked if system["conditions"][name]["level"] == condition["level"]]
        tests = _paired_tests(at_required_level, [name])
        conditions.append({**condition, "verdict": lead_in_words(tests) if tests else "", "comparisons": tests})
    return replace(
        run,
        verdict=verdict(scored, comparisons, run),
        systems=[*scored, *failed],
        conditions=conditions,
        comparisons=comparisons,
    )


def _with_mean_f1(system: ScoredSystem, conditions: Sequence[ConditionSummary]) -> ScoredSystem:
    """Return a copy of a matcher's record with its status, mean F1 and total cost filled in.

    Results for any condition that is not in `conditions` are dropped.

    A matcher gets a mean F1, and so a rank, only if it meets two requirements. It must stay within the false-alarm
    budget, if there is one. It must also report the match times that each main condition's scoring level needs. A
    matcher that lacks those times is scored at a less strict level, so its F1 is not comparable.
    """
    results = {condition["name"]: system["conditions"][condition["name"]] for condition in conditions}
    in_table = [condition for condition in conditions if condition["in_table"]]
    has_required_levels = all(results[condition["name"]]["level"] == condition["level"] for condition in in_table)
    is_ranked = is_within_budget(system) and has_required_levels
    counts = [counts_of(results[condition["name"]]) for condition in in_table]
    low, high = score_interval(counts) if is_ranked else (None, None)
    has_catalogue_sizes = any(condition["has_catalogue_sizes"] for condition in conditions)
    return {
        **system,
        "status": "ok" if is_ranked else "unranked",
        "mean_score": suite_score(counts) if is_ranked else None,
        "mean_score_low": low,
        "mean_score_high": high,
        "conditions": results,
        "catalogue_sizes": system["catalogue_sizes"] if has_catalogue_sizes else [],
        "cost": total_cost(results, conditions),
    }


def catalogue_costs(
    results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]
) -> dict[str | None, TotalCost]:
    """Return a matcher's cost on each catalogue of a run.

    All generated conditions share one catalogue, whose cost comes first, under the key None. An external
    (user-supplied) dataset has its own catalogue, whose cost is under the name of that dataset's condition.
    """
    costs: dict[str | None, list[Figures]] = {None: []}
    for condition in conditions:
        if cost := results[condition["name"]]["cost"]:
            catalogue = condition["name"] if condition["has_own_references"] else None
            costs.setdefault(catalogue, []).append(cost)
    totals = {catalogue: summed_cost(figures) for catalogue, figures in costs.items()}
    return {catalogue: total for catalogue, total in totals.items() if total}


def total_cost(results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]) -> TotalCost | None:
    """Return a matcher's cost on the generated conditions or, if there are none, on the first external dataset."""
    return next(iter(catalogue_costs(results, conditions).values()), None)


def summed_cost(costs: Sequence[Figures]) -> TotalCost | None:
    """Add up the costs of several datasets that have the same catalogue.

    Each dataset's cost includes the same index step, so that step is counted only once. If the matcher has no separate
    index step, its indexing time cannot be told apart from its query time, so the indexing is counted once for every
    dataset.
    """
    if not costs:
        return None
    index_cpu = costs[0].get("index_cpu_seconds")
    query_cpu = sum((cost.get("cpu_seconds") or 0) - (cost.get("index_cpu_seconds") or 0) for cost in costs)
    index_wall = costs[0].get("index_wall_seconds") or 0
    query_wall = sum((cost.get("wall_seconds") or 0) - (cost.get("index_wall_seconds") or 0) for cost in costs)
    return {
        "wall_seconds": index_wall + query_wall,
        "query_wall_seconds": query_wall,
        "cpu_seconds": (index_cpu or 0) + query_cpu,
        "index_cpu_seconds": index_cpu,
        "query_cpu_seconds": None if index_cpu is None else query_cpu,
        "peak_memory_mb": max(cost.get("peak_memory_mb") or 0 for cost in costs),
        "index_bytes_per_hour": costs[0].get("index_bytes_per_hour"),
    }


def _paired_tests(systems: Sequence[ScoredSystem], conditions: Sequence[str]) -> list[PairedTest]:
    """Test the difference in mean F1 over the named `conditions` for every pair of matchers."""
    outcomes = {}
    for system in systems:
        outcomes[system["name"]] = [counts_of(system["conditions"][name]).outcome() for name in conditions]
    return paired_tests(outcomes, F1)
