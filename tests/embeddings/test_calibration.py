"""The embedding search's score, on synthetic rows that are correlated in time."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from afbench.embeddings.search import EmbeddingSearch, SearchOptions

DIMENSIONS, HOP = 64, 0.5


def track(seed, rows=400, correlation=0.8):
    """Return rows of unit variance, in which rows `k` apart have the correlation `correlation**k`."""
    noise = np.random.default_rng(seed).standard_normal((50 + rows, DIMENSIONS))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[50:]


def search(references, queries, **options):
    for name, rows in (references | queries).items():
        np.save(name, rows)
    files = [{name: Path(f"{name}.npy") for name in arrays} for arrays in (references, queries)]
    return EmbeddingSearch(HOP, 1, SearchOptions(**options)).matches(*files)


REFERENCES = {f"r{seed}": track(seed) for seed in range(8)}


@pytest.mark.parametrize("options", [{"top": 1}, pytest.param({"threshold": 0}, marks=pytest.mark.slow)])
def test_one_threshold_suits_queries_of_every_length(options):
    """Five minutes of unknown audio are cut into queries of 2 s, 10 s and 5 minutes."""
    unknown, third_highest = track(100, 600), []
    for length in (4, 20, 600):
        queries = {f"q{first}": unknown[first : first + length] for first in range(0, 600, length)}
        third_highest.append(search(REFERENCES, queries, **options)["score"].nlargest(3).iloc[-1])
    # The highest of 100,000 to 10 million normal values lie 4.3 to 5.2 standard deviations above their mean.
    assert third_highest == approx([4.75] * 3, abs=0.75)

    noise = 0.5 * track(101)
    true = {f"true{length}": (REFERENCES["r3"] + noise)[100 : 100 + length] for length in (1, 4, 20, 200)}
    found = search(REFERENCES, true, **options)
    assert found["reference_id"].tolist() == ["r3"] * 4
    assert found["score"].min() > 1.5 * max(third_highest)


@pytest.mark.parametrize(
    ("correlation", "length"), [(0, 1), (0, 30), (0.8, 30), pytest.param(0.8, 600, marks=pytest.mark.slow)]
)
def test_the_score_allows_for_the_correlation_between_rows(correlation, length):
    references = {f"r{seed}": track(seed, 800, correlation) for seed in range(4)}
    played, other = references["r1"][100 : 100 + length], track(100, length, correlation)
    query = 0.7 * played + np.sqrt(1 - 0.7**2) * other
    cosines = (query * played).sum(axis=1) / np.linalg.norm(query, axis=1) / np.linalg.norm(played, axis=1)
    # By chance, a cosine has the variance 1 / DIMENSIONS, and two that are k rows apart correlate by correlation**2k.
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    spread = np.sqrt((correlation ** (2.0 * lags)).sum() / DIMENSIONS)
    expected = length / spread * np.sqrt(-np.log(1 - cosines.mean() ** 2))
    assert search(references, {"q": query}, top=1)["score"].max() == approx(expected, rel=0.12)


def test_scores_fall_with_the_rank():
    queries = {f"q{seed}": track(seed, 12) for seed in range(100, 120)}
    found = search(REFERENCES, queries, top=5)
    assert found["candidate_rank"].max() == 5
    assert found.groupby(["query_id", "query_begin"])["score"].is_monotonic_decreasing.all()


@pytest.mark.parametrize(("weak_rows", "best"), [(40, "r1"), (200, "r2")])
def test_a_long_weak_match_leads_a_clip_but_does_not_hold_down_the_rest_of_a_long_query(weak_rows, best):
    # query  [==r1 at a cosine of 0.5==)[=r2, exact=)
    # By the formula above r1 scores 13 for 40 rows and 28 for 200, and r2 scores 38; but r1 has the greater sum.
    weak = REFERENCES["r1"][:weak_rows] + np.sqrt(3) * track(100, weak_rows)
    found = search(REFERENCES, {"q": np.vstack([weak, REFERENCES["r2"][50:62]])}, top=1)
    assert found.loc[found["score"].idxmax(), "reference_id"] == best


@pytest.mark.parametrize("rows", [2, 40])
def test_an_exact_copy_of_a_lone_reference_has_a_finite_score(rows):
    reference = track(0, rows, correlation=0)
    (score,) = search({"r": reference}, {"q": reference}, top=1)["score"]
    assert 0 < score < np.inf
