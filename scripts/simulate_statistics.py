#!/usr/bin/env python3
"""Do 95% intervals cover, and are equal matchers called equal? Prints Markdown tables, and fails if a cell is out.

Each experiment draws queries of 3 or more chunks of 5 to 30 s, and counts seconds as the seconds level does. Errors are
of four kinds. `width` is an interval's mean width over that of the exact binomial interval for as many trials as there
are queries, which is what would be needed if each query stood or fell as a whole.
"""

import itertools
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measuring import row, table
from numpy.random import Generator
from scipy import stats

from afbench.scoring.confidence import rate_intervals, resample
from afbench.scoring.level import Ratios, recall_and_precision
from afbench.scoring.levels import level_named
from afbench.scoring.ranking import Metric, Outcome, compare_outcomes
from afbench.scoring.significance import SIGNIFICANT, Differences

QUERIES = (20, 50, 100, 500)
RATES = (0.5, 0.8, 0.9, 0.98, 0.995)
EXPERIMENTS, MOST_CHUNKS, SWEEP_VALUES = 1000, 12, 9
SHUFFLES = 999  # fewer than in use, for speed
LEAST_COVERAGE, MOST_FALSE_VERDICTS, MOST_WIDTH = 0.92, 0.07, 1.35
LEAST_COVERAGE_OF_DIFFERENCES, FEWEST_FOR_DIFFERENCES = 0.9, 50
FORMULA = level_named("seconds").rates
# The share of each chunk that is right, with this mean.
Errors = Callable[[float, tuple[int, ...], Generator], np.ndarray]


def whole_chunks(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """A query has its own chance, and each chunk is right or wrong."""
    return rng.random(shape) < rng.beta(5 * rate, 5 * (1 - rate), (*shape[:2], 1))


def whole_queries(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    return np.broadcast_to(rng.random((*shape[:2], 1)) < rate, shape)


def rare_and_large(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Two thirds of the error is in wholly wrong chunks, and the rest is at every chunk's edges."""
    kept = 1 - 2 * (1 - rate) / 3
    return (rng.random(shape) < kept) * (1 - rng.random(shape) * 2 * (1 - rate / kept))


def sweep(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """A draw is one excerpt at nine values, and a hard excerpt fails at most of them."""
    return (rng.random((*shape[:2], SWEEP_VALUES)) < rng.beta(rate, 1 - rate, (*shape[:2], 1))).mean(
        axis=2, keepdims=True
    )


def chunk_lengths(queries: int, errors: Errors, rng: Generator) -> np.ndarray:
    """Seconds, by query, experiment and chunk."""
    shape = (queries, EXPERIMENTS, 1 if errors is sweep else MOST_CHUNKS)
    is_there = np.arange(shape[2]) < 3 + rng.exponential(2, (*shape[:2], 1)).astype(int)
    return np.sqrt(rng.uniform(25, 900, shape)) * is_there


def answers(lengths: np.ndarray, rate: float, errors: Errors, rng: Generator) -> Ratios:
    """A matcher whose recall and precision are both `rate`, and whose misses are its false matches: the hardest for
    F.
    """
    tp = (lengths * errors(rate, lengths.shape, rng)).sum(axis=2)
    wrong = np.maximum(lengths.sum(axis=2) - tp, 0)
    return recall_and_precision(tp=tp, fp=wrong, fn=wrong)


def paired_test(first: Ratios, second: Ratios, rate: str, seed: int) -> Differences:
    """Test two matchers that make no overlapping claims."""
    return compare_outcomes([Outcome(first, first)], [Outcome(second, second)], Metric(rate, FORMULA), seed, SHUFFLES)


def false_verdicts(errors: Errors, queries: int, rate: float, rng: Generator) -> float:
    """How often equal matchers are called different.

    Among 80 cells, chance alone can put one over the bound. So a cell that is near it gets five times the experiments.
    """

    def batch(seed: int) -> float:
        lengths = chunk_lengths(queries, errors, rng)
        one, equal = ({"recall": answers(lengths, rate, errors, rng)["recall"]} for _ in range(2))
        return float((paired_test(one, equal, "recall", seed).p_value < SIGNIFICANT).mean())

    first = batch(0)
    return first if first < MOST_FALSE_VERDICTS - 0.005 else float(np.mean([first, *map(batch, range(1, 5))]))


def simulate(errors: Errors, queries: int, rate: float) -> dict[str, float]:
    rng = np.random.default_rng([queries, round(1000 * rate)])
    lengths, worse_rate = chunk_lengths(queries, errors, rng), 1 - 1.5 * (1 - rate)
    one, worse = (answers(lengths, own, errors, rng) for own in (rate, worse_rate))
    bounds = rate_intervals(resample(one, seed=0), FORMULA)
    _, low, high, _ = paired_test(one, worse, "f_score", 0)
    successes = np.arange(queries + 1)
    exact_low = np.nan_to_num(stats.beta.ppf(0.025, successes, queries - successes + 1), nan=0)
    exact_high = np.nan_to_num(stats.beta.ppf(0.975, successes + 1, queries - successes), nan=1)
    binomial_width = stats.binom.pmf(successes, queries, rate) @ (exact_high - exact_low)
    return {
        "rate": min(((bottom <= rate) & (rate <= top)).mean() for bottom, top in bounds.values()),
        "difference": ((low <= rate - worse_rate) & (rate - worse_rate <= high)).mean(),
        "false": false_verdicts(errors, queries, rate, rng),
        "width": (bounds["recall"][1] - bounds["recall"][0]).mean() / binomial_width,
    }


if __name__ == "__main__":
    faults = []
    table("errors, queries", "coverage of rates, %", "of differences, %", "false significance, %", "width")
    with ProcessPoolExecutor(2) as pool:
        for errors, queries in itertools.product((whole_chunks, whole_queries, rare_and_large, sweep), QUERIES):
            cells = list(pool.map(simulate, itertools.repeat(errors), itertools.repeat(queries), RATES))
            covered, differences, false, width = ([cell[key] for cell in cells] for key in cells[0])
            name = f"{errors.__name__.replace('_', ' ')}, {queries}"
            spans = (f"{100 * min(values):.1f} to {100 * max(values):.1f}" for values in (covered, differences))
            row(name, *spans, 100 * max(false), f"{min(width):.2f} to {max(width):.2f}")
            if (
                min(covered) < LEAST_COVERAGE
                or (queries >= FEWEST_FOR_DIFFERENCES and min(differences) < LEAST_COVERAGE_OF_DIFFERENCES)
                or max(false) > MOST_FALSE_VERDICTS
                or max(width) > MOST_WIDTH
            ):
                faults.append(name)
    sys.exit(f"Out of bounds: {'; '.join(faults)}" if faults else 0)
