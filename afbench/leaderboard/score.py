"""From each matcher's matches to its score, and to one leaderboard."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from afbench.common.errors import gathering_notes, plural
from afbench.common.files import sidecar
from afbench.evaluation.compare import Comparison, compare_systems, load_for_comparison
from afbench.evaluation.results import Measured, by_name
from afbench.evaluation.robustness import Curves, robustness
from afbench.evaluation.worst_queries import Answer, worst_answers
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.entries import Entry
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    Curve,
    FailedSystem,
    Leaderboard,
    RankedSystem,
    TotalCost,
)
from afbench.matchers.cost import Cost, read_cost
from afbench.scoring.level import f_score
from afbench.scoring.options import ScoringOptions

_WORST_OF_EACH = 3


@dataclass(frozen=True)
class Scored:
    """One dataset's results. `main` is the comparison that the table shows: of hit rates, if the condition has them."""

    dataset: Dataset
    main: Comparison
    results: Mapping[str, ConditionResult]  # by matcher
    curves: Curves | None
    worst: list[Answer]


def score_of(result: ConditionResult) -> float:
    """The top-1 hit rate; or F1, as given or with only the best claim for each moment, whichever is lower."""
    if result["metric"] == "top1":
        return result["top1"]
    counted = (by_name(result), result["best_claim"])
    return min(float(f_score(rates["recall"], rates["precision"], 1)) for rates in counted)


def score_entries(entries: Sequence[Entry], datasets: Sequence[Dataset]) -> tuple[list[Scored], list[Entry]]:
    """Score the matchers that have answered. One whose matches cannot be scored comes back as failed."""

    def tried_alone(entry: Entry) -> Entry:
        for dataset in datasets:
            try:
                with gathering_notes():
                    _score_dataset(dataset, {entry.name: entry.output(dataset)})
            except Exception as error:
                return entry.failed(error, sidecar(entry.output(dataset), ".run.log"))
        return entry

    def score_all(entries: Sequence[Entry]) -> list[Scored]:
        finished = [entry for entry in entries if entry.error is None]
        return [
            _score_dataset(one, {entry.name: entry.output(one) for entry in finished}) for one in datasets if finished
        ]

    try:
        return score_all(entries), list(entries)
    except Exception:
        entries = [entry if entry.error else tried_alone(entry) for entry in entries]
    return score_all(entries), entries


def _score_dataset(dataset: Dataset, outputs: Mapping[str, Path]) -> Scored:
    benchmark, level = load_for_comparison(None, outputs, dataset.folder, None, ScoringOptions())
    main, measured = compare_systems(benchmark, level, "recall", 0.95)
    if dataset.condition.hit_rates:
        benchmark, level = load_for_comparison(None, outputs, dataset.folder, "identification", ScoringOptions())
        main, hit_rates = compare_systems(benchmark, level, "top1", 0.95)
        measured = {name: {**hit_rates[name], **measured[name]} for name in outputs}
    curves = next(robustness(benchmark, level), None) if dataset.condition.sweep else None
    results = {name: _result(name, measured[name], main, curves) for name in outputs}
    json.dumps(results, allow_nan=False)  # as results.json will, while the fault can still be laid at one door
    return Scored(dataset, main, results, curves, worst_answers(benchmark, level, _WORST_OF_EACH * len(outputs))[0])


def _result(name: str, measured: Measured, main: Comparison, curves: Curves | None) -> ConditionResult:
    result = cast(ConditionResult, {"level": main.level, "metric": main.metric, **measured})
    if thresholds := measured["thresholds"]:
        result["thresholds"] = {"best": thresholds["best"], "at_precision": thresholds["at_precision"]}
    if curves:
        rate, low, high = (curves.lines[name][column].tolist() for column in ("rate", "low", "high"))
        result["curve"] = Curve(
            values=curves.values, unit=curves.unit, rate=rate, low=low, high=high, halves_at=curves.halving[name]
        )
    return result


def leaderboard(
    signature: str, entries: Sequence[Entry], scored: Sequence[Scored], sounds: dict[str, str]
) -> Leaderboard:
    ranked = sorted((_ranked(one, scored) for one in entries if one.error is None), key=lambda one: -one["mean_score"])
    failed = [
        FailedSystem(name=one.name, status="failed", conditions={}, error=one.error, log=one.log)
        for one in entries
        if one.error is not None
    ]
    conditions = [_summary(one.dataset, one.main) for one in scored if one.dataset.has_whole_catalogue]
    return Leaderboard(signature, _verdict(ranked, scored), [*ranked, *failed], conditions, sounds)


def _ranked(entry: Entry, scored: Sequence[Scored]) -> RankedSystem:
    """A matcher's score is the mean of `score_of` over the conditions of the table."""
    whole = [one for one in scored if one.dataset.has_whole_catalogue]
    in_table = [one for one in whole if one.dataset.condition.is_in_table] or whole
    sizes = [one for one in scored if one.dataset.condition.negatives]
    by_size: list[ConditionResult] = [
        {**one.results[entry.name], "references": one.main.catalogue_size or 0} for one in sizes
    ]
    return {
        "name": entry.name,
        "status": "ok",
        "mean_score": float(np.mean([score_of(one.results[entry.name]) for one in in_table])),
        "conditions": {one.dataset.condition.name: one.results[entry.name] for one in whole},
        "catalogue_sizes": sorted(by_size, key=lambda result: result["references"]),
        "cost": _total_cost([cost for one in whole if (cost := read_cost(entry.output(one.dataset)))]),
        "notes": entry.notes,
    }


def _total_cost(costs: Sequence[Cost]) -> TotalCost | None:
    """Indexing once, and all the querying. A matcher of one step is charged its indexing every time."""
    if not costs:
        return None
    index_cpu = costs[0].index_cpu_seconds
    query_cpu = sum(cost.cpu_seconds - (cost.index_cpu_seconds or 0) for cost in costs)
    return {
        "cpu_seconds": (index_cpu or 0) + query_cpu,
        "index_cpu_seconds": index_cpu,
        "query_cpu_seconds": None if index_cpu is None else query_cpu,
        "peak_memory_mb": max(cost.peak_memory_mb for cost in costs),
        "index_bytes_per_hour": costs[0].index_bytes_per_hour,
    }


def _summary(dataset: Dataset, main: Comparison) -> ConditionSummary:
    return {
        "name": dataset.condition.name,
        "description": dataset.description,
        "dataset": f"datasets/{dataset.folder.name}",
        "sweep": dataset.condition.sweep,
        "in_table": dataset.condition.is_in_table,
        "level": main.level,
        "signature": main.signature,
        "verdict": main.verdict,
        "comparisons": main.comparisons,
    }


def _verdict(records: Sequence[RankedSystem], scored: Sequence[Scored]) -> str:
    if not records:
        return "Every matcher failed."
    catalogue = f"The catalogue has {plural(scored[0].main.catalogue_size or 0, 'reference')}."
    first = records[0]
    if len(records) == 1:
        return f"{first['name']} has a mean score of {first['mean_score']:.1%}. {catalogue}"
    second = records[1]
    in_table = [one.main for one in scored if one.dataset.has_whole_catalogue and one.dataset.condition.is_in_table]
    clear = [(pair["a"], pair["b"]) for one in in_table for pair in one.comparisons if pair["is_better"]]
    wins, losses = clear.count((first["name"], second["name"])), clear.count((second["name"], first["name"]))
    means = f"a mean score of {first['mean_score']:.1%} against {second['mean_score']:.1%}"
    if not wins:
        return (
            f"No condition shows {first['name']} to find more than {second['name']}, though it has {means}. {catalogue}"
        )
    return (
        f"{first['name']} ranks first, with {means} for {second['name']}. It finds more, beyond chance, "
        f"in {wins} of {len(in_table)} conditions, and less in {losses or 'none'}. {catalogue}"
    )
