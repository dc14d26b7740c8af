"""Where losses gather, by simulation: 300 queries, 40 tags of 10% each, and a fifth of the queries change by luck."""

import numpy as np
import pytest

from afbench.scoring.changes import condition_changes, tags_with_regressions
from afbench.scoring.suite_score import Counts


def experiment(seed, *, lost=0.0, variants=1):
    """`lost` is the share of the queries with `tag0` that break. The `variants` of a draw have the same luck."""
    rng, draws = np.random.default_rng(seed), np.repeat(np.arange(300 // variants), variants)
    has = (rng.random((300, 40)) < 0.1)[draws]
    changes = rng.choice([-1.0, 0, 1], 300, p=[0.1, 0.8, 0.1])[draws]
    changes[has[:, 0] & (rng.random(300) < lost)] = -1
    tags = [[f"tag{at}" for at in np.flatnonzero(own)] for own in has]
    losses = tags_with_regressions(1.0 * (changes >= 0), 1.0 * (changes <= 0), draws, tags, shuffles=399)
    return [loss["tag"] for loss in losses if loss["is_beyond_chance"]]


@pytest.mark.slow
def test_luck_is_seldom_marked():
    for variants in (1, 5):
        assert np.mean([bool(experiment(seed, variants=variants)) for seed in range(300)]) <= 0.06


def test_a_cause_is_marked_and_named_first():
    assert np.mean([experiment(seed, lost=0.7)[:1] == ["tag0"] for seed in range(100)]) >= 0.9


def test_an_even_loss_gathers_nowhere():
    tags = [["all", f"tag{at % 3}"] for at in range(90)]
    assert tags_with_regressions(np.full(90, 0.5), np.ones(90), np.arange(90), tags) == []
    earlier = np.tile([1, 0.1, 0], 30)  # each loses half, and the first tag only had more to lose
    assert tags_with_regressions(earlier / 2, earlier, np.arange(90), tags) == []


def test_conditions_are_corrected_for_their_number():
    # Seven draws lost, and none won: p is 2 / 2^7 = 0.016 alone, and 0.0625 as the least of four.
    found, missed = (Counts(*[np.tile(row, (7, 1))] * 2) for row in ([1.0, 0, 0], [0, 0, 1.0]))
    assert condition_changes([missed], [found])[0].is_worse
    assert not condition_changes([missed], [found], is_retuned=True)[0].is_worse
    assert not condition_changes([missed, found, found, found], [found] * 4)[0].is_worse
