"""The suite's score: its interval, its paired test, and the threshold that is tuned for it."""

import numpy as np
import pytest
from pytest import approx

from afbench.scoring.suite_score import Counts, compare_scores, score_interval
from afbench.scoring.tuning import tuned_threshold


def right_in(right, draws):
    """Each other draw is taken for something else, so that F1 is the share of right draws."""
    table = np.array([[1, 0, 0]] * right + [[0, 1, 1]] * (draws - right), dtype=float)
    return Counts(table, table)


@pytest.mark.parametrize(
    ("right", "draws", "bounds"), [(4, 6, (0.223, 0.957)), (20, 20, (0.832, 1)), (0, 1, (0, 0.975))]
)
def test_one_condition_gets_clopper_and_pearsons_interval(right, draws, bounds):
    assert score_interval([right_in(right, draws)]) == approx(bounds, abs=0.015)


def test_p_is_that_of_the_sign_test_over_all_conditions():
    # They differ on three draws of each condition, all one way: 2 of the 64 swaps are as lopsided.
    test = compare_scores([right_in(10, 10)] * 2, [right_in(7, 10)] * 2)
    assert (test.difference, test.p_value) == approx((0.3, 2 / 64), abs=0.005) and test.low > 0
    test = compare_scores([right_in(10, 10)] * 2, [right_in(7, 10), right_in(8, 10)])
    assert test.p_value == approx(2 / 32, abs=0.007) and test.low <= 0


def test_perfect_twins_might_differ_on_three_unseen_draws():
    assert compare_scores([right_in(20, 20)], [right_in(20, 20)]) == approx((0, -3 / 23, 3 / 23, 1))
    empty = Counts(np.zeros((5, 3)), np.zeros((5, 3)))
    assert compare_scores([empty], [empty]) == (0, -1, 1, 1)


def test_the_interval_excludes_zero_exactly_when_the_test_does():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(100):
        one, other = ([Counts(*rng.integers([lead, 0, 0], 3, size=(2, 9, 3)))] for lead in rng.integers(2, size=2))
        test = compare_scores(one, other, shuffles=199)
        assert (test.low > 0 or test.high < 0) == (test.p_value < 0.05)
        verdicts.add(test.p_value < 0.05)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("goal", "threshold"),
    [
        ([0.9, 0.8, 0.7], None),
        ([0.5, 0.6, 0.9, 0.9, 0.4], 3),  # between the scores 2 and 4
        ([0.5, 0.801, 0.79, 0.8, 0.79, 0.8, 0.5], 3.5),  # the middle of three like peaks
        ([0.5, 0.9, 0.6, 0.7, 0.6, 0.89, 0.5], 1.5),  # never a low peak between two high ones
    ],
)
def test_a_threshold_is_at_the_centre_of_the_high_peaks(goal, threshold):
    assert tuned_threshold(np.arange(1.0, len(goal) + 1), np.array(goal)) == threshold
