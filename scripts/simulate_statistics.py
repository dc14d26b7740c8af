#!/usr/bin/env python3
"""Check afbench's confidence intervals and paired significance test by simulation.

The script checks that 95% intervals contain the true value often enough (their coverage), and that two equally good
matchers are rarely reported as significantly different. It prints a Markdown table, and exits with an error if a figure
is out of bounds.

Each experiment samples queries with 3 or more chunks (excerpts of references) of 5 to 30 s each, and counts seconds as
the `seconds` scoring level does. Four models of a matcher's errors are simulated.

The `width` column is an interval's mean width divided by the width of the exact binomial interval with one trial per
query. That binomial interval is what would be needed if every query were either entirely right or entirely wrong.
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
# The permutation test uses fewer shuffles here than afbench normally does, to save time.
SHUFFLES = 999
LEAST_COVERAGE, MOST_FALSE_VERDICTS, MOST_WIDTH = 0.92, 0.07, 1.35
LEAST_COVERAGE_OF_DIFFERENCES, FEWEST_FOR_DIFFERENCES = 0.9, 50
FORMULA = level_named("seconds").rates
# An error model returns the fraction of each chunk that is identified correctly. Its first argument is the mean of that
# fraction, and its second is the shape of the array: queries, experiments and chunks.
ErrorModel = Callable[[float, tuple[int, ...], Generator], np.ndarray]


def whole_chunks(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Model errors in which each chunk is entirely right or wrong, with a success rate that varies by query."""
    return rng.random(shape) < rng.beta(5 * rate, 5 * (1 - rate), (*shape[:2], 1))


def whole_queries(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Model errors in which all the chunks of a query are right or wrong together."""
    return np.broadcast_to(rng.random((*shape[:2], 1)) < rate, shape)


def rare_and_large(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Model errors of which two thirds are entirely wrong chunks, and the rest are at the edges of chunks."""
    found_probability = 1 - 2 * (1 - rate) / 3
    return (rng.random(shape) < found_probability) * (1 - rng.random(shape) * 2 * (1 - rate / found_probability))


def sweep(rate: float, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Model errors in a sweep, where one excerpt is tested at nine values and a hard excerpt fails at most of them."""
    samples = rng.random((*shape[:2], SWEEP_VALUES))
    success_rates = rng.beta(rate, 1 - rate, (*shape[:2], 1))
    return (samples < success_rates).mean(axis=2, keepdims=True)


def chunk_lengths(queries: int, errors: ErrorModel, rng: Generator) -> np.ndarray:
    """Sample chunk lengths in seconds, indexed by query, experiment and chunk. Unused chunks have length 0."""
    shape = (queries, EXPERIMENTS, 1 if errors is sweep else MOST_CHUNKS)
    is_used = np.arange(shape[2]) < 3 + rng.exponential(2, (*shape[:2], 1)).astype(int)
    return np.sqrt(rng.uniform(25, 900, shape)) * is_used


def simulate_counts(lengths: np.ndarray, rate: float, errors: ErrorModel, rng: Generator) -> Ratios:
    """Simulate the counts of a matcher whose recall and precision both equal `rate`.

    Every missed second is also a false positive. Recall and precision are then perfectly correlated, which is the
    hardest case for the interval of the F-score.
    """
    tp = (lengths * errors(rate, lengths.shape, rng)).sum(axis=2)
    wrong = np.maximum(lengths.sum(axis=2) - tp, 0)
    return recall_and_precision(tp=tp, fp=wrong, fn=wrong)


def paired_test(first: Ratios, second: Ratios, rate: str, seed: int) -> Differences:
    """Run the paired significance test on two matchers, neither of which reports overlapping matches."""
    return compare_outcomes([Outcome(first, first)], [Outcome(second, second)], Metric(rate, FORMULA), seed, SHUFFLES)


def false_verdicts(errors: ErrorModel, queries: int, rate: float, rng: Generator) -> float:
    """Estimate how often two equally good matchers are reported as significantly different.

    With 80 combinations of parameters, one may exceed the bound by chance. An estimate that is near or above the bound
    is therefore refined with five times as many experiments.
    """

    def batch(seed: int) -> float:
        lengths = chunk_lengths(queries, errors, rng)
        first_counts, second_counts = (
            {"recall": simulate_counts(lengths, rate, errors, rng)["recall"]} for _ in range(2)
        )
        return float((paired_test(first_counts, second_counts, "recall", seed).p_value < SIGNIFICANT).mean())

    first_estimate = batch(0)
    return (
        first_estimate
        if first_estimate < MOST_FALSE_VERDICTS - 0.005
        else float(np.mean([first_estimate, *map(batch, range(1, 5))]))
    )


def simulate(errors: ErrorModel, queries: int, rate: float) -> dict[str, float]:
    """Simulate one combination of error model, number of queries and true rate, and return its four figures."""
    rng = np.random.default_rng([queries, round(1000 * rate)])
    lengths = chunk_lengths(queries, errors, rng)
    worse_rate = 1 - 1.5 * (1 - rate)
    better, worse = (simulate_counts(lengths, true_rate, errors, rng) for true_rate in (rate, worse_rate))
    bounds = rate_intervals(resample(better, seed=0), FORMULA)
    _, low, high, _ = paired_test(better, worse, "f_score", 0)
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
    out_of_bounds = []
    table("errors, queries", "coverage of rates, %", "of differences, %", "false significance, %", "width")
    with ProcessPoolExecutor(2) as pool:
        for errors, queries in itertools.product((whole_chunks, whole_queries, rare_and_large, sweep), QUERIES):
            cells = list(pool.map(simulate, itertools.repeat(errors), itertools.repeat(queries), RATES))
            covered, differences, false_verdict_rates, width = ([cell[key] for cell in cells] for key in cells[0])
            name = f"{errors.__name__.replace('_', ' ')}, {queries}"
            spans = (f"{100 * min(values):.1f} to {100 * max(values):.1f}" for values in (covered, differences))
            row(name, *spans, 100 * max(false_verdict_rates), f"{min(width):.2f} to {max(width):.2f}")
            if (
                min(covered) < LEAST_COVERAGE
                or (queries >= FEWEST_FOR_DIFFERENCES and min(differences) < LEAST_COVERAGE_OF_DIFFERENCES)
                or max(false_verdict_rates) > MOST_FALSE_VERDICTS
                or max(width) > MOST_WIDTH
            ):
                out_of_bounds.append(name)
    sys.exit(f"Out of bounds: {'; '.join(out_of_bounds)}" if out_of_bounds else 0)
