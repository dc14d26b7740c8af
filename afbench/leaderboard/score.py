"""From each matcher's measurements to its score, and to one leaderboard. `scoring/suite_score.py` has the formulas."""

import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from afbench.common.errors import gathering_notes, note
from afbench.common.notes import alike_notes_joined
from afbench.evaluation.results import PairedTest
from afbench.evaluation.signature import signature
from afbench.evaluation.truth import load_truth
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.entries import Entry, Trial
from afbench.leaderboard.measuring import Measurement, measure
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    FailedSystem,
    Leaderboard,
    ScoredSystem,
    TotalCost,
    Tried,
)
from afbench.leaderboard.verdict import lead_in_words, verdict
from afbench.matchers.cost import read_cost
from afbench.matchers.settings import Setting
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.significance import SIGNIFICANT, holm
from afbench.scoring.suite_score import Counts, compare_scores, score_interval, suite_score

Measurements = Mapping[str, Mapping[Dataset, Measurement]]  # by the matcher's name


def measure_entries(entries: Sequence[Entry], datasets: Sequence[Dataset]) -> Measurements:
    """Each matcher that has answered, by itself. One whose matches cannot be scored has failed."""
    measurements = {}
    for entry in (entry for entry in entries if entry.error is None):
        try:
            with gathering_notes() as notes, alike_notes_joined(str(entry.output(one)) for one in datasets):
                own = {dataset: measure(entry, dataset) for dataset in datasets if not dataset.is_for_tuning}
            json.dumps([one.result for one in own.values()], allow_nan=False)  # as results.json will
            measurements[entry.name] = own
            entry.notes += notes
            for message in notes:
                note(message)
        except Exception as error:
            entry.fail(error)
    return measurements


def leaderboard(
    line: str, entries: Sequence[Entry], datasets: Sequence[Dataset], measured: Measurements, sounds: dict[str, str]
) -> Leaderboard:
    """`line` is the run's signature."""
    tests = [one for one in datasets if one.has_whole_catalogue and not one.is_for_tuning]
    in_table = [one for one in tests if one.is_in_table]
    scored = [_scored(entry, measured[entry.name], in_table) for entry in entries if entry.error is None]
    scored.sort(key=lambda system: (system["status"] != "ok", -(system["mean_score"] or 0)))
    failed = [
        FailedSystem(
            name=one.name, status="failed", conditions={}, error=_without_paths(one.error, one.out), log=one.log
        )
        for one in entries
        if one.error is not None
    ]
    ranked = [system["name"] for system in scored if system["status"] == "ok"]
    comparisons = _paired_tests({name: [measured[name][one].counts for one in in_table] for name in ranked})
    conditions = [_summary(one, {name: measured[name][one] for name in ranked}) for one in tests]
    conclusion = verdict(scored, comparisons, len(tests[0].audio.references.files))
    return Leaderboard(line, conclusion, [*scored, *failed], conditions, sounds, comparisons)


def _scored(entry: Entry, measured: Mapping[Dataset, Measurement], in_table: Sequence[Dataset]) -> ScoredSystem:
    """A matcher is ranked only if it could be scored at the level of every condition in the table."""
    is_ranked = all(measured[one].result["level"] == one.condition.scored_at for one in in_table)
    counts, whole = [measured[one].counts for one in in_table], [one for one in measured if one.has_whole_catalogue]
    shown = _shown(entry.setting, entry.out)
    low, high = score_interval(counts) if is_ranked else (None, None)
    by_size: list[ConditionResult] = [
        {**own.result, "references": len(dataset.audio.references.files)}
        for dataset, own in measured.items()
        if dataset.condition.negatives
    ]
    return {
        "name": entry.name,
        "status": "ok" if is_ranked else "unranked",
        "mean_score": suite_score(counts) if is_ranked else None,
        "mean_score_low": low,
        "mean_score_high": high,
        "setting": shown.label,
        "settings": dict(shown.values),
        "threshold": entry.threshold,
        "tried": [_tried(trial, entry.out) for trial in entry.trials],
        "conditions": {one.condition.name: measured[one].result for one in whole},
        "catalogue_sizes": sorted(by_size, key=lambda result: result["references"]),
        "cost": _total_cost([entry.output(one) for one in whole]),
        "notes": [_without_paths(message, entry.out) for message in entry.notes],
    }


def _shown(setting: Setting, out: Path) -> Setting:
    values = {key: _without_paths(one, out) if isinstance(one, str) else one for key, one in setting.values.items()}
    return Setting(values, setting.name)


def _tried(trial: Trial, out: Path) -> Tried:
    score, threshold = (trial.tuned.score, trial.tuned.threshold) if trial.tuned else (None, None)
    setting, cost = _shown(trial.setting, out), _total_cost(trial.outputs)
    return Tried(setting=setting.label, settings=dict(setting.values), score=score, threshold=threshold, cost=cost)


def _total_cost(outputs: Sequence[Path]) -> TotalCost | None:
    """Indexing once, and all the querying. A matcher of one step is charged its indexing at every start."""
    if not (costs := list(filter(None, map(read_cost, outputs)))):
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


def _paired_tests(counts: Mapping[str, Sequence[Counts]]) -> list[PairedTest]:
    """A test of the scores of each two matchers, of which `a` has the higher."""
    pairs = list(itertools.combinations(sorted(counts, key=lambda name: -suite_score(counts[name])), 2))
    leads = [compare_scores(counts[a], counts[b]) for a, b in pairs]
    of_best_claims = {
        name: suite_score([Counts(one.best_claim, one.best_claim) for one in own]) for name, own in counts.items()
    }
    corrected = holm(np.array([lead.p_value for lead in leads])).tolist()
    return [
        PairedTest(
            a=a,
            b=b,
            difference=lead.difference,
            low=lead.low,
            high=lead.high,
            best_claim_difference=of_best_claims[a] - of_best_claims[b],
            p_value=p_value,
            p_uncorrected=lead.p_value,
            is_better=p_value < SIGNIFICANT and lead.difference > 0,
        )
        for (a, b), lead, p_value in zip(pairs, leads, corrected, strict=True)
    ]


def _summary(dataset: Dataset, measured: Mapping[str, Measurement]) -> ConditionSummary:
    level = level_named(dataset.condition.scored_at)
    truth = load_truth(None, dataset.folder, times=True, finer=not level.from_pex, agreement=None)
    tests = _paired_tests({name: [own.counts] for name, own in measured.items() if own.result["level"] == level.name})
    return {
        "name": dataset.condition.name,
        "description": dataset.description,
        "dataset": f"datasets/{dataset.folder.name}",
        "sweep": dataset.condition.sweep,
        "in_table": dataset.is_in_table,
        "level": level.name,
        "signature": signature(truth, [level], ScoringOptions(), "pooled") + f"|level:{level.name}",
        "verdict": lead_in_words(tests) if tests else "",
        "comparisons": tests,
    }


def _without_paths(text: str, out: Path) -> str:
    """Results are passed around, so a path within the run is given from there, and any other by its last part."""
    for folder in (out.absolute(), out):
        text = re.sub(rf"(?<![\w/.-]){re.escape(f'{folder}{os.sep}')}", "", text)
    return re.sub(r"""(?<![\w.:/])(?:[A-Z]:)?(?:[/\\][^\s/\\"']+)+[/\\](?=[^\s/\\])""", "", text)
