"""From each matcher's measurements to its score, and to one leaderboard. `scoring/suite_score.py` has the formulas."""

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
    """`run` with these `systems`, scored under its conditions, ranked and tested. It needs only their counts."""
    scored = [_scored(one, run.conditions) for one in systems if one["status"] != "failed"]
    scored.sort(key=lambda system: (system["status"] != "ok", -(system["mean_score"] or 0)))
    ranked = [system for system in scored if system["status"] == "ok"]
    comparisons = _paired_tests(ranked, [one["name"] for one in run.conditions if one["in_table"]])
    conditions: list[ConditionSummary] = []
    for one in run.conditions:
        at_its_level = [own for own in ranked if own["conditions"][one["name"]]["level"] == one["level"]]
        tests = _paired_tests(at_its_level, [one["name"]])
        conditions.append({**one, "verdict": lead_in_words(tests) if tests else "", "comparisons": tests})
    return replace(
        run,
        verdict=verdict(scored, comparisons, run),
        systems=[*scored, *(one for one in systems if one["status"] == "failed")],
        conditions=conditions,
        comparisons=comparisons,
    )


def _scored(system: ScoredSystem, conditions: Sequence[ConditionSummary]) -> ScoredSystem:
    """A matcher is ranked only if it keeps any budget, and has the times for every condition in the table."""
    results = {one["name"]: system["conditions"][one["name"]] for one in conditions}
    in_table = [one for one in conditions if one["in_table"]]
    is_ranked = is_within_budget(system) and all(results[one["name"]]["level"] == one["level"] for one in in_table)
    counts = [counts_of(results[one["name"]]) for one in in_table]
    low, high = score_interval(counts) if is_ranked else (None, None)
    return {
        **system,
        "status": "ok" if is_ranked else "unranked",
        "mean_score": suite_score(counts) if is_ranked else None,
        "mean_score_low": low,
        "mean_score_high": high,
        "conditions": results,
        "catalogue_sizes": system["catalogue_sizes"] if any(one["has_catalogue_sizes"] for one in conditions) else [],
        "cost": total_cost(results, conditions),
    }


def catalogue_costs(
    results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]
) -> dict[str | None, TotalCost]:
    """Return each catalogue's cost: first the shared one's under None, then each external dataset's by its name."""
    costs: dict[str | None, list[Figures]] = {None: []}
    for condition in conditions:
        if cost := results[condition["name"]]["cost"]:
            costs.setdefault(condition["name"] if condition["has_own_references"] else None, []).append(cost)
    return {name: total for name, figures in costs.items() if (total := summed_cost(figures))}


def total_cost(results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]) -> TotalCost | None:
    """Return the cost of the shared catalogue, or of the first external dataset if no condition shares one."""
    return next(iter(catalogue_costs(results, conditions).values()), None)


def summed_cost(costs: Sequence[Figures]) -> TotalCost | None:
    """Add up one catalogue's costs, counting its index once. A matcher of one step indexes at every start."""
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
    counts = {system["name"]: [counts_of(system["conditions"][name]) for name in conditions] for system in systems}
    return paired_tests({name: [table.outcome() for table in tables] for name, tables in counts.items()}, F1)
