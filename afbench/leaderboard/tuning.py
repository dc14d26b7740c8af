"""What one setting of a matcher is worth on the tuning queries, and the threshold at which it is worth most."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import gathering_notes
from afbench.evaluation.systems import Benchmark
from afbench.evaluation.thresholds import shares_at_every_threshold
from afbench.formats.reading import read_output
from afbench.leaderboard.counting import (
    as_claims,
    counts_by_draw,
    level_for,
    load,
    negative_id,
    tallies,
    with_negatives,
)
from afbench.leaderboard.datasets import Dataset
from afbench.scoring.level import f_score, map_shares
from afbench.scoring.ranges import Floats
from afbench.scoring.suite_score import suite_score
from afbench.scoring.tally import Tally
from afbench.scoring.tuning import tuned_threshold


class Tuned(NamedTuple):
    """`threshold` is None if the matcher gives no scores, or is best with all its answers."""

    score: float
    threshold: float | None
    is_at_the_suites_levels: bool  # or else its score is of an easier level


def tune(outputs: Mapping[Dataset, Path], negatives: Sequence[Dataset]) -> Tuned:
    """Choose one threshold for all conditions.

    `outputs` has the matches for each tuning dataset. Those among `negatives` have only queries without an answer.
    """
    with gathering_notes():  # the test queries will give the same ones
        answers = {dataset: _answers(dataset, outputs, negatives) for dataset in outputs if dataset not in negatives}
    levels = {dataset: level_for(dataset, benchmark) for dataset, benchmark in answers.items()}
    both_ways = [tallies(answers[dataset], level) for dataset, level in levels.items()]
    given = [as_given.pairing.score for as_given, _ in both_ways if as_given.pairing.score is not None]
    scores = np.unique(np.concatenate([np.zeros(0), *given]))
    threshold = None
    if len(scores):
        goal = np.mean([np.minimum(*(_f1_at(scores, tally) for tally in own)) for own in both_ways], axis=0)
        threshold = tuned_threshold(scores, goal)
    counts = [counts_by_draw(as_claims(answers[dataset], {}, threshold), level) for dataset, level in levels.items()]
    return Tuned(
        suite_score(counts), threshold, all(level.name == one.condition.scored_at for one, level in levels.items())
    )


def _answers(dataset: Dataset, outputs: Mapping[Dataset, Path], all_negatives: Sequence[Dataset]) -> Benchmark:
    """A condition's tuning answers, with those to its queries from held-out tracks if it has any."""
    references, seconds = dataset.audio.references.files, dict(dataset.seconds)
    matches = read_output(outputs[dataset], "csv", references=references)
    for negatives in (other for other in all_negatives if other.condition is dataset.condition):
        matches = with_negatives(matches, read_output(outputs[negatives], "csv", references=references))
        seconds |= {negative_id(name): length for name, length in negatives.seconds.items()}
    return as_claims(load(dataset, "", matches), seconds)


def _f1_at(thresholds: Floats, tally: Tally) -> Floats:
    """Return the pooled F1 at each threshold."""
    if tally.pairing.score is None or not len(tally.pairing.score):
        shares = map_shares(tally.shares(), lambda values: np.full(len(thresholds), values.sum()))
    else:
        by_half = shares_at_every_threshold(tally, thresholds, np.zeros(len(tally.pairing.query_ids), np.int64))
        shares = map_shares(by_half, lambda values: values.sum(axis=1))
    return f_score(shares["recall"].rate, shares["precision"].rate, 1)
