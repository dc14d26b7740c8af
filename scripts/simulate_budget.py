#!/usr/bin/env python3
"""Check the intervals and paired tests of scores at a false-alarm budget. Print Markdown tables, and fail on a miss.

The queries, the right answers and the bounds are those of `simulate_suite.py`, but each length of a clip has its own
excerpt. Wrong answers are chance matches, in scored queries and in negatives alike. There are 12 an hour at a threshold
of 0, and their rate falls by a factor of e with each further `tail`, measured in deviations of the right scores.

- In the `usual` case the tail is short, as for the baseline on real music. Going from 12 false alarms an hour to none
  in six hours costs 3.5 points.
- In the `hard` case the budget's threshold lies in the thick of the right answers, and the same step costs 26.

Each track of the negatives has its own rate, from a gamma distribution. Of ten tracks, the worst typically raises over
a third of the false alarms. Two matchers have the same luck on half of the tracks and half of the queries.

The truth is the score at the threshold whose true rate is the budget. `--fail-if-worse` catches a loss at least as
often as the test finds the same gain. An ideal test or interval knows the true deviation of its estimate. Where even
that misses a bound, there is too little data for any statistic, and the figure is printed but not checked.

An optional argument multiplies the numbers of experiments. Without it, a percentage may be off by a few points.
"""

import functools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import simulate_suite as suite
from measuring import row, table
from scipy import optimize, special
from simulate_suite import Chunks, Matcher

from afbench.common.choices import Size
from afbench.scoring.budget import Alarms, stricter
from afbench.scoring.confidence import TAIL
from afbench.scoring.ranges import Floats
from afbench.scoring.significance import SIGNIFICANT
from afbench.scoring.suite_score import Counts, compare_scores, score_interval, suite_score
from afbench.scoring.tuning import TUNING_FRACTION, tuned_threshold

BUDGET_AND_HOURS: dict[Size, tuple[float, float]] = {
    size: (suite.SUITE.budget_at(size), suite.SUITE.negative_hours_at(size)) for size in suite.GAINS
}
TAILS = {"usual": 0.04, "hard": 0.2}
TRACKS = (10, 150)
RATE_AT_ZERO = 12  # false alarms an hour
TRACK_SHAPE = 0.5  # of the gamma distribution of the tracks' rates
REPORTED = 30  # a matcher reports this many times as many chance matches as the budget allows
SECONDS_OF_A_CLIP = 5  # for conditions that count files
SHARED = suite.LEAST_SHARED
EXPERIMENTS: dict[Size, int] = {"small": 200, "standard": 120}
EXPERIMENTS_ON_RATES = 2000
SLOW_CHECKS_EVERY = 4  # one experiment in so many also runs --fail-if-worse, and the tests without threshold effects
CRITICAL_Z = float(special.ndtri(1 - TAIL))
# The cells in which even an ideal test lacks the power, and why. One is checked after all if that test has it.
TOO_LITTLE_FOR_POWER = {
    **{(size, "hard", tracks): "too few false alarms" for size in BUDGET_AND_HOURS for tracks in TRACKS},
    ("standard", "usual", min(TRACKS)): "too few tracks",
}
Figures = dict[str, float]


class Answers(NamedTuple):
    """One matcher's answers to the scored queries, with its tuned threshold and each condition's `tuning_curve`."""

    conditions: list[Chunks]
    matcher: Matcher
    tuned: float | None
    curves: list[tuple[Floats, Floats]]

    def counts(self, for_budget: float | None, resampled: Floats) -> list[Counts]:
        """Count the answers at the stricter of the two thresholds, with the effects of the `resampled` ones."""
        threshold = stricter(self.tuned, for_budget)
        lowest, chosen = (-np.inf if value is None else value for value in (self.tuned, threshold))
        thresholds, counts = np.append(np.maximum(resampled, lowest), chosen), []
        for chunks, (scores, curve) in zip(self.conditions, self.curves, strict=True):
            f1 = np.append(curve, 0)[np.searchsorted(scores, thresholds)]
            counts.append(chunks.counts(self.matcher, chosen)._replace(threshold_effects=f1[:-1] - f1[-1]))
        return counts


def threshold_of_rate(per_hour: float, tail: float) -> float:
    """Return the threshold whose true rate of false alarms is `per_hour`."""
    return tail * math.log(RATE_AT_ZERO / per_hour)


def with_chance_matches(chunks: Chunks, tail: float) -> Chunks:
    """Turn each chunk's normal wrong score into the score of its strongest chance match, keeping its luck."""
    hours = (chunks.size if chunks.is_timed else SECONDS_OF_A_CLIP) / 3600
    expected_above = -special.log_ndtr(chunks.wrong_score - suite.WRONG_SCORE)
    return chunks._replace(wrong_score=tail * np.log(RATE_AT_ZERO * hours / expected_above))


def queries(sizes: list[int], tail: float, rng: np.random.Generator) -> tuple[list[Chunks], list[Chunks]]:
    """Sample the queries of every condition, with the luck of each of two matchers."""
    first: list[Chunks] = []
    second: list[Chunks] = []
    for at, (chunks, rule) in enumerate(zip(sizes, suite.RULES, strict=True)):
        lengths = len(rule.sweep.values) if rule.sweep else 1
        pair = suite.two_meetings(at, chunks * lengths, SHARED, rng)
        for side, condition in zip((first, second), pair, strict=True):
            # Keeping one length of each of that many more excerpts makes the lengths independent.
            arrays = {name: getattr(condition, name)[::lengths] for name in Chunks._fields if name != "is_timed"}
            side.append(with_chance_matches(condition._replace(**arrays), tail))
    return first, second


def negatives(size: Size, tail: float, tracks: int, rng: np.random.Generator) -> tuple[Alarms, Alarms]:
    """Sample two matchers' chance matches on the same audio with no answer."""
    budget, hours = BUDGET_AND_HOURS[size]

    def matches() -> tuple[Floats, np.ndarray]:
        rates = REPORTED * budget * rng.gamma(TRACK_SHAPE, 1 / TRACK_SHAPE, tracks)
        track = np.repeat(np.arange(tracks), rng.poisson(rates * hours / tracks))
        return threshold_of_rate(REPORTED * budget, tail) + rng.exponential(tail, len(track)), track

    def alarms(score: Floats, track: np.ndarray) -> Alarms:
        return Alarms(score, np.full(len(score), -np.inf), track, tracks, hours)

    (score, track), (other_score, other_track), is_shared = matches(), matches(), rng.random(tracks) < SHARED
    is_copied, is_kept = is_shared[track], ~is_shared[other_track]
    mixed = np.append(score[is_copied], other_score[is_kept]), np.append(track[is_copied], other_track[is_kept])
    return alarms(score, track), alarms(*mixed)


@functools.cache
def many_queries(tail: float) -> list[Chunks]:
    """Sample so many queries that a score on them can stand for the truth."""
    return queries([suite.CHUNKS_FOR_THE_TRUTH] * len(suite.CONDITIONS), tail, np.random.default_rng(0))[0]


def true_score(matcher: Matcher, per_hour: float, tail: float) -> float:
    """Return a matcher's true score at the threshold whose true rate is `per_hour`."""
    return suite_score(suite.answers(many_queries(tail), matcher, threshold_of_rate(per_hour, tail)))


def better_matcher(size: Size, tail: float) -> Matcher:
    """Return a matcher that finds more whole chunks than the plain one, and so leads by the size's gain."""
    budget, _ = BUDGET_AND_HOURS[size]
    goal = true_score(Matcher(), budget, tail) + suite.GAINS[size]
    return Matcher(optimize.brentq(lambda skill: true_score(Matcher(skill), budget, tail) - goal, 0, 1, xtol=1e-4))


def rate_coverage(size: Size, tracks: int, experiments: int) -> float:
    """Return how often the rate's interval holds the true rate at the threshold that the same negatives gave."""
    rng, (budget, _), covered = np.random.default_rng(1), BUDGET_AND_HOURS[size], []
    for _ in range(experiments):
        alarms, _ = negatives(size, 1, tracks, rng)  # the tail only scales the scores
        threshold = alarms.threshold_for(budget)
        truth = REPORTED * budget if threshold is None else RATE_AT_ZERO * math.exp(-threshold)
        rate = alarms.rate_at(threshold)
        covered.append(rate.low <= truth <= rate.high)
    return float(np.mean(covered))


def three_matchers(size: Size, tail: float, better: Matcher, rng: np.random.Generator) -> list[Answers]:
    """Tune and run the plain matcher, an equal one with other luck, and the better one with that other luck."""
    tuning, test = queries(suite.sizes(size, TUNING_FRACTION), tail, rng), queries(suite.sizes(size), tail, rng)
    return [
        Answers(
            test[side],
            matcher,
            tuned_threshold(*suite.tuning_curve(tuning[side], matcher)),
            [suite.tuning_curve([chunks], matcher) for chunks in test[side]],
        )
        for side, matcher in ((0, Matcher()), (1, Matcher()), (1, better))
    ]


def trial(size: Size, truth: float, matchers: list[Answers], alarms: tuple[Alarms, Alarms], seed: int) -> Figures:
    """Rank `three_matchers` at the budget, and return what each interval and test said."""
    (budget, _), gain = BUDGET_AND_HOURS[size], suite.GAINS[size]
    thresholds = [(side.threshold_for(budget), side.resampled_thresholds(budget, seed)) for side in alarms]
    plain, equal, better = (answers.counts(*thresholds[min(at, 1)]) for at, answers in enumerate(matchers))

    def verdicts(one: list[Counts], other: list[Counts]) -> Figures:
        low, high = score_interval(one, seed, resamples=suite.ROUNDS)
        is_different = compare_scores(one, other, seed, shuffles=suite.ROUNDS).p_value < SIGNIFICANT
        return {"score covered": low <= truth <= high, "half width": (high - low) / 2, "different": is_different}

    test = compare_scores(better, plain, seed, shuffles=suite.ROUNDS)
    figures = verdicts(plain, equal) | {
        "found": test.p_value < SIGNIFICANT and test.difference > 0,
        "gain covered": test.low <= gain <= test.high,
        "squared error of the gain": (test.difference - gain) ** 2,
        "squared error of the score": (suite_score(plain) - truth) ** 2,
    }
    if seed % SLOW_CHECKS_EVERY == 0:
        figures["failed"] = sum(suite.fails_the_gate(plain, equal)) / 2
        bare = verdicts(*([Counts(*counts.tables) for counts in side] for side in (plain, equal)))
        figures |= {f"{name} without effects": value for name, value in bare.items()}
    return figures


def simulate(size: Size, tail: float, experiments: int) -> dict[int, Figures]:
    """Return the mean of each figure of `trial`, for each number of tracks."""
    rng, better = np.random.default_rng(2), better_matcher(size, tail)
    truth = true_score(Matcher(), BUDGET_AND_HOURS[size][0], tail)
    samples: dict[int, dict[str, list[float]]] = {tracks: defaultdict(list) for tracks in TRACKS}
    for seed in range(experiments):
        matchers = three_matchers(size, tail, better, rng)
        for tracks in TRACKS:
            for name, value in trial(size, truth, matchers, negatives(size, tail, tracks, rng), seed).items():
                samples[tracks][name].append(value)
    return {tracks: {name: float(np.mean(values)) for name, values in samples[tracks].items()} for tracks in TRACKS}


class Cell(NamedTuple):
    """One size, case and number of tracks, with the figures that `simulate` gave for it."""

    size: Size
    case: str
    tracks: int
    figures: Figures

    def __str__(self) -> str:
        return f"{self.size}, {self.case}, {self.tracks}"

    def percentages(self, *names: str) -> list[float]:
        """Return the named figures as percentages."""
        return [100 * self.figures[name] for name in names]


def rate_faults(times: int) -> Iterator[str]:
    """Print the coverage of the false-alarm rate, and name each miss."""
    table("size, budget, tracks", "coverage of the false-alarm rate, %")
    for size, (budget, hours) in BUDGET_AND_HOURS.items():
        for tracks in TRACKS:
            name = f"{size}, {budget:g}/h on {hours:g} h, {tracks}"
            coverage = rate_coverage(size, tracks, times * EXPERIMENTS_ON_RATES)
            row(name, 100 * coverage)
            if coverage < suite.LEAST_COVERAGE:
                yield f"coverage of the rate at {name}"


def score_faults(cells: list[Cell]) -> Iterator[str]:
    """Print the coverage and width of the score's interval, and name each miss."""
    table("size, case, tracks", "coverage of the score, %", "half its width, points", "ideal half width")
    for cell in cells:
        ideal = CRITICAL_Z * math.sqrt(cell.figures["squared error of the score"])
        is_excused = cell.case == "hard" and cell.tracks == min(TRACKS) and ideal > suite.MOST_HALF_WIDTH
        name = f"{cell} (width not checked: too few tracks)" if is_excused else cell
        row(name, *cell.percentages("score covered", "half width"), 100 * ideal)
        if cell.figures["score covered"] < suite.LEAST_COVERAGE:
            yield f"coverage of the score at {cell}"
        if cell.figures["half width"] > suite.MOST_HALF_WIDTH and not is_excused:
            yield f"width of the score's interval at {cell}"


def gain_faults(cells: list[Cell]) -> Iterator[str]:
    """Print the power and the coverage of a difference, and name each miss."""
    table("size, case, tracks", "gain, points", "found, %", "by an ideal test, %", "coverage of the difference, %")
    for cell in cells:
        gain = suite.GAINS[cell.size]
        ideal = float(special.ndtr(gain / math.sqrt(cell.figures["squared error of the gain"]) - CRITICAL_Z))
        reason = TOO_LITTLE_FOR_POWER.get((cell.size, cell.case, cell.tracks)) if ideal < suite.LEAST_POWER else None
        found, covered = cell.percentages("found", "gain covered")
        row(f"{cell} (power not checked: {reason})" if reason else cell, 100 * gain, found, 100 * ideal, covered)
        if cell.figures["found"] < suite.LEAST_POWER and not reason:
            yield f"power at {cell}"
        if cell.figures["gain covered"] < suite.LEAST_COVERAGE_OF_DIFFERENCES:
            yield f"coverage of the difference at {cell}"


def verdict_faults(cells: list[Cell]) -> Iterator[str]:
    """Print the false verdicts between equal matchers, and name each miss."""
    table("size, case, tracks", "equal matchers called different, %", "failed by --fail-if-worse, %")
    for cell in cells:
        row(cell, *cell.percentages("different", "failed"))
        if cell.figures["different"] > suite.MOST_FALSE_VERDICTS or cell.figures["failed"] > suite.MOST_FALSE_FAILURES:
            yield f"equal matchers at {cell}"


def control_faults(cells: list[Cell]) -> Iterator[str]:
    """Print the figures without threshold effects, and name each hard case that wrongly stays within a bound."""
    table("without threshold effects (must miss)", "coverage of the score, %", "equal matchers called different, %")
    for cell in cells:
        if cell.case == "hard":
            covered, different = cell.percentages("score covered without effects", "different without effects")
            row(cell, covered, different)
            if covered >= 100 * suite.LEAST_COVERAGE or different <= 100 * suite.MOST_FALSE_VERDICTS:
                yield f"the control without threshold effects at {cell}"


def faults(times: int) -> Iterator[str]:
    """Run `times` the usual numbers of experiments, print the tables, and name each miss."""
    yield from rate_faults(times)
    cells = [
        Cell(size, case, tracks, figures)
        for size in BUDGET_AND_HOURS
        for case, tail in TAILS.items()
        for tracks, figures in simulate(size, tail, times * EXPERIMENTS[size]).items()
    ]
    for check in (score_faults, gain_faults, verdict_faults, control_faults):
        yield from check(cells)


if __name__ == "__main__":
    missed = list(faults(int(sys.argv[1]) if len(sys.argv) > 1 else 1))
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)
