#!/usr/bin/env python3
"""Check by simulation the confidence intervals and paired tests of mean F1 at a false-alarm budget.

A false-alarm budget is the allowed number of matches per hour of negative queries, whose audio is not in the catalogue.
Each matcher's threshold is estimated from its matches on those queries, which adds uncertainty to its mean F1. The
"threshold effects" are afbench's estimate of that uncertainty. The script prints Markdown tables, and exits with an
error if a figure is out of bounds.

The queries, the correct matches and the bounds are the same as in `simulate_suite.py`, except that each length of a
clip uses a different excerpt. Wrong matches occur by chance, in both the scored queries and the negatives. There are 12
per hour at a threshold of 0. Their rate falls by a factor of e each time the threshold rises by `tail`, which is
measured in standard deviations of the correct matches' scores. Two cases are simulated:

- In the `usual` case, the tail is short, as it is for the baseline matcher on real music. Raising the threshold from 12
  false alarms per hour to none in six hours costs 3.5 points of mean F1.
- In the `hard` case, the budget's threshold falls among the scores of many correct matches, and the same change costs
  26 points.

Each track of the negatives has its own false-alarm rate, sampled from a gamma distribution. Among ten tracks, the worst
typically causes over a third of the false alarms. Two matchers get the same random values on half of the tracks and
half of the queries.

The true mean F1 is defined at the threshold whose true false-alarm rate equals the budget. The power of
`--fail-if-worse` is not measured, because it detects a loss at least as often as the paired test detects an equal gain.

The tables also show an ideal test and an ideal interval, which know the true standard deviation of their estimates.
Where even these miss a bound, there is too little data for any method, so the figure is printed but not checked.

An optional integer argument multiplies the number of experiments. With the default number, percentages may be off by a
few points.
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
# This is the number of false alarms per hour at a threshold of 0.
RATE_AT_ZERO = 12
# This is the shape parameter of the gamma distribution of the tracks' false-alarm rates.
TRACK_SHAPE = 0.5
# Before any threshold is applied, a matcher's rate of chance matches is this multiple of the budget.
REPORTED = 30
# Conditions that count files have no chunk lengths, so their clips are assumed to last this many seconds.
SECONDS_OF_A_CLIP = 5
SHARED = suite.LEAST_SHARED
EXPERIMENTS: dict[Size, int] = {"small": 200, "standard": 120}
EXPERIMENTS_ON_RATES = 2000
# Two slow checks run only once in this many experiments: --fail-if-worse, and the tests without threshold effects.
SLOW_CHECKS_EVERY = 4
CRITICAL_Z = float(special.ndtri(1 - TAIL))
# In these combinations of size, case and number of tracks, even an ideal test is expected to lack power, for the stated
# reason. Power is still checked if the ideal test turns out to have enough.
TOO_LITTLE_FOR_POWER = {
    **{(size, "hard", tracks): "too few false alarms" for size in BUDGET_AND_HOURS for tracks in TRACKS},
    ("standard", "usual", min(TRACKS)): "too few tracks",
}
Figures = dict[str, float]


class TunedMatcher(NamedTuple):
    """A matcher with its results on the test queries, its tuned threshold, and each condition's F1 curve."""

    conditions: list[Chunks]
    matcher: Matcher
    tuned: float | None
    curves: list[tuple[Floats, Floats]]

    def counts(self, for_budget: float | None, resampled: Floats) -> list[Counts]:
        """Count the results at the stricter of the tuned threshold and the budget's threshold.

        The counts include the threshold effects, which are the changes in F1 at each of the `resampled` thresholds.
        """
        threshold = stricter(self.tuned, for_budget)
        lowest = -np.inf if self.tuned is None else self.tuned
        chosen = -np.inf if threshold is None else threshold
        thresholds = np.append(np.maximum(resampled, lowest), chosen)
        counts = []
        for chunks, (scores, curve) in zip(self.conditions, self.curves, strict=True):
            f1 = np.append(curve, 0)[np.searchsorted(scores, thresholds)]
            counts.append(chunks.counts(self.matcher, chosen)._replace(threshold_effects=f1[:-1] - f1[-1]))
        return counts


def threshold_of_rate(per_hour: float, tail: float) -> float:
    """Return the threshold whose true rate of false alarms is `per_hour`."""
    return tail * math.log(RATE_AT_ZERO / per_hour)


def with_chance_matches(chunks: Chunks, tail: float) -> Chunks:
    """Replace each chunk's wrong match score with the score of its strongest chance match.

    The normally distributed score is mapped to the same quantile of the new distribution, which preserves the
    correlation between two matchers.
    """
    hours = (chunks.size if chunks.is_timed else SECONDS_OF_A_CLIP) / 3600
    expected_above = -special.log_ndtr(chunks.wrong_score - suite.WRONG_SCORE)
    return chunks._replace(wrong_score=tail * np.log(RATE_AT_ZERO * hours / expected_above))


def sample_queries(chunk_counts: list[int], tail: float, rng: np.random.Generator) -> tuple[list[Chunks], list[Chunks]]:
    """Sample the queries of every condition, and return one list of conditions for each of two matchers."""
    first: list[Chunks] = []
    second: list[Chunks] = []
    for condition_index, (chunks, rule) in enumerate(zip(chunk_counts, suite.RULES, strict=True)):
        lengths = len(rule.sweep.values) if rule.sweep else 1
        pair = suite.sample_condition(condition_index, chunks * lengths, SHARED, rng)
        for matcher_conditions, condition in zip((first, second), pair, strict=True):
            # Sampling `lengths` times as many excerpts, and keeping one length of each, makes the lengths independent.
            arrays = {name: getattr(condition, name)[::lengths] for name in Chunks._fields if name != "is_timed"}
            matcher_conditions.append(with_chance_matches(condition._replace(**arrays), tail))
    return first, second


def negatives(size: Size, tail: float, tracks: int, rng: np.random.Generator) -> tuple[Alarms, Alarms]:
    """Sample two matchers' chance matches on the same negative queries."""
    budget, hours = BUDGET_AND_HOURS[size]

    def matches() -> tuple[Floats, np.ndarray]:
        rates = REPORTED * budget * rng.gamma(TRACK_SHAPE, 1 / TRACK_SHAPE, tracks)
        track = np.repeat(np.arange(tracks), rng.poisson(rates * hours / tracks))
        return threshold_of_rate(REPORTED * budget, tail) + rng.exponential(tail, len(track)), track

    def alarms(score: Floats, track: np.ndarray) -> Alarms:
        return Alarms(score, np.full(len(score), -np.inf), track, tracks, hours)

    first_scores, first_tracks = matches()
    independent_scores, independent_tracks = matches()
    # The second matcher copies the first one's matches on the shared tracks, and has independent matches on the rest.
    is_shared = rng.random(tracks) < SHARED
    is_copied = is_shared[first_tracks]
    is_independent = ~is_shared[independent_tracks]
    second_scores = np.append(first_scores[is_copied], independent_scores[is_independent])
    second_tracks = np.append(first_tracks[is_copied], independent_tracks[is_independent])
    return alarms(first_scores, first_tracks), alarms(second_scores, second_tracks)


@functools.cache
def many_queries(tail: float) -> list[Chunks]:
    """Sample so many queries that a mean F1 measured on them can be treated as the true value."""
    return sample_queries([suite.CHUNKS_FOR_THE_TRUTH] * len(suite.CONDITIONS), tail, np.random.default_rng(0))[0]


def true_mean_f1(matcher: Matcher, per_hour: float, tail: float) -> float:
    """Return a matcher's true mean F1 at the threshold whose true false-alarm rate is `per_hour`."""
    return suite_score(suite.count_conditions(many_queries(tail), matcher, threshold_of_rate(per_hour, tail)))


def better_matcher(size: Size, tail: float) -> Matcher:
    """Build a matcher that finds more whole chunks than the default one, and leads by the gain for this size."""
    budget, _ = BUDGET_AND_HOURS[size]
    goal = true_mean_f1(Matcher(), budget, tail) + suite.GAINS[size]
    return Matcher(optimize.brentq(lambda skill: true_mean_f1(Matcher(skill), budget, tail) - goal, 0, 1, xtol=1e-4))


def rate_coverage(size: Size, tracks: int, experiments: int) -> float:
    """Estimate how often the confidence interval of the false-alarm rate contains the true rate.

    The threshold and the interval are both computed from the same negative queries.
    """
    rng = np.random.default_rng(1)
    budget, _ = BUDGET_AND_HOURS[size]
    covered = []
    for _ in range(experiments):
        # The tail only scales the match scores, so its value does not matter here.
        alarms, _ = negatives(size, 1, tracks, rng)
        threshold = alarms.threshold_for(budget)
        truth = REPORTED * budget if threshold is None else RATE_AT_ZERO * math.exp(-threshold)
        rate = alarms.rate_at(threshold)
        covered.append(rate.low <= truth <= rate.high)
    return float(np.mean(covered))


def three_matchers(size: Size, tail: float, better: Matcher, rng: np.random.Generator) -> list[TunedMatcher]:
    """Tune and run three matchers: the default one, an equally good one, and the `better` one.

    The last two have the same random values, which are only partly shared with the first.
    """
    tuning = sample_queries(suite.chunk_counts(size, TUNING_FRACTION), tail, rng)
    test = sample_queries(suite.chunk_counts(size), tail, rng)
    return [
        TunedMatcher(
            test[side],
            matcher,
            tuned_threshold(*suite.tuning_curve(tuning[side], matcher)),
            [suite.tuning_curve([chunks], matcher) for chunks in test[side]],
        )
        for side, matcher in ((0, Matcher()), (1, Matcher()), (1, better))
    ]


def trial(size: Size, truth: float, matchers: list[TunedMatcher], alarms: tuple[Alarms, Alarms], seed: int) -> Figures:
    """Compare the results of `three_matchers` at the budget, and return the outcome of each interval and test."""
    budget, _ = BUDGET_AND_HOURS[size]
    gain = suite.GAINS[size]
    thresholds = [
        (matcher_alarms.threshold_for(budget), matcher_alarms.resampled_thresholds(budget, seed))
        for matcher_alarms in alarms
    ]
    plain = matchers[0].counts(*thresholds[0])
    equal = matchers[1].counts(*thresholds[1])
    better = matchers[2].counts(*thresholds[1])

    def verdicts(first: list[Counts], second: list[Counts]) -> Figures:
        low, high = score_interval(first, seed, resamples=suite.ROUNDS)
        is_different = compare_scores(first, second, seed, shuffles=suite.ROUNDS).p_value < SIGNIFICANT
        return {"score covered": low <= truth <= high, "half width": (high - low) / 2, "different": is_different}

    test = compare_scores(better, plain, seed, shuffles=suite.ROUNDS)
    figures = verdicts(plain, equal) | {
        "found": test.p_value < SIGNIFICANT and test.difference > 0,
        "gain covered": test.low <= gain <= test.high,
        "squared error of the gain": (test.difference - gain) ** 2,
        "squared error of the score": (suite_score(plain) - truth) ** 2,
    }
    if seed % SLOW_CHECKS_EVERY == 0:
        figures["failed"] = sum(suite.regression_verdicts(plain, equal)) / 2
        plain_without_effects = [Counts(*counts.tables) for counts in plain]
        equal_without_effects = [Counts(*counts.tables) for counts in equal]
        control = verdicts(plain_without_effects, equal_without_effects)
        figures |= {f"{name} without effects": value for name, value in control.items()}
    return figures


def simulate(size: Size, tail: float, experiments: int) -> dict[int, Figures]:
    """Run the experiments, and return the mean of each figure from `trial` for each number of negative tracks."""
    rng = np.random.default_rng(2)
    better = better_matcher(size, tail)
    truth = true_mean_f1(Matcher(), BUDGET_AND_HOURS[size][0], tail)
    samples: dict[int, dict[str, list[float]]] = {tracks: defaultdict(list) for tracks in TRACKS}
    for seed in range(experiments):
        matchers = three_matchers(size, tail, better, rng)
        for tracks in TRACKS:
            for name, value in trial(size, truth, matchers, negatives(size, tail, tracks, rng), seed).items():
                samples[tracks][name].append(value)
    return {tracks: {name: float(np.mean(values)) for name, values in samples[tracks].items()} for tracks in TRACKS}


class Cell(NamedTuple):
    """The simulated figures for one combination of suite size, case and number of negative tracks."""

    size: Size
    case: str
    tracks: int
    figures: Figures

    def __str__(self) -> str:
        return f"{self.size}, {self.case}, {self.tracks}"

    def percentages(self, *names: str) -> list[float]:
        """Return the named figures as percentages."""
        return [100 * self.figures[name] for name in names]


def check_rates(multiplier: int) -> Iterator[str]:
    """Print the coverage of the false-alarm rate's interval, and yield a description of each failed check."""
    table("size, budget, tracks", "coverage of the false-alarm rate, %")
    for size, (budget, hours) in BUDGET_AND_HOURS.items():
        for tracks in TRACKS:
            name = f"{size}, {budget:g}/h on {hours:g} h, {tracks}"
            coverage = rate_coverage(size, tracks, multiplier * EXPERIMENTS_ON_RATES)
            row(name, 100 * coverage)
            if coverage < suite.LEAST_COVERAGE:
                yield f"coverage of the rate at {name}"


def check_mean_f1(cells: list[Cell]) -> Iterator[str]:
    """Print the coverage and width of the interval of mean F1, and yield a description of each failed check."""
    table("size, case, tracks", "coverage of the score, %", "half its width, points", "ideal half width")
    for cell in cells:
        ideal = CRITICAL_Z * math.sqrt(cell.figures["squared error of the score"])
        is_excused = cell.case == "hard" and cell.tracks == min(TRACKS) and ideal > suite.MOST_HALF_WIDTH
        name = f"{cell} (width not checked: too few tracks)" if is_excused else cell
        row(name, *cell.percentages("score covered", "half width"), 100 * ideal)
        if cell.figures["score covered"] < suite.LEAST_COVERAGE:
            yield f"coverage of mean F1 at {cell}"
        if cell.figures["half width"] > suite.MOST_HALF_WIDTH and not is_excused:
            yield f"width of the interval of mean F1 at {cell}"


def check_gains(cells: list[Cell]) -> Iterator[str]:
    """Print the paired test's power and its interval's coverage, and yield a description of each failed check."""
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


def check_equal_matchers(cells: list[Cell]) -> Iterator[str]:
    """Print how often equal matchers are reported as different, and yield a description of each failed check."""
    table("size, case, tracks", "equal matchers called different, %", "failed by --fail-if-worse, %")
    for cell in cells:
        row(cell, *cell.percentages("different", "failed"))
        if cell.figures["different"] > suite.MOST_FALSE_VERDICTS or cell.figures["failed"] > suite.MOST_FALSE_FAILURES:
            yield f"equal matchers at {cell}"


def check_control(cells: list[Cell]) -> Iterator[str]:
    """Print the figures that result if threshold effects are ignored, and yield a description of each failed check.

    This is a control experiment. The hard cases must be out of bounds here, or the simulation could not show that the
    threshold effects are needed.
    """
    table("without threshold effects (must miss)", "coverage of the score, %", "equal matchers called different, %")
    for cell in cells:
        if cell.case == "hard":
            covered, different = cell.percentages("score covered without effects", "different without effects")
            row(cell, covered, different)
            if covered >= 100 * suite.LEAST_COVERAGE or different <= 100 * suite.MOST_FALSE_VERDICTS:
                yield f"the control without threshold effects at {cell}"


def run_checks(multiplier: int) -> Iterator[str]:
    """Run `multiplier` times the default number of experiments, print the tables, and yield each failed check."""
    yield from check_rates(multiplier)
    cells = [
        Cell(size, case, tracks, figures)
        for size in BUDGET_AND_HOURS
        for case, tail in TAILS.items()
        for tracks, figures in simulate(size, tail, multiplier * EXPERIMENTS[size]).items()
    ]
    for check in (check_mean_f1, check_gains, check_equal_matchers, check_control):
        yield from check(cells)


if __name__ == "__main__":
    failures = list(run_checks(int(sys.argv[1]) if len(sys.argv) > 1 else 1))
    sys.exit(f"Out of bounds: {'; '.join(failures)}" if failures else 0)
