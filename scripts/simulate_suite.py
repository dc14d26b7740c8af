#!/usr/bin/env python3
"""Check by simulation that the default suite detects a small gain in mean F1, and does not report false gains.

The script prints Markdown tables, and exits with an error if a figure is out of bounds. It measures power (how often a
real difference is found), coverage (how often a confidence interval contains the true value), and how often equally
good matchers are reported as different.

Each experiment samples queries for the conditions in the suite's results table, with the numbers and lengths that the
suite specifies. A query consists of chunks, which are excerpts of references. For each chunk, a simulated matcher has
one correct match and one wrong match, whose match scores are normally distributed with a standard deviation of 1. At a
threshold of 0, it finds between 90% of the chunks (in the first condition) and 40% (in the last), and reports the wrong
match for 10% of them. Half the variance of a match score is common to the whole query group, which is one query or all
the lengths of one clip. Chunks in the same group therefore tend to fail together.

Two matchers get the same random values on a fraction `shared` of the query groups, and independent values on the rest,
so `shared` is the correlation of their errors. A gain is "even" if the better matcher finds a larger part of each
chunk. Otherwise the gain comes from finding more whole chunks.
"""

import functools
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from measuring import row, table
from scipy import optimize, special

from afbench.common.choices import Size
from afbench.leaderboard.suite import load_suite
from afbench.scoring.changes import condition_changes, mean_f1_change
from afbench.scoring.ranges import Floats
from afbench.scoring.significance import SIGNIFICANT
from afbench.scoring.suite_score import Counts, compare_scores, f1, score_interval, suite_score
from afbench.scoring.tuning import TUNING_FRACTION, tuned_threshold

SUITE = load_suite(None)
CONDITIONS = [condition for condition in SUITE.conditions if condition.is_in_table]
RULES = [SUITE.chosen_profile(condition) for condition in CONDITIONS]
CORRECT_SCORES, WRONG_SCORE = special.ndtri(np.linspace(0.9, 0.4, len(CONDITIONS))), special.ndtri(0.1)
# These are the gains in mean F1 that each size of the suite should be able to detect.
GAINS: dict[Size, float] = {"small": 0.05, "standard": 0.02}
EXPERIMENTS: dict[Size, int] = {"small": 1000, "standard": 400}
EXPERIMENTS_WITH_TUNING: dict[Size, int] = {"small": 1500, "standard": 600}
# This is the number of shuffles or resamples. It is lower than afbench's default, which saves time but costs some
# power.
ROUNDS = 399
# This many shuffles are needed for a p-value to fall below 0.01 after correction for eight conditions.
REGRESSION_ROUNDS = 1599
MOST_FALSE_FAILURES = 0.05
CHUNKS_FOR_THE_TRUTH = 100_000
LEAST_POWER, MOST_FALSE_VERDICTS, MOST_HALF_WIDTH = 0.9, 0.07, 0.06
LEAST_COVERAGE, LEAST_COVERAGE_OF_DIFFERENCES = 0.92, 0.9
# `--fail-if-worse` must detect at least this fraction of the simulated regressions.
LEAST_CAUGHT = 0.85
# Power is checked only if the correlation between two matchers' errors is at least this high.
LEAST_SHARED = 0.5


@dataclass(frozen=True)
class Matcher:
    """A simulated matcher.

    Attributes:
        skill: The amount that is added to the match scores of its correct matches.
        found_fraction: The average fraction of a chunk that a correct match covers.
    """

    skill: float = 0
    found_fraction: float = 0.95


class Chunks(NamedTuple):
    """The chunks of one condition, with the random values of one matcher. Each array has one item per chunk.

    Attributes:
        query_group: The index of the chunk's query group, which is the unit of resampling.
        size: The chunk's length in seconds, or 1 if the condition counts files.
        is_annotated: Whether the chunk's audio is in the catalogue.
        is_timed: Whether the condition counts seconds and not files.
        correct_score: The match score of the correct match, before the matcher's skill is added.
        wrong_score: The match score of the wrong match.
        edge_noise: A value from -1 to 1 that varies how much of the chunk the correct match covers.
    """

    query_group: np.ndarray
    size: Floats
    is_annotated: np.ndarray
    is_timed: bool
    correct_score: Floats
    wrong_score: Floats
    edge_noise: Floats

    def found(self, matcher: Matcher) -> Floats:
        """Return the amount that the correct match for each chunk would add to the true positives."""
        part = np.minimum(matcher.found_fraction + 0.05 * self.edge_noise, 1) if self.is_timed else 1
        return self.size * self.is_annotated * part

    def counts(self, matcher: Matcher, threshold: float = 0) -> Counts:
        """Count the true positives, false positives and false negatives of each query group at `threshold`."""
        tp = self.found(matcher) * (self.correct_score + matcher.skill >= threshold)
        columns = tp, self.size * (self.wrong_score >= threshold), self.size * self.is_annotated - tp
        by_group = np.column_stack([np.bincount(self.query_group, column) for column in columns]).astype(float)
        return Counts(by_group, by_group)


def sample_query_groups(condition_index: int, chunks: int, rng: np.random.Generator) -> np.ndarray:
    """Assign the chunks of a condition to query groups, and return the group index of each chunk."""
    rule = RULES[condition_index].typical.chunks
    sweep = RULES[condition_index].sweep
    if sweep:
        return np.repeat(np.arange(chunks), len(sweep.values))
    per_query = rule.per_query + (rule.extra_per_query * rng.standard_exponential(chunks)).astype(int)
    return np.repeat(np.arange(chunks), per_query)[:chunks]


def sample_condition(
    condition_index: int, chunks: int, shared: float, rng: np.random.Generator
) -> tuple[Chunks, Chunks]:
    """Sample a condition's queries, and return them with the random values of each of two matchers.

    `chunks` is the number of annotated chunks. Negative queries, whose audio is not in the catalogue, are added to
    them.
    """
    condition = CONDITIONS[condition_index]
    rule = RULES[condition_index].typical.chunks
    query_group = sample_query_groups(condition_index, round(chunks / (1 - condition.negatives)), rng)
    group_count = query_group[-1] + 1
    is_timed = condition.scored_at != "files"
    power = 2 if rule.favour_long else 1
    seconds = rng.uniform(rule.shortest**power, rule.longest**power, len(query_group)) ** (1 / power)
    size = seconds if is_timed else np.ones(len(query_group))
    is_annotated = query_group < round(group_count * (1 - condition.negatives))

    def sample_values() -> Floats:
        """Sample three rows of values: the correct match scores, the wrong match scores and the edge noise."""
        group_noise = rng.standard_normal((2, group_count))[:, query_group]
        chunk_noise = rng.standard_normal((2, len(query_group)))
        means = np.array([[CORRECT_SCORES[condition_index]], [WRONG_SCORE]])
        scores = (group_noise + chunk_noise) / np.sqrt(2) + means
        return np.vstack([scores, rng.uniform(-1, 1, len(query_group))])

    first = sample_values()
    second = np.where((rng.random(group_count) < shared)[query_group], first, sample_values())
    return Chunks(query_group, size, is_annotated, is_timed, *first), Chunks(
        query_group, size, is_annotated, is_timed, *second
    )


def sample_queries(chunks: list[int], shared: float, rng: np.random.Generator) -> tuple[list[Chunks], list[Chunks]]:
    """Sample every condition with its number of `chunks`, and return one list of conditions per matcher."""
    pairs = [
        sample_condition(condition_index, chunk_count, shared, rng)
        for condition_index, chunk_count in enumerate(chunks)
    ]
    return [first for first, _ in pairs], [second for _, second in pairs]


def chunk_counts(size: Size, fraction: float = 1) -> list[int]:
    """Return the number of chunks in each condition at a suite size, multiplied by `fraction`."""
    return [max(round(fraction * condition.chunks_at(size)), 1) for condition in CONDITIONS]


def count_conditions(conditions: list[Chunks], matcher: Matcher, threshold: float = 0) -> list[Counts]:
    """Count a matcher's results in each condition at `threshold`."""
    return [chunks.counts(matcher, threshold) for chunks in conditions]


@functools.cache
def many_queries() -> list[Chunks]:
    """Sample so many queries that a mean F1 measured on them can be treated as the true value."""
    return sample_queries([CHUNKS_FOR_THE_TRUTH] * len(CONDITIONS), 0, np.random.default_rng(0))[0]


def true_mean_f1(matcher: Matcher, threshold: float = 0) -> float:
    """Return a matcher's true mean F1 at `threshold`."""
    return suite_score(count_conditions(many_queries(), matcher, threshold))


@functools.cache
def worse_and_better(gain: float, is_even: bool) -> tuple[Matcher, Matcher]:
    """Build two matchers whose true mean F1 differs by `gain`, and return the worse one first."""
    worse = Matcher(found_fraction=0.8) if is_even else Matcher()
    goal = true_mean_f1(worse) + gain

    def improved(step: float) -> Matcher:
        return replace(worse, found_fraction=worse.found_fraction + step) if is_even else replace(worse, skill=step)

    needed_step = optimize.brentq(lambda step: true_mean_f1(improved(step)) - goal, 0, 0.5 if is_even else 2, xtol=1e-4)
    return worse, improved(needed_step)


def power_and_coverage(size: Size, is_even: bool, shared: float) -> tuple[float, float]:
    """Estimate how often the better matcher is found to be better, and how often the interval contains its gain."""
    rng = np.random.default_rng(1)
    worse, better = worse_and_better(GAINS[size], is_even)
    outcomes = []
    for seed in range(EXPERIMENTS[size]):
        first, second = sample_queries(chunk_counts(size), shared, rng)
        test = compare_scores(count_conditions(first, better), count_conditions(second, worse), seed, shuffles=ROUNDS)
        outcomes.append((test.p_value < SIGNIFICANT and test.difference > 0, test.low <= GAINS[size] <= test.high))
    power, coverage = np.mean(outcomes, axis=0)
    return power, coverage


def score_coverage(size: Size, matcher: Matcher, threshold: float) -> tuple[float, float, float]:
    """Return a matcher's true mean F1, how often the confidence interval contains it, and the mean half width."""
    rng = np.random.default_rng(2)
    truth = true_mean_f1(matcher, threshold)
    intervals = []
    for seed in range(EXPERIMENTS[size]):
        conditions, _ = sample_queries(chunk_counts(size), 0, rng)
        intervals.append(score_interval(count_conditions(conditions, matcher, threshold), seed, resamples=ROUNDS))
    low, high = np.array(intervals).T
    return truth, ((low <= truth) & (truth <= high)).mean(), (high - low).mean() / 2


def tuning_curve(conditions: list[Chunks], matcher: Matcher) -> tuple[Floats, Floats]:
    """Return all the match scores in ascending order, and the mean F1 when each is used as the threshold."""
    correct_scores = [chunks.correct_score[chunks.is_annotated] + matcher.skill for chunks in conditions]
    wrong_scores = [chunks.wrong_score for chunks in conditions]
    thresholds = np.sort(np.concatenate(correct_scores + wrong_scores))

    def accepted_total(match_scores: Floats, amounts: Floats) -> Floats:
        """Sum the `amounts` of the matches that are accepted at each threshold."""
        order = np.argsort(match_scores)
        suffix_sums = np.append(np.cumsum(amounts[order][::-1])[::-1], 0)
        return suffix_sums[np.searchsorted(match_scores[order], thresholds)]

    def curve(chunks: Chunks) -> Floats:
        """Return one condition's F1 at each threshold."""
        tp = accepted_total(chunks.correct_score + matcher.skill, chunks.found(matcher))
        fp = accepted_total(chunks.wrong_score, chunks.size)
        fn = chunks.size @ chunks.is_annotated - tp
        return f1(np.column_stack([tp, fp, fn]))

    return thresholds, np.mean([curve(chunks) for chunks in conditions], axis=0)


def regression_verdicts(current: list[Counts], previous: list[Counts]) -> tuple[bool, bool]:
    """Return whether `--fail-if-worse` would fail a tuned matcher, and whether it would with the versions swapped."""
    changes = condition_changes(current, previous, is_retuned=True, shuffles=REGRESSION_ROUNDS)
    changes.append(mean_f1_change(current, previous, shuffles=ROUNDS))
    return any(change.is_worse for change in changes), any(change.is_better for change in changes)


def regression_power(size: Size, is_in_one_condition: bool) -> float:
    """Estimate how often `--fail-if-worse` detects a regression.

    The regression is a loss of `GAINS[size]` in mean F1, or a loss of about three times that in a single condition.
    """
    rng = np.random.default_rng(4)
    outcomes = []
    worse, better = worse_and_better(GAINS[size] * (3 if is_in_one_condition else 1), False)
    for _ in range(EXPERIMENTS[size] // 4):
        first, second = sample_queries(chunk_counts(size), LEAST_SHARED, rng)
        current = count_conditions(second, worse)
        if is_in_one_condition:
            current = [*count_conditions(second[:4], better), current[4], *count_conditions(second[5:], better)]
        outcomes.append(regression_verdicts(current, count_conditions(first, better))[0])
    return float(np.mean(outcomes))


def false_verdicts(size: Size, shared: float) -> tuple[float, float]:
    """Estimate how often two equally good matchers are reported as different, and how often `--fail-if-worse` fails.

    Each matcher uses the threshold that was tuned on its results for the tuning queries.
    """
    rng = np.random.default_rng(3)
    matcher = Matcher()
    verdicts = []
    for seed in range(EXPERIMENTS_WITH_TUNING[size]):
        tuning = sample_queries(chunk_counts(size, TUNING_FRACTION), shared, rng)
        test = sample_queries(chunk_counts(size), shared, rng)
        thresholds = [tuned_threshold(*tuning_curve(conditions, matcher)) for conditions in tuning]
        first, second = (
            count_conditions(conditions, matcher, -np.inf if threshold is None else threshold)
            for conditions, threshold in zip(test, thresholds, strict=True)
        )
        is_different = compare_scores(first, second, seed, shuffles=ROUNDS).p_value < SIGNIFICANT
        verdicts.append((float(is_different), sum(regression_verdicts(first, second)) / 2))
    called_different, failed = np.mean(verdicts, axis=0)
    return called_different, failed


def run_checks(pool: ProcessPoolExecutor) -> Iterator[str]:
    """Run the simulations, print the tables, and yield a description of each row that is out of bounds."""
    gain_cases = [(size, is_even, shared) for size in GAINS for is_even in (True, False) for shared in (0, 0.5)]
    equal_cases = [(size, shared) for size in GAINS for shared in (0, 0.5, 0.9)]
    matchers = [(Matcher(skill=-2), 0), (Matcher(), 0), (Matcher(skill=4.5, found_fraction=1.05), 2)]
    coverage_cases = [(size, *matcher) for size in GAINS for matcher in matchers]
    powers = pool.map(power_and_coverage, *zip(*gain_cases, strict=True))
    false_verdict_rates = pool.map(false_verdicts, *zip(*equal_cases, strict=True))
    loss_cases = [(size, is_in_one) for size in GAINS for is_in_one in (False, True)]
    caught = pool.map(regression_power, *zip(*loss_cases, strict=True))
    coverages = pool.map(score_coverage, *zip(*coverage_cases, strict=True))

    table("size, gain, shared errors", "found, %", "coverage of the difference, %")
    for (size, is_even, shared), (power, coverage) in zip(gain_cases, powers, strict=True):
        name = f"{size}, {100 * GAINS[size]:.0f} points {'evenly' if is_even else 'in whole chunks'}, {shared:.0%}"
        is_power_checked = shared >= LEAST_SHARED
        row(name if is_power_checked else f"{name} (power not checked)", 100 * power, 100 * coverage)
        if (is_power_checked and power < LEAST_POWER) or coverage < LEAST_COVERAGE_OF_DIFFERENCES:
            yield name

    table("size, shared errors", "equal matchers called different after tuning, %", "failed by --fail-if-worse, %")
    for (size, shared), (different, failed) in zip(equal_cases, false_verdict_rates, strict=True):
        row(f"{size}, {shared:.0%}", 100 * different, 100 * failed)
        if different > MOST_FALSE_VERDICTS or failed > MOST_FALSE_FAILURES:
            yield f"equal matchers at {size}, {shared:.0%}"

    table("size, loss", "failed by --fail-if-worse, %")
    for (size, is_in_one), rate in zip(loss_cases, caught, strict=True):
        name = f"{size}, " + (f"{300 * GAINS[size]:.0f} points in one condition" if is_in_one else "as the gain above")
        row(name, 100 * rate)
        if rate < LEAST_CAUGHT:
            yield name

    table("size, true score", "coverage of the score, %", "half its width, points")
    for (size, *_), (truth, coverage, half_width) in zip(coverage_cases, coverages, strict=True):
        row(f"{size}, {truth:.1%}", 100 * coverage, 100 * half_width)
        if coverage < LEAST_COVERAGE or half_width > MOST_HALF_WIDTH:
            yield f"a mean F1 of {truth:.1%} at {size}"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as workers:
        failures = list(run_checks(workers))
    sys.exit(f"Out of bounds: {'; '.join(failures)}" if failures else 0)
