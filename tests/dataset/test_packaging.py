import hashlib
import os
import shutil
import zipfile
from pathlib import Path

import pytest

import afbench
from tests.helpers import contents


@pytest.fixture
def dataset(hiss_tracks):
    afbench.generate(hiss_tracks, "set", difficulty="easy", chunks=3, seed=1)
    return Path("set")


def test_a_zip_holds_real_files_and_no_path_of_this_machine(dataset, hiss_tracks, tmp_path):
    (dataset / "my-matches.csv").write_text("private")
    with zipfile.ZipFile(afbench.package(dataset, "set.zip")) as archive:
        archive.extractall("out")
        methods = {Path(entry.filename).suffix: entry.compress_type for entry in archive.infolist()}
    unpacked, original = contents("out/set"), contents(dataset)
    del original["my-matches.csv"]
    assert "my-matches.csv" not in unpacked
    assert {name: unpacked[name] for name in original} == original
    assert not any(str(tmp_path.parent).encode() in content for content in unpacked.values())
    assert (methods[".mp3"], methods[".csv"]) == (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    sums = dict(reversed(line.split("  ")) for line in unpacked.pop("SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(content).hexdigest() for name, content in unpacked.items()}


def test_the_same_dataset_elsewhere_gives_the_same_bytes(dataset):
    shutil.copytree(dataset, "moved/set")
    os.utime("moved/set/annotations.csv", (1e9, 1e9))
    assert afbench.package(dataset, "a.zip").read_bytes() == afbench.package("moved/set", "b.zip").read_bytes()


def test_a_dataset_from_the_toolkit_has_its_paths_rewritten(dataset, hiss_tracks):
    for name in ("recipe.jsonl", "manifest.json", "annotations.exact.csv", "tracks.csv"):
        (dataset / name).unlink()
    hiss_tracks.to_csv(dataset / "fma_tracks.csv", index=False)
    with zipfile.ZipFile(afbench.package(dataset, "set.zip")) as archive:
        assert archive.read("set/fma_tracks.csv").splitlines()[1] == b"hiss0,references/hiss0.wav,12"


@pytest.mark.parametrize("folder", ["queries", "references"])
def test_missing_audio_leaves_no_zip(dataset, folder):
    next((dataset / folder).iterdir()).unlink()
    with pytest.raises(afbench.AfbenchError, match=f"{folder} lacks 1 file"):
        afbench.package(dataset, "set.zip")
    assert os.listdir() == ["set"]


def test_a_stray_query_is_not_published(dataset):
    shutil.copy(dataset / "queries/query0000.mp3", dataset / "queries/old.mp3")
    with pytest.raises(afbench.AfbenchError, match="holds 2 files, not the 1"):
        afbench.package(dataset, "set.zip")
    assert afbench.verify(dataset).faults == ["The query old is not in the recipe."]
