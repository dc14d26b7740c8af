import json
import os
import shlex
import shutil
import zipfile
from pathlib import Path

import mlcroissant
import pytest

import afbench
from tests.helpers import contents, hiss, rows, track_list, write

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
        ("set/big", 260, "implausible"),
    ],
)
def test_a_hostile_zip_is_refused(member, megabytes, message):
    with zipfile.ZipFile("bad.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("set/annotations.csv", "reference_id,query_id\n")
        archive.writestr(member, bytes(megabytes << 20))
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.verify("bad.zip")


def test_croissant_keeps_ids_that_look_like_numbers(cli):
    tracks = track_list([write(f"000/{name}.wav", hiss(int(name))) for name in ("000050", "000051")])
    afbench.generate(tracks, "set", difficulty="easy", chunks=2, seed=1, sample_rate=8000)
    assert "package with --creator, --url, --license, --date" in cli("package", "set", "-o", "set.zip").err
    flags = ["--creator", "A lab", "--url", "https://example.org", "--license", BY, "--date", "2031-01-31"]
    assert "Croissant" not in cli("package", "set", "-o", "set.zip", *flags).err
    shutil.unpack_archive("set.zip", "out")
    dataset = mlcroissant.Dataset("out/set/croissant.json")
    assert (dataset.metadata.url, dataset.metadata.date_published.year) == ("https://example.org", 2031)
    for table in ("annotations", "references"):
        records = list(dataset.records(table))
        assert sorted(record[f"{table}/reference_id"] for record in records) == [b"000050", b"000051"]
        assert all(Path("out/set", record[f"{table}/reference_file"].decode()).is_file() for record in records)
    assert [record["queries/query_id"] for record in dataset.records("queries")] == [b"query0000"]


@pytest.mark.parametrize("separator", ["/", "\\"])
def test_a_zip_from_another_packer(separator):
    afbench.generate(track_list([write("é日.wav", hiss(1))]), "set", difficulty="easy", seed=1, sample_rate=8000)
    stand_in = "x" * len("é日".encode())  # so that zipfile leaves the UTF-8 flag off
    with zipfile.ZipFile("other.zip", "w") as archive:
        archive.writestr(f"set{separator}", "")
        for name, data in contents("set").items():
            archive.writestr(f"set/{name}".replace("/", separator).replace("é日", stand_in), data)
    Path("other.zip").write_bytes(
        Path("other.zip").read_bytes().replace(f"{stand_in}.wav".encode(), "é日.wav".encode())
    )
    assert (afbench.verify("other.zip").faults, afbench.verify("other.zip").found) == ([], 1)


CC0 = "https://creativecommons.org/publicdomain/zero/1.0/"


@pytest.mark.parametrize(
    ("licences", "extra", "expected"),
    [
        ({"license_url": [CC0, BY]}, None, [BY, CC0]),
        pytest.param({"license": [CC0, CC0]}, None, [CC0], marks=pytest.mark.slow),
        ({"license_url": [CC0, ""], "license_title": ["CC0", "All rights reserved"]}, None, None),
        pytest.param({"license_url": [CC0, ""]}, None, None, marks=pytest.mark.slow),
        pytest.param({"license_url": [CC0, "unknown"]}, None, None, marks=pytest.mark.slow),
        ({"license_url": [CC0, CC0]}, "noise", None),
        pytest.param({"license_url": [CC0, CC0]}, "queries from elsewhere", None, marks=pytest.mark.slow),
    ],
)
def test_a_licence_is_stated_only_if_every_file_has_one(hiss_tracks, caplog, licences, extra, expected):
    noise = {"noise_dir": Path(write("noise/rain.wav", hiss(9, 3))).parent} if extra == "noise" else {}
    profile = {"stages": [{"one_of": [{"effect": "sample_noise", "snr": 10}]}] if noise else []}
    tracks = hiss_tracks[:2].assign(**licences)
    options = {"chunks": 1, "seed": 1, "codec": "wav", "sample_rate": 8000, "distractors": "all"}
    afbench.generate(tracks, "set", profile=profile, **options, **noise)
    if extra == "queries from elsewhere":
        os.remove("set/manifest.json")
    with zipfile.ZipFile(afbench.package("set", "set.zip")) as archive:
        metadata, card = json.loads(archive.read("set/croissant.json")), archive.read("set/README.md").decode()
    assert metadata.get("license") == expected
    assert ("No licence is stated for the dataset" in card) == ("names no licence" in caplog.text) == (not expected)
    assert ("No licence is known for 1 recording" in card) == (extra == "noise")
    assert ("All rights are reserved for 1 track" in caplog.text) == ("license_title" in licences)


@pytest.mark.parametrize("is_ours_with_more", [False, True])
def test_a_zip_with_someone_elses_files_is_not_replaced(music_set, is_ours_with_more):
    if is_ours_with_more:
        afbench.package(music_set, "set.zip")
        afbench.package(music_set, "set.zip")  # its own zip is replaced
    with zipfile.ZipFile("set.zip", "a") as archive:
        archive.writestr("backup/annotations.csv", "mine")
    with pytest.raises(afbench.AfbenchError, match="is not an unchanged zip from"):
        afbench.package(music_set, "set.zip")
    assert zipfile.ZipFile("set.zip").read("backup/annotations.csv") == b"mine"


def test_a_rerecording_does_not_inherit_the_licence_of_its_tracks(hiss_tracks):
    options = {"chunks": 1, "seed": 1, "codec": "wav", "sample_rate": 8000}
    afbench.generate(hiss_tracks[:2].assign(license_url=CC0), "set", profile={"stages": []}, **options)
    manifest = json.loads(Path("set/manifest.json").read_text())
    take = {"name": "take.wav", "sha256": "0" * 64, "marks": 2, "queries": 1, "clock_ppm": 0, "delay": 0}
    manifest["rerecordings"] = [
        {"played": "0", "takes": [take], "seconds": {}, "left_out": {}, "has_exact_times": True}
    ]
    Path("set/manifest.json").write_text(json.dumps(manifest))
    with zipfile.ZipFile(afbench.package("set", "set.zip")) as archive:
        assert "license" not in json.loads(archive.read("set/croissant.json"))
