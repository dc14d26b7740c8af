"""From each dataset's comparison to one leaderboard."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from afbench.common.errors import gathering_notes, plural, quiet_notes
from afbench.common.files import sidecar
from afbench.evaluation.compare import Comparison, compare_systems, load_for_comparison
from afbench.evaluation.robustness import Curves, robustness
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.entries import Entry
from afbench.leaderboard.suite import Suite
from afbench.reporting.worst_queries import Answer, worst_answers
from afbench.scoring.level import f_score
from afbench.scoring.options import ScoringOptions

Record = dict[str, Any]
_WORST_OF_EACH = 3


@dataclass(frozen=True)
class Scored:
    """One dataset's results. `hit_rates` is there for a condition that is scored by identification too."""

    dataset: Dataset
    description: str
    comparison: Comparison
    hit_rates: Comparison | None
    curves: Curves | None
    worst: list[Answer]

    @property
    def main(self) -> Comparison:
        return self.hit_rates or self.comparison

    def record(self, system: str) -> Record:
        """A system's rates, bounds and counts here, with its hit rates if there are any."""
        record: Record = {"level": self.main.level, "metric": self.main.metric}
        for comparison in filter(None, (self.hit_rates, self.comparison)):
            own = next(one for one in comparison.systems if one["name"] == system)
            record |= {
                key: value for key, value in own.items() if key not in ("name", "tags", "wins", "clear_wins", "rank")
            }
        record["thresholds"] = record["thresholds"] and {
            key: record["thresholds"][key] for key in ("best", "at_precision")
        }
        if self.curves:
            line = self.curves.lines[system].to_dict("list")
            record["curve"] = {
                "values": self.curves.values,
                "unit": self.curves.unit,
                **line,
                "halves_at": self.curves.halving[system],
            }
        return record


def score_entries(
    entries: Sequence[Entry], datasets: Sequence[Dataset], suite: Suite
) -> tuple[list[Scored], list[Entry]]:
    """Score the matchers that have answered. One whose matches cannot be scored comes back as failed."""

    def score(dataset: Dataset, entrants: Sequence[Entry]) -> Scored:
        description = suite.chosen_profile(dataset.condition).profile.description
        scored = _score_dataset(dataset, description, {one.name: one.output(dataset) for one in entrants})
        json.dumps([scored.record(one.name) for one in entrants], allow_nan=False)  # as results.json will
        return scored

    def tried_alone(entry: Entry) -> Entry:
        for dataset in datasets:
            try:
                with gathering_notes():
                    score(dataset, [entry])
            except Exception as error:
                return entry.failed(error, sidecar(entry.output(dataset), ".run.log"))
        return entry

    def score_all(entries: Sequence[Entry]) -> list[Scored]:
        finished = [entry for entry in entries if entry.error is None]
        return [score(dataset, finished) for dataset in datasets if finished]

    try:
        return score_all(entries), list(entries)
    except Exception:
        entries = [entry if entry.error else tried_alone(entry) for entry in entries]
    return score_all(entries), entries


def _score_dataset(dataset: Dataset, description: str, outputs: Mapping[str, Path]) -> Scored:
    with quiet_notes("Not every table"):
        benchmark, level = load_for_comparison(None, outputs, dataset.folder, None, ScoringOptions())
    comparison, hit_rates = compare_systems(benchmark, level, "recall", 0.95), None
    if dataset.condition.hit_rates:
        benchmark, level = load_for_comparison(None, outputs, dataset.folder, "identification", ScoringOptions())
        hit_rates = compare_systems(benchmark, level, "top1", 0.95)
    curves = next(robustness(benchmark, level), None) if dataset.condition.sweep else None
    worst, _ = worst_answers(benchmark, level, _WORST_OF_EACH * len(outputs))
    return Scored(dataset, description, comparison, hit_rates, curves, worst)


def system_records(entries: Sequence[Entry], scored: Sequence[Scored]) -> list[Record]:
    """A record for each system, the best first."""
    whole = [one for one in scored if one.dataset.has_whole_catalogue]
    sizes = sorted(
        (one for one in scored if one.dataset.condition.negatives), key=lambda one: one.comparison.catalogue_size or 0
    )
    records = []
    for entry in entries:
        name = entry.name
        conditions = {one.dataset.condition.name: one.record(name) for one in whole}
        ranked = [one for one in whole if one.dataset.condition.is_in_table] or whole
        records.append(
            {
                "name": name,
                "status": "ok",
                "mean_score": float(np.mean([_score(conditions[one.dataset.condition.name]) for one in ranked])),
                "conditions": conditions,
                "catalogue_sizes": [{"references": one.comparison.catalogue_size, **one.record(name)} for one in sizes],
                "cost": _total_cost([record["cost"] for record in conditions.values() if record["cost"]]),
                "notes": entry.notes,
            }
        )
    return sorted(records, key=lambda record: -record["mean_score"])


def _score(record: Record) -> float:
    """The top-1 hit rate; or F1, as given or with only the best claim for each moment, whichever is lower."""
    if record["metric"] == "top1":
        return record["top1"]
    return min(float(f_score(rates["recall"], rates["precision"], 1)) for rates in (record, record["best_claim"]))


def _total_cost(costs: Sequence[Record]) -> Record | None:
    """Indexing once, and all the querying. A matcher of one step is charged its indexing every time."""
    if not costs:
        return None
    index_cpu = costs[0]["index_cpu_seconds"]
    query_cpu = sum(cost["cpu_seconds"] - (cost["index_cpu_seconds"] or 0) for cost in costs)
    return {
        "cpu_seconds": (index_cpu or 0) + query_cpu,
        "index_cpu_seconds": index_cpu,
        "query_cpu_seconds": None if index_cpu is None else query_cpu,
        "peak_memory_mb": max(cost["peak_memory_mb"] for cost in costs),
        "index_bytes_per_hour": costs[0]["index_bytes_per_hour"],
    }


def overall_verdict(records: Sequence[Record], scored: Sequence[Scored]) -> str:
    if not records:
        return "Every matcher failed."
    catalogue = f"The catalogue has {plural(scored[0].comparison.catalogue_size or 0, 'reference')}."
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
