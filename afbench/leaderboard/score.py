"""From each matcher's measurements to its score, and to one leaderboard. `scoring/suite_score.py` has the formulas."""

import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from afbench.common.errors import gathering_notes, note
from afbench.common.notes import alike_notes_joined
from afbench.evaluation.results import Figures, PairedTest
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.entries import Entry, Trial
from afbench.leaderboard.measuring import Measurement, measure
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    FailedSystem,
    Results,
    ScoredSystem,
    TotalCost,
    Tried,
    counts_of,
)
from afbench.leaderboard.verdict import lead_in_words, verdict
from afbench.matchers.cost import read_cost
from afbench.matchers.settings import Setting
from afbench.scoring.significance import SIGNIFICANT, holm
from afbench.scoring.suite_score import Counts, compare_scores, score_interval, suite_score

Measurements = Mapping[str, Mapping[Dataset, Measurement]]  # by the matcher's name
_MOST_FOLDERS_SHOWN = 20


def measure_entries(entries: Sequence[Entry], datasets: Sequence[Dataset]) -> Measurements:
    """Each matcher that has answered, by itself. One whose matches cannot be scored has failed."""
    measurements = {}
    for entry in (entry for entry in entries if entry.error is None):
        with entry.failing_alone():
            with gathering_notes() as notes, alike_notes_joined(str(entry.output(one)) for one in datasets):
                tests = (one for one in datasets if not one.is_for_tuning)
                own = {one: measure(entry, one) for one in tests if one.has_whole_catalogue or not entry.remembers}
            json.dumps([one.result for one in own.values()], allow_nan=False)  # as results.json will
            measurements[entry.name] = own
            entry.notes += notes
            for message in notes:
                note(message)
    return measurements


def system_of(entry: Entry, measured: Measurements) -> ScoredSystem | FailedSystem:
    """Without its score and its cost, which `leaderboard` gives it."""
    if entry.error is not None:
        error = _without_paths(entry.error, entry.out)
        return FailedSystem(name=entry.name, status="failed", conditions={}, error=error, log=entry.log)
    own, settings = measured[entry.name], [trial.setting for trial in entry.trials] or [entry.setting]
    shortened = _with_short_paths(settings, entry.out)
    shown = shortened[list(map(repr, settings)).index(repr(entry.setting))]
    by_size: list[ConditionResult] = [
        {**one.result, "references": len(dataset.audio.references.files)}
        for dataset, one in own.items()
        if dataset.condition.negatives
    ]
    return {
        "name": entry.name,
        "status": "unranked",
        "mean_score": None,
        "mean_score_low": None,
        "mean_score_high": None,
        "setting": shown.label,
        "settings": dict(shown.values),
        "threshold": entry.threshold,
        "tried": list(map(_tried, entry.trials, shortened)),
        "conditions": {one.condition.name: own[one].result for one in own if one.has_whole_catalogue},
        "catalogue_sizes": sorted(by_size, key=lambda result: result["references"]),
        "cost": None,
        "notes": [_without_paths(message, entry.out) for message in entry.notes],
        "made": entry.made,
        "machine": entry.machine,
        "version": entry.version,
        "origin": None,
    }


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
        verdict=verdict(scored, comparisons, run.references, run.only),
        systems=[*scored, *(one for one in systems if one["status"] == "failed")],
        conditions=conditions,
        comparisons=comparisons,
    )


def _scored(system: ScoredSystem, conditions: Sequence[ConditionSummary]) -> ScoredSystem:
    """A matcher is ranked only if it could be scored at the level of every condition in the table."""
    results = {one["name"]: system["conditions"][one["name"]] for one in conditions}
    in_table = [one for one in conditions if one["in_table"]]
    is_ranked = all(results[one["name"]]["level"] == one["level"] for one in in_table)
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


def _with_short_paths(settings: Sequence[Setting], out: Path) -> list[Setting]:
    """Cut the paths in the settings' values down to the fewest last folders that still tell the settings apart."""
    for folders in range(_MOST_FOLDERS_SHOWN):
        shortened = [
            {key: _without_paths(value, out, folders) if isinstance(value, str) else value for key, value in values}
            for values in (setting.values.items() for setting in settings)
        ]
        if len({Setting(values).label for values in shortened}) == len(settings):
            return [Setting(values, setting.name) for values, setting in zip(shortened, settings, strict=True)]
    return list(settings)


def _tried(trial: Trial, setting: Setting) -> Tried:
    score, threshold = (trial.tuned.score, trial.tuned.threshold) if trial.tuned else (None, None)
    cost = _summed([asdict(cost) for cost in map(read_cost, trial.outputs) if cost])
    return Tried(setting=setting.label, settings=dict(setting.values), score=score, threshold=threshold, cost=cost)


def catalogue_costs(
    results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]
) -> dict[str | None, TotalCost]:
    """Return each catalogue's cost: first the shared one's under None, then each external dataset's by its name."""
    costs: dict[str | None, list[Figures]] = {None: []}
    for condition in conditions:
        if cost := results[condition["name"]]["cost"]:
            costs.setdefault(condition["name"] if condition["has_own_references"] else None, []).append(cost)
    return {name: total for name, figures in costs.items() if (total := _summed(figures))}


def total_cost(results: Mapping[str, ConditionResult], conditions: Sequence[ConditionSummary]) -> TotalCost | None:
    """Return the cost of the shared catalogue, or of the first external dataset if no condition shares one."""
    return next(iter(catalogue_costs(results, conditions).values()), None)


def _summed(costs: Sequence[Figures]) -> TotalCost | None:
    """Add up one catalogue's costs, counting its index once. A matcher of one step indexes at every start."""
    if not costs:
        return None
    index_cpu = costs[0].get("index_cpu_seconds")
    query_cpu = sum((cost.get("cpu_seconds") or 0) - (cost.get("index_cpu_seconds") or 0) for cost in costs)
    return {
        "cpu_seconds": (index_cpu or 0) + query_cpu,
        "index_cpu_seconds": index_cpu,
        "query_cpu_seconds": None if index_cpu is None else query_cpu,
        "peak_memory_mb": max(cost.get("peak_memory_mb") or 0 for cost in costs),
        "index_bytes_per_hour": costs[0].get("index_bytes_per_hour"),
    }


def _paired_tests(systems: Sequence[ScoredSystem], conditions: Sequence[str]) -> list[PairedTest]:
    """A test of each two matchers' scores under the `conditions`, of which `a` has the higher."""
    counts = {one["name"]: [counts_of(one["conditions"][name]) for name in conditions] for one in systems}
    pairs = list(itertools.combinations(sorted(counts, key=lambda name: -suite_score(counts[name])), 2))
    leads = [compare_scores(counts[a], counts[b]) for a, b in pairs]
    corrected = holm(np.array([lead.p_value for lead in leads])).tolist()
    return [
        PairedTest(
            a=a,
            b=b,
            difference=lead.difference,
            low=lead.low,
            high=lead.high,
            best_claim_difference=best_claim_lead(counts[a], counts[b]),
            p_value=p_value,
            p_uncorrected=lead.p_value,
            is_better=p_value < SIGNIFICANT and lead.difference > 0,
        )
        for (a, b), lead, p_value in zip(pairs, leads, corrected, strict=True)
    ]


def best_claim_lead(one: Sequence[Counts], other: Sequence[Counts]) -> float:
    ours, theirs = (suite_score([Counts(own.best_claim, own.best_claim) for own in side]) for side in (one, other))
    return ours - theirs


def _without_paths(text: str, out: Path, folders: int = 0) -> str:
    """Shorten the paths in a text, because results are passed around.

    A path within the run is given from there. Any other keeps its file name and its last `folders`.
    """

    def last_folders(path: re.Match[str]) -> str:
        return "".join(re.findall(r"[^/\\]+[/\\]", path[0])[-folders:]) if folders else ""

    for folder in (out.absolute(), out):
        text = re.sub(rf"(?<![\w/.-]){re.escape(f'{folder}{os.sep}')}", "", text)
    return re.sub(r"""(?<![\w.:/])(?:[A-Z]:)?(?:[/\\][^\s/\\"']+)+[/\\](?=[^\s/\\])""", last_folders, text)
