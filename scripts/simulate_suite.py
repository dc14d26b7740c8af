#!/usr/bin/env python3
"""Does the default suite find a small gain, and no more than that? Prints Markdown tables, and fails if a cell is out.

Each experiment draws queries of the numbers and lengths that the suite gives, for the conditions of its table. For each
chunk a matcher has the right answer and a wrong one, each with a score that is normal with a deviation of 1. At a
threshold of 0 it finds from 90% of the chunks in the first condition down to 40% in the last, and gives the wrong
answer for 10%. Half the variance of a score is the query's, so the chunks of a query, and the lengths of a clip, tend
to fail together.

Two matchers have the same luck on a `shared` part of the queries, and independent luck on the others. So `shared` is
the correlation of their errors. A gain is `even` if more of each found chunk is found, and otherwise in whole chunks.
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
RIGHT_SCORES, WRONG_SCORE = special.ndtri(np.linspace(0.9, 0.4, len(CONDITIONS))), special.ndtri(0.1)
GAINS: dict[Size, float] = {"small": 0.05, "standard": 0.02}
EXPERIMENTS: dict[Size, int] = {"small": 1000, "standard": 400}
EXPERIMENTS_WITH_TUNING: dict[Size, int] = {"small": 1500, "standard": 600}
ROUNDS = 399  # of shuffles or resamples: fewer than in use, for speed, which costs a little power
GATE_ROUNDS = 1599  # so that a p that is corrected for eight conditions can be under 0.01
MOST_FALSE_FAILURES = 0.05
CHUNKS_FOR_THE_TRUTH = 100_000
LEAST_POWER, MOST_FALSE_VERDICTS, MOST_HALF_WIDTH = 0.9, 0.07, 0.06
LEAST_COVERAGE, LEAST_COVERAGE_OF_DIFFERENCES = 0.92, 0.9
LEAST_CAUGHT = 0.85  # of the losses, by --fail-if-worse
LEAST_SHARED = 0.5  # for which the power is promised


@dataclass(frozen=True)
class Matcher:
    skill: float = 0  # added to the scores of its right answers
    found_part: float = 0.95  # of a chunk that it finds, on average


class Chunks(NamedTuple):
    """One condition's chunks, as one matcher meets them."""

    draw: np.ndarray
    size: Floats  # seconds, or 1 where files are counted
    has_answer: np.ndarray
    is_timed: bool
    right_score: Floats
    wrong_score: Floats
    edge_luck: Floats

    def found(self, matcher: Matcher) -> Floats:
        """What the right answer to each chunk would add to TP."""
        part = np.minimum(matcher.found_part + 0.05 * self.edge_luck, 1) if self.is_timed else 1
        return self.size * self.has_answer * part

    def counts(self, matcher: Matcher, threshold: float = 0) -> Counts:
        tp = self.found(matcher) * (self.right_score + matcher.skill >= threshold)
        columns = tp, self.size * (self.wrong_score >= threshold), self.size * self.has_answer - tp
        by_group = np.column_stack([np.bincount(self.draw, column) for column in columns]).astype(float)
        return Counts(by_group, by_group)


def draw_of_each_chunk(at: int, chunks: int, rng: np.random.Generator) -> np.ndarray:
    rule, sweep = RULES[at].typical.chunks, RULES[at].sweep
    if sweep:
        return np.repeat(np.arange(chunks), len(sweep.values))
    per_query = rule.per_query + (rule.extra_per_query * rng.standard_exponential(chunks)).astype(int)
    return np.repeat(np.arange(chunks), per_query)[:chunks]


def two_meetings(at: int, chunks: int, shared: float, rng: np.random.Generator) -> tuple[Chunks, Chunks]:
    """The queries of a condition that has so many `chunks` with an answer, with the luck of each of two matchers."""
    condition, rule = CONDITIONS[at], RULES[at].typical.chunks
    draw = draw_of_each_chunk(at, round(chunks / (1 - condition.negatives)), rng)
    draws, is_timed = draw[-1] + 1, condition.scored_at != "files"
    power = 2 if rule.favour_long else 1
    seconds = rng.uniform(rule.shortest**power, rule.longest**power, len(draw)) ** (1 / power)
    size, has_answer = seconds if is_timed else np.ones(len(draw)), draw < round(draws * (1 - condition.negatives))

    def luck() -> Floats:
        scores = (rng.standard_normal((2, draws))[:, draw] + rng.standard_normal((2, len(draw)))) / np.sqrt(2)
        return np.vstack([scores + np.array([[RIGHT_SCORES[at]], [WRONG_SCORE]]), rng.uniform(-1, 1, len(draw))])

    first = luck()
    second = np.where((rng.random(draws) < shared)[draw], first, luck())
    return Chunks(draw, size, has_answer, is_timed, *first), Chunks(draw, size, has_answer, is_timed, *second)


def queries(chunks: list[int], shared: float, rng: np.random.Generator) -> tuple[list[Chunks], list[Chunks]]:
    pairs = [two_meetings(at, own, shared, rng) for at, own in enumerate(chunks)]
    return [first for first, _ in pairs], [second for _, second in pairs]


def sizes(size: Size, share: float = 1) -> list[int]:
    return [max(round(share * condition.chunks_at(size)), 1) for condition in CONDITIONS]


def answers(conditions: list[Chunks], matcher: Matcher, threshold: float = 0) -> list[Counts]:
    return [chunks.counts(matcher, threshold) for chunks in conditions]


@functools.cache
def many_queries() -> list[Chunks]:
    return queries([CHUNKS_FOR_THE_TRUTH] * len(CONDITIONS), 0, np.random.default_rng(0))[0]


def true_score(matcher: Matcher, threshold: float = 0) -> float:
    return suite_score(answers(many_queries(), matcher, threshold))


@functools.cache
def worse_and_better(gain: float, is_even: bool) -> tuple[Matcher, Matcher]:
    worse = Matcher(found_part=0.8) if is_even else Matcher()
    goal = true_score(worse) + gain

    def improved(step: float) -> Matcher:
        return replace(worse, found_part=worse.found_part + step) if is_even else replace(worse, skill=step)

    return worse, improved(
        optimize.brentq(lambda step: true_score(improved(step)) - goal, 0, 0.5 if is_even else 2, xtol=1e-4)
    )


def power_and_coverage(size: Size, is_even: bool, shared: float) -> tuple[float, float]:
    """How often the better matcher is called better, and how often the interval holds its gain."""
    rng, (worse, better), outcomes = np.random.default_rng(1), worse_and_better(GAINS[size], is_even), []
    for seed in range(EXPERIMENTS[size]):
        first, second = queries(sizes(size), shared, rng)
        test = compare_scores(answers(first, better), answers(second, worse), seed, shuffles=ROUNDS)
        outcomes.append((test.p_value < SIGNIFICANT and test.difference > 0, test.low <= GAINS[size] <= test.high))
    power, coverage = np.mean(outcomes, axis=0)
    return power, coverage


def score_coverage(size: Size, matcher: Matcher, threshold: float) -> tuple[float, float, float]:
    """The true score, how often its interval holds it, and half the interval's mean width."""
    rng, truth = np.random.default_rng(2), true_score(matcher, threshold)
    samples = (answers(queries(sizes(size), 0, rng)[0], matcher, threshold) for _ in range(EXPERIMENTS[size]))
    low, high = np.array([score_interval(one, seed, resamples=ROUNDS) for seed, one in enumerate(samples)]).T
    return truth, ((low <= truth) & (truth <= high)).mean(), (high - low).mean() / 2


def tuning_curve(conditions: list[Chunks], matcher: Matcher) -> tuple[Floats, Floats]:
    """Every answer's score, ascending, and the suite's score if the answers under it are dropped."""
    scores = np.sort(
        np.concatenate(
            [(one.right_score[one.has_answer] + matcher.skill) for one in conditions]
            + [one.wrong_score for one in conditions]
        )
    )

    def kept(own_scores: Floats, amounts: Floats) -> Floats:
        order = np.argsort(own_scores)
        from_each_on = np.append(np.cumsum(amounts[order][::-1])[::-1], 0)
        return from_each_on[np.searchsorted(own_scores[order], scores)]

    def curve(one: Chunks) -> Floats:
        tp = kept(one.right_score + matcher.skill, one.found(matcher))
        return f1(np.column_stack([tp, kept(one.wrong_score, one.size), one.size @ one.has_answer - tp]))

    return scores, np.mean([curve(one) for one in conditions], axis=0)


def fails_the_gate(now: list[Counts], earlier: list[Counts]) -> tuple[bool, bool]:
    """As `--fail-if-worse` decides for a matcher that is tuned; and as it would with the two the other way round."""
    moves = condition_changes(now, earlier, is_retuned=True, shuffles=GATE_ROUNDS)
    moves.append(mean_f1_change(now, earlier, shuffles=ROUNDS))
    return any(move.is_worse for move in moves), any(move.is_better for move in moves)


def gate_power(size: Size, is_in_one_condition: bool) -> float:
    """How often the gate fails a matcher that has lost the size's gain, or three times that in one condition."""
    rng, outcomes = np.random.default_rng(4), []
    worse, better = worse_and_better(GAINS[size] * (3 if is_in_one_condition else 1), False)
    for _ in range(EXPERIMENTS[size] // 4):
        first, second = queries(sizes(size), LEAST_SHARED, rng)
        now = answers(second, worse)
        if is_in_one_condition:
            now = [*answers(second[:4], better), now[4], *answers(second[5:], better)]
        outcomes.append(fails_the_gate(now, answers(first, better))[0])
    return float(np.mean(outcomes))


def false_verdicts(size: Size, shared: float) -> tuple[float, float]:
    """How often two equal matchers are called different, and how often one fails the gate against the other.

    Each has the threshold that its tuning answers gave.
    """
    rng, matcher, verdicts = np.random.default_rng(3), Matcher(), []
    for seed in range(EXPERIMENTS_WITH_TUNING[size]):
        tuning, test = queries(sizes(size, TUNING_FRACTION), shared, rng), queries(sizes(size), shared, rng)
        thresholds = [tuned_threshold(*tuning_curve(own, matcher)) for own in tuning]
        one, other = (
            answers(own, matcher, -np.inf if threshold is None else threshold)
            for own, threshold in zip(test, thresholds, strict=True)
        )
        is_different = compare_scores(one, other, seed, shuffles=ROUNDS).p_value < SIGNIFICANT
        verdicts.append((float(is_different), sum(fails_the_gate(one, other)) / 2))
    called_different, failed = np.mean(verdicts, axis=0)
    return called_different, failed


def faults(pool: ProcessPoolExecutor) -> Iterator[str]:
    """Print the tables, and name each cell that is out."""
    gains = [(size, is_even, shared) for size in GAINS for is_even in (True, False) for shared in (0, 0.5)]
    equals = [(size, shared) for size in GAINS for shared in (0, 0.5, 0.9)]
    matchers = [(Matcher(skill=-2), 0), (Matcher(), 0), (Matcher(skill=4.5, found_part=1.05), 2)]
    scores = [(size, *matcher) for size in GAINS for matcher in matchers]
    powers = pool.map(power_and_coverage, *zip(*gains, strict=True))
    false = pool.map(false_verdicts, *zip(*equals, strict=True))
    losses = [(size, is_in_one) for size in GAINS for is_in_one in (False, True)]
    caught = pool.map(gate_power, *zip(*losses, strict=True))
    coverages = pool.map(score_coverage, *zip(*scores, strict=True))

    table("size, gain, shared errors", "found, %", "coverage of the difference, %")
    for (size, is_even, shared), (power, coverage) in zip(gains, powers, strict=True):
        name = f"{size}, {100 * GAINS[size]:.0f} points {'evenly' if is_even else 'in whole chunks'}, {shared:.0%}"
        is_promised = shared >= LEAST_SHARED
        row(name if is_promised else f"{name} (power not checked)", 100 * power, 100 * coverage)
        if (is_promised and power < LEAST_POWER) or coverage < LEAST_COVERAGE_OF_DIFFERENCES:
            yield name

    table("size, shared errors", "equal matchers called different after tuning, %", "failed by --fail-if-worse, %")
    for (size, shared), (different, failed) in zip(equals, false, strict=True):
        row(f"{size}, {shared:.0%}", 100 * different, 100 * failed)
        if different > MOST_FALSE_VERDICTS or failed > MOST_FALSE_FAILURES:
            yield f"equal matchers at {size}, {shared:.0%}"

    table("size, loss", "failed by --fail-if-worse, %")
    for (size, is_in_one), rate in zip(losses, caught, strict=True):
        name = f"{size}, " + (f"{300 * GAINS[size]:.0f} points in one condition" if is_in_one else "as the gain above")
        row(name, 100 * rate)
        if rate < LEAST_CAUGHT:
            yield name

    table("size, true score", "coverage of the score, %", "half its width, points")
    for (size, *_), (truth, coverage, half_width) in zip(scores, coverages, strict=True):
        row(f"{size}, {truth:.1%}", 100 * coverage, 100 * half_width)
        if coverage < LEAST_COVERAGE or half_width > MOST_HALF_WIDTH:
            yield f"a score of {truth:.1%} at {size}"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as workers:
        found = list(faults(workers))
    sys.exit(f"Out of bounds: {'; '.join(found)}" if found else 0)
