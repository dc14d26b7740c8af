#!/usr/bin/env python3
"""Check by simulation the confidence intervals and the paired test for a few long recordings.

The script prints a Markdown table, and exits with an error if a figure is out of bounds. Each experiment places plays
at random in recordings of one hour, simulates the rows of three matchers, and scores them as `afbench compare` does.
Two of the matchers are equally good, and the third finds more plays.

The errors are not independent. A quarter of the plays repeat an earlier reference, and a play's difficulty depends on
its reference and on the show of ten minutes that it is in. A show therefore spans more than one of the blocks that the
statistics treat as independent. False reports come in bursts, as they do when an unknown song resembles a reference.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from measuring import row, table
from scipy.stats import norm

from afbench.common.errors import capture_notes
from afbench.evaluation.ranking import SystemCounts, paired_tests
from afbench.evaluation.results import by_name
from afbench.evaluation.systems import load_benchmark
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranking import Metric

EXPERIMENTS = 500
# These bounds allow for the sampling error of 500 experiments, which is about one percentage point.
LEAST_COVERAGE, MOST_FALSE_VERDICTS = 0.92, 0.075
PLAY_SECONDS, SHOW_SECONDS = 20, 600
# The reference and the show each account for this fraction of the variance of a play's difficulty.
SHARED_VARIANCE = 0.2
BURSTS_PER_HOUR, REPORTS_PER_BURST = 1, 2
COLUMNS = ["query_id", "reference_id", "query_begin", "query_end"]


class Case(NamedTuple):
    """A kind of experiment. `recall` is that of the equal matchers, and the better one must be detected at `power`."""

    level: str
    recordings: int
    plays_per_hour: int
    recall: float
    better_recall: float
    power: float


CASES = [
    Case("plays", 1, 20, 0.5, 0.95, 0.6),
    Case("plays", 2, 11, 0.6, 0.92, 0.35),
    Case("coverage", 2, 11, 0.6, 0.92, 0.35),
    Case("plays", 2, 11, 0.95, 0.99, 0),
    Case("plays", 5, 20, 0.65, 0.85, 0.75),
]


def simulated_tables(case: Case, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the plays of one experiment, and the rows of each matcher."""
    count = case.recordings * case.plays_per_hour
    slots_per_hour = 3600 // (3 * PLAY_SECONDS)
    recording, slot = np.divmod(rng.choice(case.recordings * slots_per_hour, count, replace=False), slots_per_hour)
    begin = 3 * PLAY_SECONDS * slot
    reference = np.arange(count)
    for play in np.flatnonzero(rng.random(count) < 0.25):
        reference[play] = reference[rng.integers(play + 1)]
    columns = (recording.astype(str), reference.astype(str), begin, begin + PLAY_SECONDS)
    plays = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    show = (3600 * recording + begin) // SHOW_SECONDS

    def rows_of_a_matcher(recall: float) -> pd.DataFrame:
        shared = rng.standard_normal(count)[reference] + rng.standard_normal(show.max() + 1)[show]
        difficulty = SHARED_VARIANCE**0.5 * shared + (1 - 2 * SHARED_VARIANCE) ** 0.5 * rng.standard_normal(count)
        rows = plays[difficulty < norm.ppf(recall)].to_numpy().tolist()
        for burst in range(rng.poisson(BURSTS_PER_HOUR * case.recordings)):
            query, first = str(rng.integers(case.recordings)), int(rng.integers(3000))
            starts = first + 2 * PLAY_SECONDS * np.arange(min(rng.geometric(1 / REPORTS_PER_BURST), 14))
            rows += [[query, f"wrong{burst}", start, start + PLAY_SECONDS] for start in starts]
        return pd.DataFrame(rows, columns=COLUMNS)

    recalls = {"first": case.recall, "equal": case.recall, "better": case.better_recall}
    return plays, {name: rows_of_a_matcher(recall) for name, recall in recalls.items()}


def experiment(case: Case, seed: int) -> list[float]:
    """Run one experiment, and return the value of each column of the printed table."""
    plays, matches = simulated_tables(case, np.random.default_rng(seed))
    level = level_named(case.level)
    with capture_notes():
        benchmark = load_benchmark(plays, matches, None, [level], ScoringOptions())
    counts = {system.name: SystemCounts(benchmark, system, level) for system in benchmark.systems}
    total = by_name(counts["first"].scores()[0])

    def difference(name: str) -> tuple[float, float]:
        """Return the interval of the recall of the matcher `name` minus that of the first matcher."""
        outcomes = {key: [counts[key].outcome()] for key in ("first", name)}
        (test,) = paired_tests(outcomes, Metric("recall", level.rates), seed)
        return (test["low"], test["high"]) if test["a"] == name else (-test["high"], -test["low"])

    found = case.plays_per_hour * case.recall
    true_f1 = 2 * found / (case.plays_per_hour + found + BURSTS_PER_HOUR * REPORTS_PER_BURST)
    (equal_low, equal_high), (low, high) = difference("equal"), difference("better")
    return [
        total["recall_low"] <= case.recall <= total["recall_high"],
        total["f_score_low"] <= true_f1 <= total["f_score_high"],
        low <= case.better_recall - case.recall <= high,
        equal_low > 0 or equal_high < 0,
        low > 0,
        (high - low) / 2,
    ]


def main() -> None:
    """Run every case, print the table, and exit with an error if a figure is out of bounds."""
    coverages = ("coverage of recall, %", "coverage of F1, %", "coverage of the difference, %")
    table("case", *coverages, "equal matchers called different, %", "gain detected, %", "half the width, points")
    failures = []
    with ProcessPoolExecutor(2) as workers:
        for case in CASES:
            outcomes = workers.map(experiment, [case] * EXPERIMENTS, range(EXPERIMENTS), chunksize=25)
            means = np.mean(list(outcomes), axis=0)
            name = (
                f"{case.level}, {case.recordings * case.plays_per_hour} plays in {case.recordings} h, "
                f"recall {case.recall:.0%} and {case.better_recall:.0%}"
            )
            row(name, *(100 * means))
            if means[:3].min() < LEAST_COVERAGE or means[3] > MOST_FALSE_VERDICTS or means[4] < case.power:
                failures.append(name)
    sys.exit(f"Out of bounds: {'; '.join(failures)}" if failures else 0)


if __name__ == "__main__":
    main()
