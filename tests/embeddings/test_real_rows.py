"""The search on rows as real models give them, held to a brute-force mean cosine; and its default bar."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from afbench.embeddings.search import EmbeddingSearch, SearchOptions

DIMENSIONS = 64
SILENCE = np.random.default_rng(7).standard_normal(DIMENSIONS)


def with_rows(rows, places, row):
    rows = rows.copy()
    rows[places] = row
    return rows


# From a track's rows to what a model of each kind would give.
KINDS = {
    "plain": lambda rows: rows,
    "silent": lambda rows: with_rows(rows, np.r_[:2, 30:45], 0),
    "constant": lambda rows: with_rows(rows, np.r_[30:45], SILENCE),
    "uncentred": lambda rows: rows + 20 * SILENCE,
    "bytes": lambda rows: (128 + 20 * rows).clip(0, 255).astype(np.uint8),
    "signed bytes": lambda rows: (20 * rows).clip(-127, 127).astype(np.int8),
    "binary": lambda rows: rows > 0,
    "padded": lambda rows: with_rows(rows, np.r_[:3, -3:0], SILENCE),
}


def search(references, queries, **options):
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in (references | queries).items():
            np.save(Path(folder, name), rows)
        files = [{name: Path(folder, f"{name}.npy") for name in own} for own in (references, queries)]
        return EmbeddingSearch(0.5, 1, SearchOptions(**options)).matches(*files)


def case(seed, kind, noise, length, queries=12, tracks=8):
    """References, queries, and the true reference of each."""
    rng = np.random.default_rng(seed)
    sounds = rng.standard_normal((tracks, 80, DIMENSIONS))
    references, made, truth = {f"r{at}": KINDS[kind](rows) for at, rows in enumerate(sounds)}, {}, {}
    for number in range(queries):
        track, first = rng.integers(tracks), rng.integers(80 - length + 1)
        heard = KINDS[kind](sounds[track] + noise * rng.standard_normal(sounds[track].shape))
        made[f"q{number}"], truth[f"q{number}"] = heard[first : first + length], f"r{track}"
    return references, made, truth


def brute_force(references, query):
    """Each reference's highest mean cosine, at any offset. Silence at the query's ends counts for nothing."""
    if len(telling := np.flatnonzero((query != SILENCE).any(axis=1))):
        query = with_rows(query, np.r_[: telling[0], telling[-1] + 1 : len(query)], 0)

    def unit(rows):
        rows = rows.astype(float)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)

    def best(rows):
        return max((unit(query) * rows[at : at + len(query)]).sum(axis=1).mean() for at in range(81 - len(query)))

    return pd.Series({name: best(unit(rows)) for name, rows in references.items()}).sort_values(ascending=False)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), noise=st.sampled_from([0.3, 2, 4, 7]), length=st.sampled_from([1, 2, 5, 9, 19]))
@pytest.mark.slow
def test_top_finds_what_brute_force_finds_and_answers_every_query(kind, seed, noise, length):
    references, queries, _ = case(seed, kind, noise, length)
    with (
        patch("afbench.embeddings.catalogue.BLOCK_ROWS", 200),
        patch("afbench.embeddings.shortlist.QUERIES_AT_ONCE", 7),
    ):
        found = search(references, queries, top=3)
    assert set(found["query_id"]) == set(queries)
    claims = found[found["candidate_rank"] == 1].sort_values("score").groupby("query_id")["reference_id"].last()
    for name, query in queries.items():
        means = brute_force(references, query)
        if means.iloc[0] > means.iloc[1] + 1e-6:
            assert claims[name] == means.index[0]


@pytest.mark.parametrize(
    "kind", [one if one == "silent" else pytest.param(one, marks=pytest.mark.slow) for one in KINDS]
)
def test_the_default_bar_lets_true_matches_through_and_no_silence(kind):
    references, queries, truth = case(1, kind, 0.5, 16, queries=14)
    sounds = np.random.default_rng(2).standard_normal((20, 80, DIMENSIONS))
    strangers = {f"stranger{at}": KINDS[kind](rows)[np.r_[:4, 26:38]] for at, rows in enumerate(sounds)}
    found = search(references, queries | strangers)
    is_of_a_stranger = found["query_id"].isin(strangers)
    assert set(map(tuple, found.loc[~is_of_a_stranger, ["query_id", "reference_id"]].to_numpy())) == set(truth.items())
    assert found["query_id"][is_of_a_stranger].nunique() <= 2  # three of twenty, at 1% each, is one case in 1,000


@pytest.mark.parametrize("length", [1, *(pytest.param(length, marks=pytest.mark.slow) for length in (3, 12, 40, 150))])
@pytest.mark.slow
def test_about_one_negative_in_a_hundred_is_answered(length):
    references = case(3, "plain", 0, 1, tracks=20)[0]
    negatives = np.random.default_rng(4).standard_normal((1000, length, DIMENSIONS))
    answered = search(references, {f"q{at}": rows for at, rows in enumerate(negatives)})["query_id"].nunique()
    assert 2 <= answered <= 22


@pytest.mark.parametrize(("kind", "options"), [("plain", {}), ("binary", {"top": 3})])
@pytest.mark.slow
def test_a_query_gets_the_same_answer_alone_as_in_company(kind, options):
    references, queries, _ = case(5, kind, 2, 1, queries=40)
    together = search(references, queries, **options)
    assert options or 5 < len(together) < 35  # so that some are on each side of the bar
    for name in list(queries)[:4]:
        alone = search(references, {name: queries[name]}, **options)
        assert alone.to_numpy().tolist() == together[together["query_id"] == name].to_numpy().tolist()


def test_duplicates_or_a_lone_reference_do_not_spoil_the_bar():
    references, queries, truth = case(6, "plain", 1, 4, tracks=12)
    rng = np.random.default_rng(0)
    near_copies = {f"copy of {name}": rows + 0.2 * rng.standard_normal(rows.shape) for name, rows in references.items()}
    assert search(references | near_copies, queries)["query_id"].nunique() == len(queries)
    found = search({truth["q0"]: references[truth["q0"]]}, queries)
    assert set(found["query_id"]) == {name for name in queries if truth[name] == truth["q0"]}


def test_a_query_longer_than_every_reference_is_answered():
    references = case(8, "plain", 0, 1)[0]
    query = np.concatenate([np.random.default_rng(0).standard_normal((10, DIMENSIONS)), references["r3"]])
    best = search(references, {"q": query}, top=1).sort_values("score").iloc[-1]
    assert (best["reference_id"], best["reference_begin"], best["query_begin"]) == ("r3", 0.5, 5.5)


def test_references_that_share_a_theme_do_not_raise_the_bar_for_all():
    references, queries, truth = case(9, "plain", 1.6, 4, queries=40, tracks=12)
    rng = np.random.default_rng(0)
    theme = rng.standard_normal((80, DIMENSIONS))
    variations = {f"variation{at}": theme + 0.9 * rng.standard_normal(theme.shape) for at in range(3)}
    # True matches have a cosine of 0.53, the variations 0.55 with each other, and chance gives 4 rows about 0.27.
    found = search(references | variations, queries)
    assert sum(truth[query] == reference for reference, query in found.iloc[:, :2].to_numpy()) >= 36


def test_padding_at_the_ends_of_every_file_costs_nothing():
    references, queries, truth = case(10, "plain", 1.2, 2, queries=30)
    padded = [
        {name: np.vstack([SILENCE, rows, SILENCE]) for name, rows in own.items()} for own in (references, queries)
    ]
    found = search(*padded, top=1)
    assert dict(zip(found["query_id"], found["reference_id"], strict=True)) == truth


def test_no_alignment_runs_from_one_reference_into_the_next():
    references = case(11, "plain", 0, 1)[0]
    query = np.vstack([references["r0"][-3:], references["r1"][:3]])
    references["r5"][20:26] = query + np.random.default_rng(0).standard_normal(query.shape)  # a cosine of 0.7
    assert search(references, {"q": query}, top=1).sort_values("score")["reference_id"].iloc[-1] == "r5"


def test_a_line_at_another_tempo_overrules_a_weak_alignment():
    references = case(12, "plain", 0, 1)[0]
    query = references["r2"][10:70:2]
    references["r6"][:30] += 0.2 * query  # a cosine of 0.2 all along, against one row in thirty of r2
    assert search(references, {"q": query}, top=1).sort_values("score")["reference_id"].iloc[-1] == "r2"


def test_the_approximate_search_keeps_its_places_after_silence():
    references, _, _ = case(13, "silent", 0, 1)
    (found,) = search(references, {"q": references["r6"][50:60]}, threshold=1, approximate=True).itertuples()
    assert (found.reference_id, found.reference_begin) == ("r6", 25)
