"""Negatives, distractors and sweeps."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import afbench
from tests.helpers import RATE, decoded, imaginary_tracks, table


def recipes():
    return [json.loads(line) for line in Path("set/recipe.jsonl").read_text().splitlines()]


def test_the_share_of_negatives():
    made = afbench.generate(imaginary_tracks(200), "set", chunks=1000, seed=1, negatives=0.25, dry_run=True)
    annotations = pd.read_csv("set/annotations.csv", dtype=str)
    negatives = [recipe for recipe in recipes() if recipe["query_id"] not in set(annotations["query_id"])]
    assert (len(annotations), len(negatives) / made.queries) == (1000, approx(0.25, abs=0.005))
    assert not {chunk["reference_id"] for recipe in negatives for chunk in recipe["chunks"]} & set(
        annotations["reference_id"]
    )
    assert negatives[0]["query_id"] < "query0030"  # so an id does not give the answer away


@pytest.mark.slow
def test_references_and_false_alarms(cli, hiss_tracks):
    afbench.generate(hiss_tracks, "set", difficulty="easy", chunks=4, seed=1, negatives=0.5, distractors=2, codec="wav")
    truth = pd.read_csv("set/annotations.csv")
    references, held_out = (
        {path.stem for path in Path(f"set/{name}").iterdir()} for name in ("references", "sources/held-out")
    )
    assert len(references - set(truth["reference_id"])) == 2 and held_out and not references & held_out
    assert afbench.verify("set").ok
    hours = {path.stem: len(decoded(path)) / RATE / 3600 for path in Path("set/queries").iterdir()}
    negatives = sorted(hours.keys() - set(truth["query_id"]))
    right = truth.iloc[0, :6].tolist()
    table(right, [*right[:4], 100, 105], ("hiss0", negatives[0], 0, 5, 0, 5)).to_csv("matches.csv", index=False)
    for _ in ("from the manifest", "from the audio"):
        alarms = json.loads(cli("evaluate", "--dataset", "set", "--format", "json").out)["false_alarms"]
        assert alarms["per_hour"] == approx(2 / sum(hours.values()), rel=1e-3)
        assert alarms["negative_per_hour"] == approx(1 / sum(map(hours.get, negatives)), rel=1e-3)
        assert "False matches per hour" in cli("evaluate", "--dataset", "set", "--summary").out
        Path("set/manifest.json").unlink(missing_ok=True)


def test_too_few_tracks_to_set_aside():
    with pytest.raises(afbench.AfbenchError, match="cannot give 3 distractors"):
        afbench.generate(imaginary_tracks(3), "set", distractors=3, dry_run=True)


@pytest.mark.parametrize(
    ("sweep", "profile", "changing"),
    [
        ("tempo=70:130:5", None, {"tempo", "query_end"}),
        ("tempo=90,110", "hard", {"tempo", "query_end"}),
        ("pitch=-200:200:100", None, {"pitch"}),
        ("snr=-10:10:5", "room", {"noise_snr"}),
        ("length=1:10:3", None, {"reference_end", "query_end"}),
        ("bitrate=8:64:8", None, {"codec_kbps"}),
    ],
)
def test_a_sweep_changes_one_thing(sweep, profile, changing):
    afbench.generate(imaginary_tracks(40), "set", sweep=sweep, profile=profile, chunks=30, seed=1, dry_run=True)
    points = [own.reset_index(drop=True) for _, own in pd.read_csv("set/annotations.exact.csv").groupby("sweep")]
    assert len(points) > 1 and {len(point) for point in points} == {30}
    different = {column for point in points for column in point if not point[column].equals(points[0][column])}
    assert different == changing | {"query_id", "sweep"}


def test_the_report_names_where_recall_halves(hiss_tracks):
    afbench.generate(hiss_tracks, "set", sweep="speed=80:120:10", chunks=2, seed=1, sample_rate=8000)
    whole = Path("set/recipe.jsonl").read_text()
    shutil.move("set/recipe.jsonl", "set/recipe.jsonl.partial")
    Path("set/recipe.jsonl.partial").write_text("".join(whole.splitlines(keepends=True)[:7]))  # stopped within a draw
    afbench.generate(hiss_tracks, "set", sweep="speed=80:120:10", chunks=2, seed=1, sample_rate=8000)
    assert Path("set/recipe.jsonl").read_text() == whole
    truth = pd.read_csv("set/annotations.csv")
    systems = {"narrow": truth[truth["tempo"].isin([100, 110])], "wide": truth}
    systems["weak"] = truth[truth["tempo"] == 100].assign(reference_end=lambda rows: rows["reference_begin"] + 1)[:1]
    page = afbench.report(None, systems, "r.html", dataset="set").read_text()
    assert "narrow</b>: recall falls to half of its best value at speed 95 and 115." in page
    assert "wide</b>: recall does not fall to half" in page
    assert "weak</b>: recall is too low at every value" in page


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("temp=1:2:1", "did you mean 'tempo'"),
        ("tempo=70:130", "cannot be read"),
        ("tempo=0:100:50", "percent is 0"),
        ("snr=0:50:0.01", "limit"),
    ],
)
def test_a_faulty_sweep(sweep, message):
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.generate(imaginary_tracks(3), sweep=sweep, dry_run=True)


def test_a_held_out_track_may_not_be_among_the_references(hiss_tracks):
    shutil.copytree(Path(hiss_tracks["track_file"][0]).parent, "set/references")
    with pytest.raises(afbench.AfbenchError, match="which are held out"):
        afbench.generate(afbench.list_tracks("set/references"), "set", chunks=3, negatives=0.5)
