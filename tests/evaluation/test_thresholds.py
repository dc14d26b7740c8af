"""The counts at every threshold, against a new count of only the matches that reach it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.evaluation.systems import Benchmark, load_benchmark
from afbench.evaluation.thresholds import ratios_at_every_threshold
from afbench.scoring.levels import LEVEL_NAMES, level_named
from afbench.scoring.levels.coverage import Coverage
from afbench.scoring.options import ScoringOptions
from tests.helpers import SEGMENT, table


class Rows(Coverage):
    """A plug-in with no formula for its gains, for which those of its parent would be wrong."""

    def count(self, pairing, options):
        true, found = map(pairing.rows_in_each_pair, (pairing.annotations, pairing.matches))
        return {"tp": true.clip(max=found), "fp": (found - true).clip(0), "fn": (true - found).clip(0)}


class RecountedTrials(type(level_named("identification"))):
    """A plug-in whose rows depend on the matches of several pairs."""

    def count(self, pairing, options):
        return super().count(pairing, options)


LEVELS = {name: level_named(name) for name in LEVEL_NAMES} | {"rows": Rows(), "trials": RecountedTrials()}


def random_segments(rng, count, *, queries, references, seconds, grid):
    """Draw segments on a grid of times, most of them near one alignment so that they meet."""
    begin = grid * rng.integers(seconds / grid, size=count)
    length = grid * rng.integers(min(seconds, 30) / grid, size=count)
    reference_begin = begin + rng.choice([0, 0, 0.25, 0.5, 3, 40], count)
    reference_end = reference_begin + length * rng.choice([1, 1, 0.8, 1.25], count) + rng.choice([0, 0, 1], count)
    ids = rng.choice([f"r{n}" for n in range(references)], count), rng.choice([f"q{n}" for n in range(queries)], count)
    return pd.DataFrame(dict(zip(SEGMENT, (*ids, reference_begin, reference_end, begin, begin + length), strict=True)))


def assert_exact(truth, matches, level, options, checked=None):
    """Compare the sweep with a count from the filtered table, at all thresholds or at those that `checked` picks."""
    benchmark = load_benchmark(truth, matches, None, [level], options)
    (system,) = benchmark.systems
    tally, thresholds = benchmark.tally(system, level), np.unique(system.matches["score"])

    def halves(pairing):
        return np.array([int(name[1:]) % 2 for name in pairing.query_ids], dtype=np.int64)

    swept = ratios_at_every_threshold(tally, thresholds, halves(tally.pairing)[tally.pairing.pair_query])
    for at in checked(len(thresholds)) if checked else range(len(thresholds)):
        kept = replace(system, matches=system.matches[system.matches["score"] >= thresholds[at]])
        counted = Benchmark(benchmark.truth, [kept], options).tally(kept, level)
        half = halves(counted.pairing)[counted.row_queries]
        assert swept.keys() == counted.ratios().keys()
        for name, share in counted.ratios().items():
            expected = [np.bincount(half, values, 2) for values in (share.part, share.whole)]
            actual = [swept[name].part[at], swept[name].whole[at]]
            assert np.allclose(actual, expected, rtol=0, atol=1e-8), (name, thresholds[at], actual, expected)


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 32))])
@pytest.mark.parametrize("name", LEVELS)
def test_counts_are_exact_at_every_threshold(name, seed):
    rng = np.random.default_rng(seed)
    shape = {"queries": 3, "seconds": 12, "grid": rng.choice([0.25, 1])}
    truth = random_segments(rng, 14, references=3, **shape).assign(tempo=rng.choice([100, 80, 125.5], 14))
    matches = random_segments(rng, 90, references=5, **shape).assign(score=rng.integers(-3, 7, 90) / 4)
    if name in ("identification", "trials") and seed % 4 < 2:
        matches["candidate_rank"] = rng.integers(1, 4, 90)
    if name == "identification" and seed % 8 == 3:
        matches = matches[["reference_id", "query_id", "score"]].assign(offset=rng.choice([0, 0.4, 2], 90))
    options = ScoringOptions(
        best_claim=seed % 2 == 1,
        lower_is_better=seed % 3 == 1,
        pex_compat=seed % 5 == 1,
        min_score=0.5 if seed % 7 == 1 and name == "effort" else None,
        resolution=[None, None, 0.5, 2][seed // 2 % 4],
        min_iou=0.3,
        frame_size=0.3,
        tolerances=(1,),
    )
    assert_exact(truth, matches, LEVELS[name], options)


def crowded_pair(candidates):
    """Make one pair in which every candidate has a score of its own, and the weakest still add to the cover."""
    rng = np.random.default_rng(candidates)
    shape = {"queries": 1, "references": 1, "seconds": candidates, "grid": 0.25}
    truth = random_segments(rng, candidates // 20, **shape)
    return truth, random_segments(rng, candidates, **shape).assign(score=rng.random(candidates))


@pytest.mark.parametrize("name", [name for name in LEVELS if name != "trials"])
def test_counts_are_exact_with_hundreds_of_scores_in_a_pair(name):
    assert_exact(*crowded_pair(250), LEVELS[name], ScoringOptions(), lambda count: range(1, count, 41))


@pytest.mark.slow
@pytest.mark.parametrize("best_claim", [False, True])
@pytest.mark.parametrize("name", [name for name in LEVELS if name != "trials"])
def test_counts_are_exact_with_10_000_candidates_in_a_pair(name, best_claim):
    options = ScoringOptions(best_claim=best_claim)
    assert_exact(*crowded_pair(10_000), LEVELS[name], options, lambda count: range(1, count, 997))


@pytest.mark.slow
def test_seconds_are_exact_at_each_of_10_000_thresholds():
    assert_exact(*crowded_pair(10_000), LEVELS["seconds"], ScoringOptions())


def test_weak_overlapping_claims_do_not_remove_a_match_with_an_empty_query_range():
    # query  0[==annotated==)10    20|  claims 5 s of the reference, which are false
    #        0[---score 9---)10
    #        0[---score 1---)10
    truth = table(("r", "q", 0, 10, 0, 10))
    claims = [(0, 10, 0, 10, 9), (50, 55, 20, 20, 5), (0, 10, 0, 10, 1)]
    matches = table(*[("r", "q", *claim) for claim in claims], extra=["score"])
    for min_score in (1, 5):
        total = afbench.evaluate(truth, matches, best_claim=True, min_score=min_score).levels["seconds"].total
        assert (total["tp"], total["fp"]) == (10, 5)


def test_the_number_of_weak_candidates_does_not_change_the_best_threshold():
    # Each query has its 10 s play in two halves that score 20 and 10, and weak claims of 9-30 s that score 1 to 7.
    truth = table(*[("r", f"q{query}", 0, 10, 0, 10) for query in range(4)])

    def with_weak_candidates(count):
        claims = [(0, 5, 0, 5, 20), (5, 10, 5, 10, 10), *((9, 30, 9, 30, score) for score in np.linspace(1, 7, count))]
        return table(*[("r", query, *claim) for query in truth["query_id"] for claim in claims], extra=["score"])

    systems = afbench.compare(truth, {str(count): with_weak_candidates(count) for count in (95, 105, 3000)}).systems
    for system in systems:
        best = system["thresholds"]["best"]
        assert (best["threshold"], best["recall"], best["precision"]) == approx((8.5, 1, 1))


def test_a_level_that_overrides_only_its_ratios_does_not_inherit_gains():
    class Swapped(Coverage):
        def ratios(self, counts):
            return super().ratios({**counts, "fp": counts["fn"], "fn": counts["fp"]})

    assert Swapped().gains(None, None) is None
