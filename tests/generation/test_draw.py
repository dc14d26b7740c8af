"""The drawn distributions, on large dry runs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import afbench
from tests.helpers import CASES, imaginary_tracks, rows

CHUNKS = 9000
LEVELS = {
    "easy": (0.04, {10, 15}, {"concat"}, []),
    "medium": (0.12, {5, 10, 15}, {"concat", "fade", "overlap"}, ["echo_delay"]),
    "hard": (0.25, {0, 5, 10, 15}, {"concat", "fade", "overlap"}, ["echo_delay", "reverb"]),
}


def has_share(flags, share):
    return stats.binomtest(int(flags.sum()), len(flags), share).pvalue > 1e-4


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.slow
def test_distributions(level):
    sigma, snrs, joins, more = LEVELS[level]
    afbench.generate(imaginary_tracks(500), difficulty=level, chunks=CHUNKS, seed=1, dry_run=True)
    exact, whole = pd.read_csv("annotations.exact.csv"), pd.read_csv("annotations.csv")
    assert len(exact) == CHUNKS

    tempo, pitch = exact["tempo"] != 100, exact["pitch"].notna()
    kinds = [
        tempo & ~pitch,
        pitch & ~tempo,
        tempo & pitch,
        *(exact[name].notna() for name in ["high_pass", "low_pass", *more]),
    ]
    assert all(has_share(kind, 1 / 15) for kind in kinds)
    assert sum(kinds).max() == 1
    assert exact[[name for name in ("echo_delay", "reverb") if name not in more]].isna().all(axis=None)
    scales = np.concatenate([exact["tempo"][tempo] / 100, 2 ** (exact["pitch"][pitch & ~tempo] / 1200)])
    assert stats.kstest(np.where(scales >= 1, scales - 1, 1 - 1 / scales), stats.norm(0, sigma).cdf).pvalue > 1e-3
    assert exact["pitch"][tempo & pitch].to_numpy() == approx(
        1200 * np.log2(exact["tempo"][tempo & pitch] / 100), abs=1e-5
    )
    assert set(exact["high_pass"].dropna()) == {100, 200, 300, 400}
    assert set(exact["low_pass"].dropna()) == set(range(3000, 10001, 1000))
    if more:
        assert set(exact["echo_delay"].dropna()) == set(range(10, 501, 10))
        assert set(exact["echo_decay"].dropna()) == {0.3, 0.4, 0.5, 0.6}
        assert set(whole["merge_next_duration"].dropna()) >= {tenths / 10 for tenths in range(20, 51)}

    for kind, share in (("continuous", 0.1), ("pulsating", 0.1), ("sample", 0.3)):
        assert has_share(exact["noise_type"] == kind, share)
    assert set(exact["noise_snr"].dropna()) == snrs
    assert all(has_share(exact["merge_next"].dropna() == join, 1 / len(joins)) for join in joins)

    length = exact["reference_end"] - exact["reference_begin"]
    assert stats.kstest(length, lambda x: (x**2 - 4.5**2) / (30**2 - 4.5**2)).pvalue > 1e-3
    assert exact["reference_begin"].min() >= 6 and exact["reference_end"].max() <= 194
    assert (exact["query_end"] - exact["query_begin"]).to_numpy() == approx(length * 100 / exact["tempo"], abs=1e-4)

    queries = exact.groupby("query_id")
    sizes = queries.size()[:-1]
    assert all(has_share(sizes >= 3 + extra, np.exp(-extra / 2)) for extra in range(5))
    assert (queries["reference_id"].nunique() == queries.size()).all()
    assert not (exact["query_begin"] < queries["query_end"].shift(2) - 1e-5).any()  # never three at once
    assert exact.equals(exact.sort_values(["query_id", "query_begin"]))
    for axis in ("reference", "query"):
        assert (whole[f"{axis}_begin"] == np.floor(exact[f"{axis}_begin"])).all()
        assert (whole[f"{axis}_end"] == np.ceil(exact[f"{axis}_end"])).all()


def test_defaults_are_the_toolkits():
    tracks = imaginary_tracks(110, seconds=[9.9] * 10 + [10] * 100)
    made = afbench.generate(tracks, dry_run=True)
    annotations = rows("annotations.csv")
    assert len(annotations) == made.chunks == 16
    assert list(annotations[0]) == list(rows(CASES / "olaf/annotations.csv")[0])
    assert all(int(row["reference_begin"]) >= 2 and int(row["reference_end"]) <= 8 for row in annotations)
    assert min(int(row["reference_id"]) for row in annotations) >= 10


@pytest.mark.parametrize("tracks", [1, 2])
def test_queries_shrink_when_references_run_out(tracks):
    made = afbench.generate(imaginary_tracks(tracks), chunks=6, seed=1, dry_run=True)
    assert made.queries == 6 // tracks


def test_a_low_pass_above_half_the_sample_rate_is_not_annotated():
    afbench.generate(imaginary_tracks(9), chunks=1000, seed=1, sample_rate=12000, dry_run=True)
    assert {row["low_pass"] for row in rows("annotations.csv")} == {"", "3000", "4000", "5000"}
