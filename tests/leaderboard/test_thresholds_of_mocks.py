"""The threshold that `run` tunes for mock matchers. Every query is the 8 s from 2 s to 10 s of one track."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from afbench.tables.columns import TIMES
from tests.mocks import SUITE, Ear


class Claimer(Ear):
    """Makes the same claims about the right track of every query: four times, as in `TIMES`, and a score."""

    def __init__(self, claims):
        super().__init__()
        self.claims = [dict(zip((*TIMES, "score"), claim, strict=True)) for claim in claims]

    def query(self, path):
        return [match | claim for match in super().query(path) for claim in self.claims]


@pytest.fixture
def tuned(run):
    condition = '{ name = "plain", profile = "eight.toml", chunks = 64 }'  # the fewest that are tuned on
    Path("suite.toml").write_text(SUITE.partition("conditions")[0] + f"conditions = [{condition}]")
    return lambda claims: run(Claimer(claims)).systems[0]


@pytest.mark.slow
@pytest.mark.parametrize("count", [95, 105, 3000])
def test_the_number_of_weak_candidates_does_not_change_the_score(tuned, count):
    # Eight true claims of 1 s score from 20 down to 10. Each weak one claims 8 s of the track for 1 s of the query.
    true = [(2 + second, 3 + second, second, second + 1, score) for second, score in enumerate(np.linspace(20, 10, 8))]
    system = tuned([*true, *((0, 8, 7, 8, score) for score in np.linspace(1, 7, count))])
    assert (system["threshold"], system["mean_score"]) == approx((8.5, 1))


@pytest.mark.slow
def test_the_threshold_is_tuned_on_the_lower_of_the_two_counts(tuned):
    # At a score of 9, the first 4 s are found: F1 is 2/3 in both counts.
    # At 5, the last 4 s are claimed at a wrong place, which is UP, and the next 1 s is FP: F1 is 8/13.
    # At 1, the last 4 s are found too: F1 is 16/17 as given, but the better claim hides them, which leaves 8/13.
    system = tuned([(2, 6, 0, 4, 9), (20, 25, 4, 9, 5), (6, 10, 4, 8, 1)])
    assert (system["threshold"], system["mean_score"]) == approx((7, 2 / 3))
