import json
import os
import shlex
import shutil
import zipfile
from pathlib import Path

import mlcroissant
import pytest

import afbench
from tests.helpers import contents, hiss, rows, write

BY = "https://creativecommons.org/licenses/by/4.0/"


@pytest.fixture
def published(hiss_tracks):
    """A dataset with every kind of source, zipped and unpacked elsewhere."""
    write("noise/rain.wav", hiss(9, 3))
    hiss_tracks.assign(artist="=Zoë", license_url=BY).to_csv("tracks.csv", index=False)
    afbench.generate("tracks.csv", "set", chunks=4, seed=3, sample_rate=16000, negatives=0.5, noise_dir="noise")
    shutil.unpack_archive(afbench.package("set", "set.zip"), "elsewhere")
    return Path("elsewhere/set")


def test_it_renders_again_from_its_recipe_and_references_alone(cli, published):
    queries = contents("set/queries")
    for name in ("set", "noise", published / "queries"):
        shutil.rmtree(name)
    for path in published.glob("*.*"):
        path.name == "recipe.jsonl" or path.unlink()
    assert sorted(os.listdir(published / "sources")) == ["held-out", "noise"]
    assert cli("render", published).status == cli("render", "set.zip", "-q", "again").status == 0
    assert contents(published / "queries") == contents("again") == queries


def test_the_card_the_credits_and_the_croissant(cli, published):
    credits = rows(published / "ATTRIBUTION.csv")
    audio = [*published.glob("references/*"), *published.glob("sources/held-out/*")]
    assert {row["track_id"] for row in credits} == {path.stem for path in audio}
    assert {(row["artist_name"], row["license_url"]) for row in credits} == {("'=Zoë", BY)}
    records = mlcroissant.Dataset(published / "croissant.json").records("annotations")
    assert [record["annotations/query_end"] for record in records] == [
        int(row["query_end"]) for row in rows("set/annotations.csv")
    ]
    card = (published / "README.md").read_text()
    assert "| chunks | 4 |" in card and BY in card
    cli(*shlex.split(next(line for line in card.splitlines() if "afbench generate" in line))[1:])
    assert contents("dataset") == contents("set")


def test_unknown_licences_get_a_warning(music_set, caplog):
    afbench.package(music_set, "set.zip")
    assert "No licence is known for" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"file": "../secret.wav"}, "must be a file under"),
        ({"file": "references/../../secret.wav"}, "must be a file under"),
        ({"file": "/secret.wav"}, "must be a file under"),
        ({"effects": [{"effect": "room", "seed": 0, "file": "secret.wav"}]}, "must be a file under"),
        ({"effects": [{"effect": "filter", "text": "volume=2"}]}, "line 1"),
        ({"effects": [{"effect": "reverb", "command": "true"}]}, "unknown key"),
        ({"effects": [{"effect": "ladspa", "library": "a,volume=2", "plugin": "b"}]}, "should match pattern"),
        ({"effects": [{"effect": "ladspa", "library": "tap_echo", "plugin": "b"}]}, "--allow-plugin tap_echo"),
        ({"length": 2**28, "effects": [{"effect": "speed", "percent": 25}]}, "would last"),
        ({"query_id": "../query0000"}, "should match pattern"),
    ],
)
def test_a_recipe_is_only_data(change, message):
    write("set/references/a.wav", hiss(1, 2))
    chunk = {"reference_id": "a", "file": "references/a.wav", "begin": 0, "length": 8000, "effects": []}
    recipe = {"query_id": "query0000", "codec": "wav", "sample_rate": 8000, "chunks": [chunk]}
    (recipe if "query_id" in change else chunk).update(change)
    Path("set/recipe.jsonl").write_text(json.dumps(recipe))
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.render("set")
    assert not Path("set/queries").exists()


def test_an_allowed_plugin_is_loaded(distort, system_tools):
    made = distort(hiss(0), 'effect = "ladspa", library = "tap_sigmoid", plugin = "tap_sigmoid"')
    afbench.render(made.set, "again", allow_plugins=["tap_sigmoid"])
    assert contents("again") == contents(made.set / "queries")


@pytest.mark.parametrize(
    ("member", "megabytes", "message"),
    [
        ("../escaped.txt", 0, "leads out"),
        ("/escaped.txt", 0, "leads out"),
        ("set\\..\\..\\x", 0, "leads out"),
        ("set/big", 260, "absurd"),
    ],
)
def test_a_hostile_zip_is_refused(member, megabytes, message):
    with zipfile.ZipFile("bad.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("set/annotations.csv", "reference_id,query_id\n")
        archive.writestr(member, bytes(megabytes << 20))
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.verify("bad.zip")
