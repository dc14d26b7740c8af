"""The names, order and dates of a sweep's queries tell nothing, and a sweep of afbench 1.1.0 keeps the names it has."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import afbench
from afbench.dataset.layout import Layout
from afbench.dataset.revealing_ids import ids_reveal_excerpts
from afbench.generation.rendering import mix, pending_queries
from tests.helpers import ROOT, contents, imaginary_tracks, track_list

STORED = ROOT / "tests/stored/sweep-1.1.0.zip"
AS_STORED = {"sweep": "length=1,2,3", "chunks": 3, "seed": 1, "sample_rate": 8000, "distractors": "all"}
SMALL = {"sweep": "length=1,2,3", "chunks": 8, "seed": 1, "sample_rate": 8000, "codec": "wav", "threads": 1}


def truth_of(dataset):
    return pd.read_csv(f"{dataset}/annotations.exact.csv", dtype={"reference_id": str})


def recall_by_copying(dataset, order):
    """The cheat knows the answers of the longest queries, and gives each other query that of the next in `order`."""
    truth = truth_of(dataset).set_index("query_id").loc[order]
    copied = truth["reference_id"].where(truth["sweep"] == truth["sweep"].max()).bfill()
    return (copied == truth["reference_id"])[truth["sweep"] == "length=1"].mean()


def test_copying_a_neighbours_answer_is_no_better_than_chance():
    afbench.generate(imaginary_tracks(500), "set", sweep="length=1,2,9", chunks=200, seed=1, dry_run=True)
    truth = truth_of("set").sort_values("query_id")
    assert truth["query_id"].tolist() == [f"query{number:04}" for number in range(600)]
    assert recall_by_copying("set", truth["query_id"]) < 0.04  # by chance 1/200 + 1/500
    # Each value has a third of the ids that leave any one remainder, and of any run of ids: 67 ± 7 of 200.
    for ids in (truth[::3], truth[1::3], truth[:200]):
        assert ids["sweep"].value_counts().reindex(truth["sweep"].unique()).between(45, 89).all()
    assert not ids_reveal_excerpts(Layout.of("set"))


@pytest.mark.slow
def test_the_order_and_dates_of_the_files_are_those_of_their_names(hiss_tracks):
    afbench.generate(hiss_tracks, "set", **SMALL)
    afbench.render("set", "again", threads=1)
    names = [f"query{number:04}.wav" for number in range(24)]
    Path("plain").mkdir()  # shows how this file system lists files that were made in order
    for name in names:
        Path("plain", name).touch()
    for folder in ("set/queries", "again"):
        assert sorted(os.listdir(folder)) == names
        for date in ("st_mtime_ns", "st_ctime_ns"):
            dates = [getattr(os.stat(f"{folder}/{name}"), date) for name in names]
            assert dates == sorted(dates)
    assert os.listdir("set/queries") == os.listdir("plain")
    entries = zipfile.ZipFile(afbench.package("set", "blind.zip", blind=True)).infolist()
    assert [Path(entry.filename).name for entry in entries if "/queries/" in entry.filename] == names
    assert len({entry.date_time for entry in entries}) == 1


@pytest.mark.parametrize("codec", ["mp3", "aac", "wav", "flac", "opus"])
def test_no_tag_names_the_excerpt_or_the_value(hiss_tracks, codec):
    afbench.generate(hiss_tracks, "set", **SMALL | {"chunks": 1, "codec": codec})
    for data in contents("set/queries").values():
        assert not any(word in data for word in (b"hiss", b"length", b"query"))


@pytest.mark.parametrize(("module", "step"), [(mix, "encode"), (pending_queries.shutil, "copyfile")])
@pytest.mark.slow
def test_a_sweep_that_is_stopped_goes_on_to_the_same_bytes(hiss_tracks, monkeypatch, module, step):
    afbench.generate(hiss_tracks, "whole", **SMALL)
    real, calls = getattr(module, step), []

    def stops_once(*arguments):
        calls.append(arguments)
        if len(calls) == 14:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(module, step, stops_once)
    with pytest.raises(KeyboardInterrupt):
        afbench.generate(hiss_tracks, "set", **SMALL)
    with pytest.raises(afbench.AfbenchError, match="already there"):
        afbench.generate(hiss_tracks, annotation_file="set/other.csv", query_dir="set/queries", **SMALL)
    calls += [None] * 100
    stopped_at = len(calls)
    afbench.generate(hiss_tracks, "set", **SMALL)
    assert contents("set") == contents("whole") and len(os.listdir("set/queries")) == 24
    assert len(calls) - stopped_at == (12 if step == "encode" else 11)  # four whole excerpts, or 13 files, were done


@pytest.fixture
def old_tracks():
    """Unpacks the stored sweep as `old`, as if this machine's tools had made it, and makes its like as `new`."""
    shutil.unpack_archive(STORED)
    os.rename("sweep-1.1.0", "old")
    tracks = track_list(sorted(shutil.copytree("old/references", Path("music")).iterdir()), 11.0)
    afbench.generate(tracks, "new", **AS_STORED)
    old, new = (json.loads(Path(name, "manifest.json").read_text()) for name in ("old", "new"))
    old["tools"] = new["tools"] | {"afbench": "1.1.0"}
    Path("old/manifest.json").write_text(json.dumps(old, indent=2) + "\n")
    Path("old/SHA256SUMS").unlink()
    return tracks


def interrupt(dataset, lines):
    journal = Path(dataset, "recipe.jsonl").rename(f"{dataset}/recipe.jsonl.partial")
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:lines]))
    manifest = Path(dataset, "manifest.json")
    manifest.write_text(manifest.read_text().replace('"complete"', '"started"'))
    for path in [*Path(dataset).glob("annotations*"), *sorted(Path(dataset, "queries").iterdir())[lines:]]:
        path.unlink()


@pytest.mark.slow
def test_a_seed_gives_the_audio_that_it_gave_in_1_1_0(old_tracks, caplog):
    old, new = truth_of("old"), truth_of("new")
    assert old.drop(columns="query_id").equals(new.drop(columns="query_id"))
    assert not old["query_id"].equals(new["query_id"])
    afbench.render("old", "again")
    assert "may differ" not in caplog.text
    for was, now in zip(old["query_id"], new["query_id"], strict=True):
        assert Path(f"again/{was}.mp3").read_bytes() == Path(f"new/queries/{now}.mp3").read_bytes()
    assert afbench.verify(STORED).found == afbench.verify("new").found == 9


def test_a_finished_old_sweep_stays_as_it_is(old_tracks, caplog):
    before = contents("old")
    afbench.generate(old_tracks, "old", **AS_STORED)
    assert contents("old") == before and "neighbouring ids share an excerpt" in caplog.text


def test_half_an_old_sweep_is_finished_with_its_old_names(old_tracks):
    before = contents("old")
    interrupt("old", 4)
    afbench.generate(old_tracks, "old", **AS_STORED)
    assert all(Path("old", name).read_bytes() == before[name] for name in ("recipe.jsonl", "manifest.json"))
    assert afbench.verify("old").found == 9 and ids_reveal_excerpts(Layout.of("old"))


def test_overwriting_half_an_old_sweep_keeps_none_of_it(old_tracks):
    interrupt("old", 4)
    afbench.generate(old_tracks, "old", **AS_STORED, overwrite=True)
    assert contents("old/queries") == contents("new/queries") and not ids_reveal_excerpts(Layout.of("old"))


def test_a_version_with_other_audio_is_not_resumed(old_tracks):
    Path("old/manifest.json").write_text(Path("old/manifest.json").read_text().replace('"1.1.0"', '"1.0.0"'))
    with pytest.raises(afbench.AfbenchError, match=r"afbench 1\.0\.0, not"):
        afbench.generate(old_tracks, "old", **AS_STORED)


def test_packing_an_old_sweep_blind_says_what_it_gives_away(cli, old_tracks):
    assert recall_by_copying("old", sorted(truth_of("old")["query_id"])) == 1
    for _ in ("by the manifest", "by the annotations alone"):
        told = cli("package", "old", "--blind", "-o", "old.zip").err
        assert "Do not use old.zip for a challenge" in told and "a new --out" in told
        assert "challenge" not in cli("package", "new", "--blind", "-o", "new.zip").err
        for name in ("old", "new"):
            Path(name, "manifest.json").unlink(missing_ok=True)


def test_ids_that_are_in_order_by_chance_or_in_no_sweep_give_nothing_away():
    in_order = 0
    for seed in range(8):
        afbench.generate(imaginary_tracks(3), f"{seed}", sweep="length=1,2", chunks=1, seed=seed, dry_run=True)
        in_order += truth_of(seed)["query_id"].is_monotonic_increasing
        assert not ids_reveal_excerpts(Layout.of(f"{seed}"))
    assert in_order
    afbench.generate(imaginary_tracks(30), "plain", chunks=50, seed=1, dry_run=True)
    assert truth_of("plain")["query_id"].is_monotonic_increasing and not ids_reveal_excerpts(Layout.of("plain"))
