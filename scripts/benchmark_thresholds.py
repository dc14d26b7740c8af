#!/usr/bin/env python3
"""Measure the CPU time of scoring matches at every threshold, and print a Markdown table.

Each time is also shown as a multiple of the time that it takes to score the same matches once.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from measuring import row, table

from afbench.evaluation.ranking import all_and_best_claims
from afbench.evaluation.systems import Benchmark, load_benchmark
from afbench.evaluation.thresholds import ratios_at_every_threshold
from afbench.scoring.level import Level
from afbench.scoring.levels import LEVEL_NAMES, level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.tally import Tally

# Each annotation lasts this many seconds.
ANNOTATION_SECONDS = 30


class Shape(NamedTuple):
    """The structure of a synthetic test case. A pair is a query together with a reference.

    Attributes:
        candidates: The number of matches in each pair.
        annotations: The number of annotations in an annotated pair.
        pairs: The number of pairs for each query. Only the first pair is annotated.
        annotations_spanned: The number of consecutive annotations that each match overlaps.
        is_nested: Whether each match extends those with higher match scores, so that every match covers more time.
    """

    candidates: int
    annotations: int = 1
    pairs: int = 1
    annotations_spanned: int = 1
    is_nested: bool = False


SHAPES = {
    "5 pairs of 2 in a query": Shape(2, pairs=5),
    "10,000 pairs of 1 in a query": Shape(1, pairs=10_000),
    "10,000 on one annotation": Shape(10_000),
    "10,000 nested": Shape(10_000, is_nested=True),
    "10,000 on 1,000 annotations": Shape(10_000, 1_000),
    "10,000 that each span 10 annotations": Shape(10_000, 1_000, annotations_spanned=10),
    "1,000,000 in one pair": Shape(1_000_000, 10_000),
}


def segments(query: np.ndarray, reference: np.ndarray, begin: np.ndarray, end: np.ndarray) -> pd.DataFrame:
    """Build a table of annotations or matches whose times are the same in the query and in the reference."""
    times = {"reference_begin": begin, "reference_end": end, "query_begin": begin, "query_end": end}
    return pd.DataFrame({"query_id": query, "reference_id": reference, **times}).round(3)


def make_case(shape: Shape, rows: int) -> Benchmark:
    """Generate `rows` matches that all have different match scores, and the annotations of their queries."""
    rng = np.random.default_rng(1)
    query, reference = np.divmod(np.arange(rows) // shape.candidates, shape.pairs)
    score = rng.random(rows)
    margins = np.outer([1, 1], score) if shape.is_nested else rng.random((2, rows))
    start = ANNOTATION_SECONDS * rng.integers(shape.annotations, size=rows)
    begin = start + ANNOTATION_SECONDS / 3 * margins[0]
    end = start + ANNOTATION_SECONDS * (shape.annotations_spanned - margins[1] / 3)
    annotated, annotation_index = np.divmod(np.arange((query[-1] + 1) * shape.annotations), shape.annotations)
    truth = segments(
        annotated, 0 * annotated, ANNOTATION_SECONDS * annotation_index, ANNOTATION_SECONDS * (annotation_index + 1)
    )
    matches = segments(query, reference, begin, end).assign(score=score)
    return load_benchmark(truth, matches, None, [level_named("seconds")], ScoringOptions())


def cpu_seconds(function: Callable[[], object]) -> float:
    """Call `function`, and return the CPU seconds that it used."""
    start = time.process_time()
    function()
    return time.process_time() - start


def measure(benchmark: Benchmark, level: Level) -> str:
    """Time the scoring at every threshold as tuning does it, and format the time and its ratio to scoring once.

    Both ways of counting are timed: all matches, and best claims (the highest-scoring match at each moment of a query).
    """
    pairing = benchmark.tally(benchmark.systems[0], level).pairing
    thresholds = np.unique(benchmark.systems[0].matches["score"])
    halves = pairing.pair_query % 2

    def tallies() -> list[Tally]:
        # The tally is built again for each measurement, so that no cached results are reused.
        all_matches, best_claims = all_and_best_claims(Tally(level, pairing.above(-np.inf), benchmark.options))
        return [all_matches] if best_claims is all_matches else [all_matches, best_claims]

    all_thresholds_seconds = cpu_seconds(
        lambda: [ratios_at_every_threshold(tally, thresholds, halves) for tally in tallies()]
    )
    if options.no_ratio:
        return f"{all_thresholds_seconds:.1f}"
    single_seconds = cpu_seconds(lambda: [tally.ratios() for tally in tallies()])
    return f"{all_thresholds_seconds:.1f} ({all_thresholds_seconds / single_seconds:.1f}x)"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1_000_000, help="the number of matches in each case")
parser.add_argument("--levels", nargs="+", choices=LEVEL_NAMES, default=LEVEL_NAMES, help="the levels to measure")
parser.add_argument("--no-ratio", action="store_true", help="skip the single count, which is slow for some levels")
options = parser.parse_args()

table("candidates", *options.levels)
for name, shape in SHAPES.items():
    case = make_case(shape, options.rows)
    row(name, *(measure(case, level_named(level)) for level in options.levels))
