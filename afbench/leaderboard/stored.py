"""Reading `results.json`. It may be anybody's, so nothing in it is used before it is checked."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_RESULTS, read_limited
from afbench.common.validation import describe_fault
from afbench.evaluation.results import by_name
from afbench.leaderboard.counting import FINEST_FIRST, f1_of_each
from afbench.leaderboard.results import (
    BudgetSummary,
    ConditionResult,
    ConditionSummary,
    Results,
    ScoredSystem,
    counts_of,
)
from afbench.scoring.budget import THRESHOLD_RESAMPLES
from afbench.scoring.suite_score import condition_score

RESULTS = "results.json"
_ABSURD = 1e15  # as a count, a cost or a value of a sweep


class _Unsound(ValueError):
    """Results that have the right keys and types, and yet cannot be."""


def results_file(path: Path) -> Path:
    return path / RESULTS if path.is_dir() else path


def read_results(path: Path) -> Results:
    """`path` is the file, or a run's folder. Those of 1.1.0 are as they were stored, and have no counts to check."""
    if not (file := results_file(path)).is_file():
        raise AfbenchError(f"{file}: no such file; name a results.json, or the folder of a run that has ended.")
    try:
        stored = json.loads(read_limited(file, LARGEST_RESULTS), parse_float=_finite, parse_constant=_finite)
        results = Results(**{one.name: stored[one.name] for one in fields(Results) if one.name in stored})
        if results.has_counts:
            TypeAdapter(Results).validate_json(json.dumps(stored), strict=True)
            _check(results)
        return results
    except ValidationError as error:
        raise damaged(file, describe_fault(error, ())) from error
    except json.JSONDecodeError as error:
        raise damaged(file, f"at line {error.lineno} it is not JSON.") from error
    except _Unsound as error:
        raise damaged(file, f"{error}.") from error
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as error:
        raise damaged(file, "it is not what 'afbench run' writes.") from error


def damaged(file: Path, why: str) -> AfbenchError:
    return AfbenchError(f"{file} cannot be read as the results of a run: {why:.300} Get it again, unedited.")


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise _Unsound(f"it holds the number {text}")
    return number


def _check(results: Results) -> None:
    for records in (results.systems, results.conditions):
        if len({one["name"] for one in records}) < len(records):
            raise _Unsound("two of its matchers, or two of its conditions, have one name")
    for system in results.systems:
        if system["status"] != "failed":
            _check_system(system, results.conditions)
            if results.budget and not _fits_the_budget(system, results.budget):
                raise _Unsound(f"the false alarms of {system['name']!r} do not fit the budget")


def _fits_the_budget(system: ScoredSystem, budget: BudgetSummary) -> bool:
    own, rate = system["budget"], system["false_alarms_per_hour"]
    return (
        _are_within(
            [budget["hours"], budget["distinct_hours"], budget["false_alarms_per_hour"], budget["references"]],
            1e-9,
            _ABSURD,
        )
        and math.isclose(rate * budget["hours"], own["false_alarms"], abs_tol=1e-6)
        and 0 <= system["false_alarms_per_hour_low"] <= rate <= system["false_alarms_per_hour_high"] <= _ABSURD
        and own["is_within"] == (own["false_alarms"] <= budget["false_alarms_per_hour"] * budget["hours"] + 1e-9)
        and _are_within([own["recall"], own["micro_ap"] or 0, *(point["recall"] for point in own["curve"])], 0, 1)
        and _are_within([point["false_alarms_per_hour"] for point in own["curve"]], 0, _ABSURD)
        and bool(own["curve"])
    )


def _check_system(system: ScoredSystem, conditions: list[ConditionSummary]) -> None:
    for condition in conditions:
        result = system["conditions"].get(condition["name"])
        if result is None or not _is_sound(result, condition):
            raise _Unsound(f"the figures of {system['name']!r} in {condition['name']!r} do not fit its counts")
    scores = [system["conditions"][one["name"]]["score"] for one in conditions if one["in_table"]]
    if system["status"] == "ok" and not math.isclose(system["mean_score"] or 0, np.mean(scores), abs_tol=1e-9):
        raise _Unsound(f"the score of {system['name']!r} is not the mean of its conditions")
    costs = [system["cost"], *(one["cost"] for one in (*system["tried"], *system["conditions"].values()))]
    if not all(_are_within([figure or 0 for figure in cost.values()], 0, _ABSURD) for cost in costs if cost):
        raise _Unsound(f"a cost of {system['name']!r} is out of range")


def _is_sound(result: ConditionResult, condition: ConditionSummary) -> bool:
    counts = counts_of(result)
    if curve := result.get("curve"):
        lines = [curve["rate"], curve["low"], curve["high"]]
        if {len(one) for one in lines} != {len(set(curve["values"]))} or not curve["values"]:
            return False
        if not (_are_within(lines, 0, 1) and _are_within(curve["values"], -_ABSURD, _ABSURD)):
            return False
    rates = [rate for key, rate in by_name(result).items() if key.startswith(("score", "recall", "precision", "top"))]
    return (
        result["level"] in FINEST_FIRST
        and _are_within(rates, 0, 1)
        and result["score_low"] <= result["score"] <= result["score_high"]
        and all(table.shape == (condition["draws"], 3) and _are_within(table, 0, _ABSURD) for table in counts.tables)
        and len(counts.threshold_effects) in (1, THRESHOLD_RESAMPLES)
        and _are_within(counts.threshold_effects, -1, 1)
        and len(result["query_scores"]) == condition["queries"]
        and _are_within(result["query_scores"], 0, 1)
        and math.isclose(result["score"], condition_score(counts), abs_tol=1e-9)
        and (condition["queries"] != condition["draws"] or f1_of_each(counts.tables) == result["query_scores"])
    )


def _are_within(numbers: Any, least: float, most: float) -> bool:
    values = np.asarray(numbers, float)
    return bool(((least <= values) & (values <= most)).all())
