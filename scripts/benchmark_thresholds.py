#!/usr/bin/env python3
"""Measure the CPU time of counting at every threshold, as a multiple of counting once. Prints a Markdown table."""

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

PLAY = 30  # seconds


class Shape(NamedTuple):
    """The candidates and annotations in each pair, and the pairs in each query, of which the first is annotated."""

    candidates: int
    annotations: int = 1
    pairs: int = 1
    plays_claimed: int = 1  # by each candidate
    is_nested: bool = False  # whether each candidate extends the better ones, so that all add to the cover


SHAPES = {
    "5 pairs of 2 in a query": Shape(2, pairs=5),
    "10,000 pairs of 1 in a query": Shape(1, pairs=10_000),
    "10,000 on one annotation": Shape(10_000),
    "10,000 nested": Shape(10_000, is_nested=True),
    "10,000 on 1,000 annotations": Shape(10_000, 1_000),
    "10,000 that each span 10 annotations": Shape(10_000, 1_000, plays_claimed=10),
    "1,000,000 in one pair": Shape(1_000_000, 10_000),
}


def segments(query: np.ndarray, reference: np.ndarray, begin: np.ndarray, end: np.ndarray) -> pd.DataFrame:
    times = {"reference_begin": begin, "reference_end": end, "query_begin": begin, "query_end": end}
    return pd.DataFrame({"query_id": query, "reference_id": reference, **times}).round(3)


def make_case(shape: Shape, rows: int) -> Benchmark:
    """Make `rows` matches that all have different scores, and the annotations of their queries."""
    rng = np.random.default_rng(1)
    query, reference = np.divmod(np.arange(rows) // shape.candidates, shape.pairs)
    score = rng.random(rows)
    margins = np.outer([1, 1], score) if shape.is_nested else rng.random((2, rows))
    start = PLAY * rng.integers(shape.annotations, size=rows)
    begin, end = start + PLAY / 3 * margins[0], start + PLAY * (shape.plays_claimed - margins[1] / 3)
    annotated, play = np.divmod(np.arange((query[-1] + 1) * shape.annotations), shape.annotations)
    truth = segments(annotated, 0 * annotated, PLAY * play, PLAY * (play + 1))
    matches = segments(query, reference, begin, end).assign(score=score)
    return load_benchmark(truth, matches, None, [level_named("seconds")], ScoringOptions())


def cpu_seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def measure(benchmark: Benchmark, level: Level) -> str:
    """Time the sweep as tuning does it, in both ways of counting, and divide by the time of one count."""
    pairing = benchmark.tally(benchmark.systems[0], level).pairing
    thresholds, halves = np.unique(benchmark.systems[0].matches["score"]), np.arange(len(pairing.query_ids)) % 2

    def tallies() -> list[Tally]:
        all_matches, best_claims = all_and_best_claims(
            Tally(level, pairing.above(-np.inf), benchmark.options)
        )  # with no cache
        return [all_matches] if best_claims is all_matches else [all_matches, best_claims]

    sweep = cpu_seconds(lambda: [ratios_at_every_threshold(tally, thresholds, halves) for tally in tallies()])
    if options.no_ratio:
        return f"{sweep:.1f}"
    return f"{sweep:.1f} ({sweep / cpu_seconds(lambda: [tally.ratios() for tally in tallies()]):.1f}x)"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1_000_000, help="the number of matches in each case")
parser.add_argument("--levels", nargs="+", choices=LEVEL_NAMES, default=LEVEL_NAMES, help="the levels to measure")
parser.add_argument("--no-ratio", action="store_true", help="skip the single count, which is slow for some levels")
options = parser.parse_args()

table("candidates", *options.levels)
for name, shape in SHAPES.items():
    case = make_case(shape, options.rows)
    row(name, *(measure(case, level_named(level)) for level in options.levels))
