"""Read and validate a run's `results.json`.

The file may come from someone else and may have been edited, so its types and figures are checked before any is used.
For example, each F1 must agree with the TP, FP and FN counts that are stored with it.

In the file, `system` means a matcher and `score` means F1. The key `draws` refers to query groups, which the statistics
treat as independent observations. A group is one query or, in a sweep, all the queries made from one excerpt.
"""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_RESULTS, read_limited
from afbench.common.validation import describe_validation_error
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
# A count, a cost or a swept parameter value that is larger than this can only come from a corrupt file.
_LARGEST_PLAUSIBLE = 1e15


class _InconsistentResults(ValueError):
    """An error for results that have the right keys and types, but whose values are impossible."""


def results_file(path: Path) -> Path:
    """Return the path of the results file, where `path` is either that file or a run folder."""
    return path / RESULTS if path.is_dir() else path


def read_results(path: Path) -> Results:
    """Read the results in a `results.json` or a run folder, and raise an `AfbenchError` if they are invalid.

    Results from afbench 1.1.0 do not contain the TP, FP and FN counts that the checks need, so they are returned
    without validation.
    """
    if not (file := results_file(path)).is_file():
        raise AfbenchError(f"{file}: no such file; pass a results.json, or the --out folder of a finished run.")
    try:
        stored = json.loads(read_limited(file, LARGEST_RESULTS), parse_float=_finite, parse_constant=_finite)
        results = Results(**{field.name: stored[field.name] for field in fields(Results) if field.name in stored})
        if results.has_counts:
            TypeAdapter(Results).validate_json(json.dumps(stored), strict=True)
            _check(results)
        return results
    except ValidationError as error:
        raise corrupt_results_error(file, describe_validation_error(error, ())) from error
    except json.JSONDecodeError as error:
        raise corrupt_results_error(file, f"line {error.lineno} is not valid JSON.") from error
    except _InconsistentResults as error:
        raise corrupt_results_error(file, f"{error}.") from error
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as error:
        raise corrupt_results_error(file, "it is not in the format that 'afbench run' writes.") from error


def corrupt_results_error(file: Path, reason: str) -> AfbenchError:
    """Build the error that reports a corrupt results file. `reason` is cut to 300 characters."""
    return AfbenchError(
        f"{file} cannot be read as the results of a run: {reason:.300} Use an unedited copy of the file."
    )


def _finite(text: str) -> float:
    """Parse a JSON number, rejecting NaN and infinity."""
    number = float(text)
    if not math.isfinite(number):
        raise _InconsistentResults(f"it contains the non-finite number {text}")
    return number


def _check(results: Results) -> None:
    """Raise `_InconsistentResults` if names are repeated, or if any matcher's figures contradict each other."""
    for records in (results.systems, results.conditions):
        if len({record["name"] for record in records}) < len(records):
            raise _InconsistentResults("two of its matchers, or two of its conditions, have the same name")
    if results.short_references and not 0 < results.short_references < (results.references or 0):
        raise _InconsistentResults("its number of short references does not fit its number of references")
    for system in results.systems:
        if system["status"] != "failed":
            _check_system(system, results.conditions)
            if results.budget and not _fits_the_budget(system, results.budget):
                raise _InconsistentResults(
                    f"the false-alarm figures of {system['name']!r} contradict each other, or do not fit the budget "
                    "that the file records"
                )


def _fits_the_budget(system: ScoredSystem, budget: BudgetSummary) -> bool:
    """Return whether a matcher's false-alarm figures are in range, and agree with each other and with the budget."""
    at_budget = system["budget"]
    rate = system["false_alarms_per_hour"]
    return (
        _are_within(
            [budget["hours"], budget["distinct_hours"], budget["false_alarms_per_hour"], budget["references"]],
            1e-9,
            _LARGEST_PLAUSIBLE,
        )
        and math.isclose(rate * budget["hours"], at_budget["false_alarms"], abs_tol=1e-6)
        and 0
        <= system["false_alarms_per_hour_low"]
        <= rate
        <= system["false_alarms_per_hour_high"]
        <= _LARGEST_PLAUSIBLE
        and at_budget["is_within"]
        == (at_budget["false_alarms"] <= budget["false_alarms_per_hour"] * budget["hours"] + 1e-9)
        and _are_within(
            [at_budget["recall"], at_budget["micro_ap"] or 0, *(point["recall"] for point in at_budget["curve"])], 0, 1
        )
        and _are_within([point["false_alarms_per_hour"] for point in at_budget["curve"]], 0, _LARGEST_PLAUSIBLE)
        and bool(at_budget["curve"])
    )


def _check_system(system: ScoredSystem, conditions: list[ConditionSummary]) -> None:
    """Raise `_InconsistentResults` if a matcher's condition results, mean F1 or costs are impossible."""
    for condition in conditions:
        result = system["conditions"].get(condition["name"])
        if result is None or not _is_consistent(result, condition):
            raise _InconsistentResults(
                f"the figures of {system['name']!r} in {condition['name']!r} are out of range, or disagree with the "
                "stored TP, FP and FN counts"
            )
    f1s = [system["conditions"][condition["name"]]["score"] for condition in conditions if condition["in_table"]]
    if system["status"] == "ok" and not math.isclose(system["mean_score"] or 0, np.mean(f1s), abs_tol=1e-9):
        raise _InconsistentResults(f"the mean F1 of {system['name']!r} is not the mean of its conditions")
    costs = [system["cost"], *(record["cost"] for record in (*system["tried"], *system["conditions"].values()))]
    figures = [figure or 0 for cost in costs if cost for figure in cost.values()]
    if not _are_within(figures, 0, _LARGEST_PLAUSIBLE):
        raise _InconsistentResults(f"a cost of {system['name']!r} is out of range")


def _is_consistent(result: ConditionResult, condition: ConditionSummary) -> bool:
    """Return whether the figures of one condition are in range, and agree with the counts that are stored with them."""
    counts = counts_of(result)
    if curve := result.get("curve"):
        lines = [curve["rate"], curve["low"], curve["high"]]
        if {len(line) for line in lines} != {len(set(curve["values"]))} or not curve["values"]:
            return False
        if not (_are_within(lines, 0, 1) and _are_within(curve["values"], -_LARGEST_PLAUSIBLE, _LARGEST_PLAUSIBLE)):
            return False
    rates = [rate for key, rate in by_name(result).items() if key.startswith(("score", "recall", "precision", "top"))]
    return (
        result["level"] in FINEST_FIRST
        and _are_within(rates, 0, 1)
        and result["score_low"] <= result["score"] <= result["score_high"]
        and all(
            table.shape == (condition["draws"], 3) and _are_within(table, 0, _LARGEST_PLAUSIBLE)
            for table in counts.tables
        )
        and len(counts.threshold_effects) in (1, THRESHOLD_RESAMPLES)
        and _are_within(counts.threshold_effects, -1, 1)
        and len(result["query_scores"]) == condition["queries"]
        and _are_within(result["query_scores"], 0, 1)
        and math.isclose(result["score"], condition_score(counts), abs_tol=1e-9)
        and (condition["queries"] != condition["draws"] or f1_of_each(counts.tables) == result["query_scores"])
    )


def _are_within(numbers: Any, minimum: float, maximum: float) -> bool:
    """Return whether all `numbers` lie between `minimum` and `maximum`, inclusive."""
    values = np.asarray(numbers, float)
    return bool(((minimum <= values) & (values <= maximum)).all())
