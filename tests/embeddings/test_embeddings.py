"""The embeddings here are synthetic: a smooth random curve for each track, which queries follow as their recipes
say.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.ndimage import gaussian_filter1d

import afbench
from afbench.embeddings.neighbours import approximate_search, exact_search
from tests.helpers import imaginary_tracks

FINE = 20  # points of a curve in a second


def frames(curve):
    """A row for each second of the curve, every half second."""
    return np.array([curve[at : at + FINE].mean(axis=0) for at in range(0, len(curve) - FINE + 1, FINE // 2)])


def embed_dataset(dataset, folder, noise):
    rng = np.random.default_rng(0)
    tracks = [f"{number:06}" for number in range(30)]
    curves = {
        name: gaussian_filter1d(rng.standard_normal((120 * FINE, 64)), 3, axis=0) + 0.08 * rng.standard_normal(64)
        for name in tracks
    }
    for kind in ("references", "queries"):
        (folder / kind).mkdir(parents=True)
    held_out = set()
    for recipe in map(json.loads, (dataset / "recipe.jsonl").read_text().splitlines()):
        query, rate = np.zeros((0, 64)), recipe["sample_rate"] / FINE
        for chunk in recipe["chunks"]:
            speed = next((effect["percent"] / 100 for effect in chunk["effects"] if "percent" in effect), 1)
            own = curves[chunk["reference_id"]][
                np.rint(np.arange(chunk["begin"], chunk["begin"] + chunk["length"], rate * speed) / rate).astype(int)
            ]
            join = chunk.get("join", {"length": 0, "type": ""})
            if shared := round(join["length"] / rate):
                rising = np.linspace(0, 1, shared)[:, None]
                query[-shared:] = (
                    query[-shared:] * (1 - rising) + own[:shared] * rising
                    if join["type"] == "fade"
                    else query[-shared:] + own[:shared]
                )
            query = np.concatenate([query, own[shared:]])
            held_out |= {chunk["reference_id"]} if "held-out" in chunk["file"] else set()
        rows = frames(query)
        np.save(
            folder / "queries" / recipe["query_id"],
            (7 * (rows + noise * 0.22 * rng.standard_normal(rows.shape))).astype(np.float16),
        )
    for name in set(tracks) - held_out:
        np.save(folder / "references" / name, frames(curves[name]))
    return folder


@pytest.fixture
def small(tmp_path):
    afbench.generate(
        imaginary_tracks(30, 120), "set", profile="clips", sweep="length=1,5", chunks=40, seed=1, dry_run=True
    )
    return embed_dataset(Path("set"), Path("emb"), noise=1.5)


@pytest.mark.slow
def test_a_hard_dataset_with_good_embeddings():
    afbench.generate(imaginary_tracks(30, 120), "set", chunks=100, seed=2, negatives=0.2, dry_run=True)
    afbench.match("set", "found.csv", embeddings=embed_dataset(Path("set"), Path("emb"), noise=0.6))
    scores = afbench.evaluate(matches="found.csv", dataset="set")
    total, tags = scores.levels["seconds"].total, scores.levels["seconds"].tags
    assert total["pooled_recall"] >= 0.9 and total["pooled_precision"] >= 0.97
    assert tags.filter(regex="(tempo|speed):(medium|large)", axis=0)["pooled_recall"].min() > 0.85
    assert scores.false_alarms["negative_seconds_per_hour"] < 72


def test_hit_rates_by_length_as_a_paper_prints_them(cli, small):
    assert cli("match", "set", "--embeddings", small, "--top", 10, "-o", "model.csv").status == 0
    lengths = (
        afbench.evaluate(matches="model.csv", dataset="set", level="identification").levels["identification"].lengths
    )
    assert list(lengths.index) == ["1s", "5s"] and list(lengths["trials"]) == [40, 40]
    assert lengths["top1"]["1s"] < lengths["top10"]["1s"] and lengths["near"]["5s"] > 0.95
    table = cli("compare", "--dataset", "set", "model.csv", "-l", "identification", "--format", "markdown").out
    assert f"| matcher | 1 s | 5 s |\n| --- | ---: | ---: |\n| model | {100 * lengths['top1']['1s']:.1f} (" in table


def test_options_of_a_matcher_get_a_note(small, caplog):
    afbench.match("set", "found.csv", embeddings=small, sample_rate=8000, top=1)
    assert caplog.text.count("does not apply") == caplog.text.count("--wav does not apply to saved embeddings") == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.ones(64), r"has the shape \(64,\)"),
        (np.ones((64, 9)), "has 9 dimensions, but .* has 64"),
        (np.full((9, 64), np.nan), "row 0: NaN"),
        (np.array([{}]), "not a NumPy array that can be read"),
        (None, r"lacks 1 file of the dataset \(query0003.npy\)"),
    ],
)
def test_faulty_embeddings(small, rows, message):
    (path := small / "queries/query0003.npy").unlink()
    if rows is not None:
        np.save(path, rows)
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.match("set", "found.csv", embeddings=small)


def test_the_search_is_that_of_comparing_all_with_all():
    rng = np.random.default_rng(0)
    catalogue = (
        (rng.standard_normal((40, 1, 16)) + 0.3 * rng.standard_normal((40, 300, 16))).reshape(-1, 16).astype(np.float32)
    )
    queries = catalogue[::40] + np.float32(0.05)
    nearest = np.argsort([np.square(catalogue - query).sum(axis=1) for query in queries], axis=1)[:, :5]

    def blocks():
        return np.split(catalogue, [3, 5000, 5001])

    assert (exact_search(blocks)(queries, 5) == nearest).mean() > 0.999  # but for ties in single precision
    assert (approximate_search(blocks, *catalogue.shape)(queries, 5)[:, 0] == nearest[:, 0]).mean() > 0.95
    assert exact_search(lambda: [catalogue[:1]])(queries[:1], 2).tolist() == [[0, -1]]


@pytest.mark.slow
def test_a_function_gets_mono_samples_at_its_rate(music_set):
    def embed(samples):
        seconds = np.lib.stride_tricks.sliding_window_view(samples, 4000)[::2000]
        return np.abs(np.fft.rfft(seconds * np.hanning(4000)))[:, 100:1600].reshape(len(seconds), -1, 4).sum(axis=2)

    found = afbench.match(music_set, "found.csv", embed=embed, sample_rate=4000)
    assert isinstance(found.matches, pd.DataFrame)
    tags = (
        afbench.evaluate(matches="found.csv", dataset=music_set, level="identification").levels["identification"].tags
    )
    assert tags.loc["speed:exact", "near"] == approx(1, abs=0.25)
