"""The embedding search on random rows, of which each query is a known part."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from afbench.embeddings.search import EmbeddingSearch, SearchOptions

DIMENSIONS = 256  # so that unrelated rows have a cosine of 0 ± 1/16


def unit_rows(seed, count=200):
    rows = np.random.default_rng(seed).standard_normal((count, DIMENSIONS))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def search(queries, lengths=(1, 1, 1, 1), **options):
    """Reference `n` is `unit_rows(n)` times `lengths[n]`. A row stands for 1 s, and one begins every 0.5 s."""

    def saved(arrays):
        for name, rows in arrays.items():
            np.save(name, rows)
        return {name: Path(f"{name}.npy") for name in arrays}

    references = {f"r{seed}": length * unit_rows(seed) for seed, length in enumerate(lengths)}
    return EmbeddingSearch(0.5, 1, SearchOptions(**options)).matches(saved(references), saved(queries))


def at_cosine(rows, cosine):
    return cosine * rows + np.sqrt(1 - cosine**2) * unit_rows(99, len(rows))


@pytest.mark.parametrize(("threshold", "kept"), [(0.4, ["near", "far"]), (0.7, ["near"]), (0.95, [])])
def test_the_threshold_is_the_least_cosine(threshold, kept):
    queries = {"near": at_cosine(unit_rows(0)[20:40], 0.9), "far": at_cosine(unit_rows(1)[20:40], 0.5)}
    assert search(queries, threshold=threshold)["query_id"].tolist() == kept


def test_the_length_of_a_row_plays_no_part():
    query = unit_rows(0)[20:40] * np.geomspace(0.1, 30, 20)[:, None]
    (found,) = search({"q": query}, lengths=(0.01, 100, 1, 1), top=1).itertuples()
    # By chance, 20 cosines sum to 0 ± sqrt(20) / 16. An exact copy is scored as a squared correlation of 0.999.
    score = 20 / (np.sqrt(20) / 16) * np.sqrt(-np.log(1 - 0.999))
    assert (found.reference_id, found.reference_begin, found.score) == ("r0", 10, approx(score, rel=0.2))


@pytest.mark.parametrize("speed", [0.55, 0.8, 1.3, 1.9])
def test_a_query_at_another_speed_is_one_match(speed):
    # Query row i is reference row 20 + speed * i, so the 30.5 s of 60 rows play 30.5 * speed seconds, from 10 s on.
    query = unit_rows(2)[np.rint(20 + speed * np.arange(60)).astype(int)]
    (found,) = search({"q": query}, threshold=0.8).itertuples()
    assert (found.reference_id, found.query_begin, found.query_end) == ("r2", 0, 30.5)
    assert (found.reference_begin, found.reference_end) == approx((10, 10 + 30.5 * speed), abs=0.75)
