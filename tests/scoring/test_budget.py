"""False alarms at every threshold, the threshold for a budget, and how its uncertainty reaches intervals and tests."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from afbench.common.errors import UsageError
from afbench.scoring.alarms import LONGEST_PAUSE
from afbench.scoring.budget import (
    Alarms,
    hours_to_verify,
    joining_scores,
    micro_average_precision,
    parse_budget,
    stricter,
)
from afbench.scoring.changes import condition_changes, mean_f1_change
from afbench.scoring.suite_score import Counts, compare_scores, score_interval

TRACKS, HOURS = 3, 2.0
SCORES = {
    "whole": [1, 2, 3, 4, 5],
    "negative": [-7.5, -2, -0.25, 0, 0.5],
    "tiny": [-1e-300, 0, 5e-324, 1e-300, 3e-300, 1e-20],
    "huge": [-1e300, 1e15, 1e15 + 1, 1e300, 2e300],
    "neighbouring floats": [1, 1 + 2**-52, 1 + 2**-51, 0.3, 0.1 + 0.2],
}
each_kind_of_score = pytest.mark.parametrize("scores", SCORES.values(), ids=SCORES)


def random_matches(scores, seed):
    """Return rows of pair, begin, end and score. Times are half seconds, so that many tie or just touch."""
    rng = np.random.default_rng(seed)
    begins = rng.integers(30, size=rng.integers(1, 25)) / 2
    return [
        (int(rng.integers(5)), begin, begin + rng.integers(1, 8) / 2, float(rng.choice(scores))) for begin in begins
    ]


def alarms_of(matches):
    pair, begin, end, score = map(np.array, zip(*matches, strict=True))
    return Alarms(score, joining_scores(pair, begin, end, score), pair % TRACKS, TRACKS, HOURS)


def separate_alarms(scores, track=None, hours=1.0):
    """Return matches that never join. Each is from another track, unless `track` is given."""
    track = np.arange(len(scores)) if track is None else np.array(track)
    return Alarms(np.array(scores, float), np.full(len(scores), -np.inf), track, track.max(initial=0) + 1, hours)


def episodes_by_track(matches, threshold):
    """Drop the matches under the threshold, and count each track's episodes by walking through the rest."""
    counts, reach = [0] * TRACKS, {}
    for pair, begin, end, score in sorted(matches):
        if threshold is None or score >= threshold:
            counts[pair % TRACKS] += begin > reach.get(pair, -math.inf) + LONGEST_PAUSE
            reach[pair] = max(reach.get(pair, end), end)
    return counts


@each_kind_of_score
def test_alarms_are_the_episodes_at_every_threshold(scores):
    for seed in range(30):
        matches = random_matches(scores, seed)
        alarms = alarms_of(matches)
        for threshold in (None, *scores, *np.nextafter(scores, np.inf)):
            expected = episodes_by_track(matches, threshold)
            assert np.bincount(alarms.track[alarms.counted_at(threshold)], minlength=TRACKS).tolist() == expected
            rate = alarms.rate_at(threshold)
            assert (rate.alarms, rate.per_hour) == (sum(expected), sum(expected) / HOURS)
            assert rate.low <= rate.per_hour < rate.high


@each_kind_of_score
@pytest.mark.parametrize("weights", [None, np.array([0.5, 0, 2])])
def test_the_threshold_is_the_lowest_from_which_on_the_budget_holds(scores, weights):
    for seed in range(30):
        matches = random_matches(scores, seed)
        alarms, present = alarms_of(matches), sorted({match[-1] for match in matches})
        counts = [
            np.dot(episodes_by_track(matches, at), [1] * TRACKS if weights is None else weights) for at in present
        ]
        for allowed in (0, 0.5, 1, 2, 3.5, 6, 100):
            threshold = alarms.threshold_for(allowed / HOURS, weights)
            kept = [score for score in present if threshold is None or score >= threshold]
            assert kept == [score for at, score in enumerate(present) if max(counts[at:]) <= allowed]
            assert (threshold is None) == (kept == present)


def test_a_higher_threshold_can_split_one_alarm_in_two():
    # 0[--9--)4     8[--9--)12
    #       4[--1--)8
    alarms = alarms_of([(0, 0, 4, 9.0), (0, 4, 8, 1.0), (0, 8, 12, 9.0)])
    assert [alarms.rate_at(threshold).alarms for threshold in (None, 1, 2, 9, 10)] == [1, 1, 2, 2, 0]
    assert alarms.threshold_for(1 / HOURS) > 9


def test_without_times_each_pair_is_one_alarm():
    alarms = alarms_of([(0, 0, 0, 1.0), (0, 0, 0, 3.0), (0, 0, 0, 3.0), (1, 0, 0, 2.0)])
    assert [alarms.rate_at(threshold).alarms for threshold in (None, 2, 3, 4)] == [2, 2, 1, 0]


def test_the_threshold_is_a_short_decimal_just_above_the_strongest_dropped_alarm():
    alarms = separate_alarms([4, 5, 5, 8])
    assert [alarms.threshold_for(budget) for budget in (0.5, 1, 2, 3, 4)] == [8.001, 5.001, 5.001, 4.001, None]


def test_rounding_does_not_cost_the_last_alarm_of_the_budget():
    assert 0.29 * 100 < 29 and separate_alarms(range(29), hours=100).threshold_for(0.29) is None


def test_a_matcher_with_no_matches_needs_no_threshold():
    alarms = separate_alarms([], hours=2)
    assert alarms.threshold_for(1) is None and alarms.thresholds_of_a_curve() == [None]
    assert np.isneginf(alarms.resampled_thresholds(1)).all()
    assert alarms.rate_at(None) == approx((0, 0, 0, 3.689 / 2), abs=0.001)


def test_alarms_from_separate_tracks_get_the_exact_poisson_interval():
    assert separate_alarms(range(10), hours=2).rate_at(None) == approx((10, 5, 4.795 / 2, 18.39 / 2), abs=0.001)


def test_alarms_from_one_track_are_as_uncertain_as_a_single_alarm():
    assert separate_alarms(range(10), track=[0] * 10).rate_at(None) == approx((10, 10, 0.253, 55.716), abs=0.001)


def test_the_upper_bound_allows_for_another_track_like_the_worst():
    # Tracks with 4, 1 and 1 alarms and an unseen 4 give the gamma distribution with mean 10 and variance 34.
    rate = separate_alarms(range(6), track=[0, 0, 0, 0, 1, 2]).rate_at(None)
    assert rate.high == approx(stats.gamma.ppf(0.975, 100 / 34, scale=3.4))


def test_a_curve_runs_from_no_alarm_to_all():
    alarms = separate_alarms(range(500))
    counts = [alarms.rate_at(threshold).alarms for threshold in alarms.thresholds_of_a_curve()]
    assert counts == sorted(set(counts)) and counts[:3] == [0, 1, 2] and counts[-1] == 500 and len(counts) < 40


def test_matchers_that_stumble_over_the_same_tracks_vary_together():
    one, other = separate_alarms(range(40)), separate_alarms(range(100, 140))
    assert len(set(one.resampled_thresholds(8, seed=1))) > 5
    assert other.resampled_thresholds(8, seed=1) == approx(one.resampled_thresholds(8, seed=1) + 100)
    assert other.resampled_thresholds(8, seed=2) != approx(one.resampled_thresholds(8, seed=1) + 100)


def test_thresholds_vary_more_if_alarms_cluster_by_track():
    spread, clustered = (separate_alarms(range(400), np.arange(400) % tracks) for tracks in (400, 5))
    widths = [np.ptp(np.quantile(alarms.resampled_thresholds(50), [0.25, 0.75])) for alarms in (spread, clustered)]
    assert widths[1] > 2 * widths[0]


def test_thresholds_from_few_tracks_reach_further_than_a_plain_bootstrap():
    alarms, rng = separate_alarms(range(400), np.arange(400) % 10), np.random.default_rng(0)
    plain = [alarms.threshold_for(50, rng.standard_exponential(10)) for _ in range(200)]
    assert np.quantile(alarms.resampled_thresholds(50), 0.975) > np.quantile(plain, 0.975) + 5


def test_the_stricter_threshold_is_the_higher_and_none_keeps_everything():
    assert [stricter(*pair) for pair in [(1, 2), (0, -1), (None, -3), (0, None), (None, None)]] == [2, 0, -3, 0, None]


@pytest.mark.parametrize(
    ("scores", "is_right", "right_pairs", "expected"),
    [
        ([3, 2, 1], [1, 1, 0], 2, 1),
        ([3, 2, 1], [1, 0, 1], 2, (1 + 2 / 3) / 2),
        ([-3, -1, -2], [1, 1, 0], 4, (1 + 2 / 3) / 4),  # two right pairs were never claimed
        ([5, 5], [1, 0], 1, 1 / 2),  # tied scores enter together, in either order
        ([5, 5], [0, 1], 1, 1 / 2),
        ([9, 5, 5, 5], [1, 1, 1, 0], 3, (1 + 2 * 3 / 4) / 3),
        ([1], [0], 0, 0),
        ([], [], 3, 0),
    ],
)
def test_micro_average_precision(scores, is_right, right_pairs, expected):
    assert micro_average_precision(np.array(scores, float), np.array(is_right, bool), right_pairs) == approx(expected)


@pytest.mark.parametrize(
    ("budget", "per_hour"),
    [("2/h", 2), ("1/day", 1 / 24), (" .5 / MIN ", 30), ("1e-3/s", 3.6), ("84/week", 0.5), (3, 3), (0.25, 0.25)],
)
def test_a_budget_is_read_as_false_alarms_an_hour(budget, per_hour):
    assert parse_budget(budget) == approx(per_hour)


@pytest.mark.parametrize("budget", ["", "2", "0/h", "-1/h", "1/fortnight", "1/h!", 0, -1, math.nan, math.inf, True])
def test_a_budget_that_is_no_positive_rate_is_refused(budget):
    with pytest.raises(UsageError, match="2/h or 1/day"):
        parse_budget(budget)


@pytest.mark.parametrize(("budget", "hours"), [(1, 3.689), (1 / 24, 88.53)])
def test_hours_to_show_bring_the_upper_bound_of_no_alarms_down_to_the_budget(budget, hours):
    assert hours_to_verify(budget) == approx(hours, rel=1e-3)
    assert separate_alarms([], hours=hours_to_verify(budget)).rate_at(None).high == approx(budget)


def right_in(right, effects=(0,)):
    """Return 400 draws. Each that is not right is taken for something else, so F1 is the fraction of right ones."""
    table = np.array([[1, 0, 0]] * right + [[0, 1, 1]] * (400 - right), dtype=float)
    return Counts(table, table, np.array(effects, float))


EFFECTS = np.random.default_rng(0).normal(0, 0.05, 200)


def test_threshold_effects_widen_the_interval_of_a_score_as_an_independent_error():
    plain, wide = (np.ptp(score_interval([right_in(200, effects)])) for effects in ([0], EFFECTS))
    assert wide == approx(math.hypot(plain, 2 * 1.96 * EFFECTS.std()), rel=0.1)


def test_effects_that_only_lower_the_score_move_the_interval_down():
    low, high = score_interval([right_in(200)])
    lower, not_higher = score_interval([right_in(200, [0, -0.2])])
    assert lower < low - 0.15 and not_higher <= high


def test_effects_are_averaged_over_conditions_within_each_resample():
    plain = score_interval([right_in(200)] * 2)
    assert score_interval([right_in(200, EFFECTS), right_in(200, -EFFECTS)]) == approx(plain)
    assert score_interval([right_in(200, [0.02]), right_in(200)]) == approx(np.add(plain, 0.01))


@pytest.mark.parametrize("effects", [(EFFECTS, [0]), ([0], EFFECTS), (EFFECTS, EFFECTS[::-1])])
def test_threshold_effects_raise_p_and_widen_the_interval_of_a_difference(effects):
    plain = compare_scores([right_in(220)], [right_in(200)])
    test = compare_scores([right_in(220, effects[0])], [right_in(200, effects[1])])
    assert test.difference == plain.difference and plain.p_value < 0.001 and test.p_value > 0.2
    assert test.low < 0 < plain.low and test.high > plain.high


def test_one_sided_effects_count_against_a_gain_and_a_loss_alike():
    better, worse = [right_in(220, abs(EFFECTS))], [right_in(200)]
    forward, backward = compare_scores(better, worse), compare_scores(worse, better)
    assert backward == approx((-forward.difference, -forward.high, -forward.low, forward.p_value))
    assert (forward.low + forward.high) / 2 == approx(forward.difference, abs=0.01)


@pytest.mark.parametrize("right", [200, 220])
def test_the_same_effects_on_both_sides_cancel(right):
    plain = compare_scores([right_in(right)], [right_in(200)])
    assert compare_scores([right_in(right, EFFECTS)], [right_in(200, EFFECTS)]) == plain
    assert (plain.p_value == 1) == (right == 200)


@pytest.mark.parametrize(("effects", "is_worse"), [([0], True), (EFFECTS, False)])
def test_a_loss_that_the_luck_of_the_threshold_explains_is_no_regression(effects, is_worse):
    now, earlier = [right_in(200, effects)], [right_in(220)]
    assert mean_f1_change(now, earlier).is_worse == condition_changes(now, earlier)[0].is_worse == is_worse
