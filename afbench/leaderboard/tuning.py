"""Score one setting of a matcher on the tuning queries, and choose its threshold.

The threshold is the minimum match score that is accepted. Tuning queries are separate from the test queries, so
choosing a threshold or a setting on them does not inflate the test results.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import capture_notes
from afbench.evaluation.alarm_curves import rates_at
from afbench.evaluation.systems import Benchmark
from afbench.formats.reading import read_output
from afbench.leaderboard.counting import (
    accepted_matches,
    group_counts,
    level_for,
    load_with_matches,
    negative_id,
    tallies,
    with_negatives,
)
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import Negatives
from afbench.scoring.budget import stricter
from afbench.scoring.suite_score import suite_score
from afbench.scoring.tuning import tuned_threshold


class Tuned(NamedTuple):
    """The result of tuning one setting of a matcher.

    Attributes:
        mean_f1: The mean F1 on the tuning queries, at `threshold`.
        threshold: The higher of `best_threshold` and the threshold that the false-alarm budget requires. It is None if
            the matcher reports no match scores, or if every match can be accepted.
        best_threshold: The threshold that was chosen to maximise F1, ignoring the budget. It is None if accepting every
            match is best.
        can_be_ranked: False if the setting exceeds the false-alarm budget, or does not report the match times that the
            suite's scoring levels need.
        negatives: The setting's false alarms in the negative queries, or None if the run has no false-alarm budget.
    """

    mean_f1: float
    threshold: float | None
    best_threshold: float | None
    can_be_ranked: bool
    negatives: Negatives | None


def tune(
    outputs: Mapping[Dataset, Path], tuning_negatives: Sequence[Dataset], false_alarms: Negatives | None = None
) -> Tuned:
    """Choose one threshold for all conditions, and compute the setting's mean F1 at that threshold.

    Args:
        outputs: The setting's matches file for each tuning dataset.
        tuning_negatives: The datasets in `outputs` that contain only negative queries, whose audio is not in the
            catalogue.
        false_alarms: The setting's false alarms, if the run has a false-alarm budget. They determine the lowest allowed
            threshold. They were counted on a separate set of negative queries, not on `tuning_negatives`.
    """
    with capture_notes():  # Scoring the test queries repeats these warnings, so they are dropped here.
        benchmarks = {
            dataset: _load_with_negatives(dataset, outputs, tuning_negatives, false_alarms)
            for dataset in outputs
            if dataset not in tuning_negatives
        }
    levels = {dataset: level_for(dataset, benchmark) for dataset, benchmark in benchmarks.items()}
    # Each condition has two tallies of TP, FP and FN. The first counts all matches. The second keeps only the
    # highest-scoring match wherever matches to the same reference overlap. The lower of the two F1 values is used.
    tallies_by_condition = [tallies(benchmarks[dataset], level) for dataset, level in levels.items()]

    # Every distinct match score is a candidate for the threshold.
    match_scores = [all_matches.pairing.score for all_matches, _ in tallies_by_condition]
    candidates = np.unique(np.concatenate([np.zeros(0), *(scores for scores in match_scores if scores is not None)]))
    best_threshold = None
    if len(candidates):
        f1_by_condition = [rates_at(both_tallies, candidates)[1]["f1"] for both_tallies in tallies_by_condition]
        best_threshold = tuned_threshold(candidates, np.mean(f1_by_condition, axis=0))
    threshold = stricter(best_threshold, false_alarms.threshold if false_alarms else None)

    counts = []
    for dataset, level in levels.items():
        accepted = accepted_matches(benchmarks[dataset], {}, threshold)
        counts.append(group_counts(accepted, tallies(accepted, level)))
    has_required_levels = all(level.name == dataset.condition.scored_at for dataset, level in levels.items())
    can_be_ranked = has_required_levels and (not false_alarms or false_alarms.is_within_budget)
    return Tuned(suite_score(counts), threshold, best_threshold, can_be_ranked, false_alarms)


def _load_with_negatives(
    dataset: Dataset,
    outputs: Mapping[Dataset, Path],
    tuning_negatives: Sequence[Dataset],
    false_alarms: Negatives | None,
) -> Benchmark:
    """Load the matches on a tuning dataset, and add the matches on the same condition's negative queries.

    The added matches have no annotations, so they count as false positives. An *excused* match is not added. A match is
    excused if the query's source track really shares audio with the reference, or if the user listed the two as
    related.
    """
    references = dataset.audio.references.files
    seconds = dict(dataset.seconds)
    matches = read_output(outputs[dataset], "csv", references=references)
    if false_alarms and dataset.condition.is_programme:
        matches = false_alarms.without_excused(matches, dataset)
    for negatives in tuning_negatives:
        if negatives.condition is not dataset.condition:
            continue
        false_matches = read_output(outputs[negatives], "csv", references=references)
        if false_alarms:
            false_matches = false_alarms.without_excused(false_matches, negatives)
        matches = with_negatives(matches, false_matches)
        seconds |= {negative_id(name): length for name, length in negatives.seconds.items()}
    return accepted_matches(load_with_matches(dataset, "", matches), seconds)
