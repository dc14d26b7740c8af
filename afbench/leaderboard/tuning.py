"""What one setting of a matcher is worth on the tuning queries, and the threshold at which it is worth most."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import capture_notes
from afbench.evaluation.systems import Benchmark
from afbench.formats.reading import read_output
from afbench.leaderboard.counting import (
    as_claims,
    counts_by_group,
    f1_and_recall_at,
    level_for,
    load,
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
    """`threshold` is None if the matcher gives no scores, or is best with all its answers.

    It is the stricter of `best_threshold`, which is tuned for F1, and the one that a budget asks for.
    """

    score: float
    threshold: float | None
    best_threshold: float | None
    can_be_ranked: bool  # Otherwise its score is of an easier level, or it exceeds the budget.
    negatives: Negatives | None


def tune(outputs: Mapping[Dataset, Path], negatives: Sequence[Dataset], heard: Negatives | None = None) -> Tuned:
    """Choose one threshold for all conditions.

    `outputs` has the matches for each tuning dataset. Those among `negatives` have only queries without an answer.
    If the run has a budget, `heard` is what the setting claimed in the budget's negatives.
    """
    with capture_notes():  # the test queries will give the same ones
        answers = {
            dataset: _answers(dataset, outputs, negatives, heard) for dataset in outputs if dataset not in negatives
        }
    levels = {dataset: level_for(dataset, benchmark) for dataset, benchmark in answers.items()}
    all_and_best_claims = [tallies(answers[dataset], level) for dataset, level in levels.items()]
    given = [
        all_matches.pairing.score for all_matches, _ in all_and_best_claims if all_matches.pairing.score is not None
    ]
    scores = np.unique(np.concatenate([np.zeros(0), *given]))
    best = None
    if len(scores):
        goal = np.mean([f1_and_recall_at(scores, own)[0] for own in all_and_best_claims], axis=0)
        best = tuned_threshold(scores, goal)
    threshold = stricter(best, heard.threshold if heard else None)
    counts = [counts_by_group(as_claims(answers[dataset], {}, threshold), level) for dataset, level in levels.items()]
    has_the_times = all(level.name == one.condition.scored_at for one, level in levels.items())
    return Tuned(suite_score(counts), threshold, best, has_the_times and (not heard or heard.is_within_budget), heard)


def _answers(
    dataset: Dataset, outputs: Mapping[Dataset, Path], all_negatives: Sequence[Dataset], heard: Negatives | None
) -> Benchmark:
    """A condition's tuning answers, with those to its queries from held-out tracks if it has any."""
    references, seconds = dataset.audio.references.files, dict(dataset.seconds)
    matches = read_output(outputs[dataset], "csv", references=references)
    for negatives in (other for other in all_negatives if other.condition is dataset.condition):
        false = read_output(outputs[negatives], "csv", references=references)
        matches = with_negatives(matches, heard.without_excused(false, negatives) if heard else false)
        seconds |= {negative_id(name): length for name, length in negatives.seconds.items()}
    return as_claims(load(dataset, "", matches), seconds)
