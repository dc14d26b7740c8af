import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import afbench
from tests.helpers import ffmpeg, hiss, tone, track_list, write


@pytest.fixture
def dataset(music_set):
    return Path(shutil.copytree(music_set, "set"))


def as_pex_makes_it(dataset):
    for name in ("annotations.exact.csv", "recipe.jsonl", "manifest.json"):
        (dataset / name).unlink()


def shift(dataset, stretched, seconds):
    """Move one chunk in the query, in both annotation files, and return its name."""
    exact, whole = (pd.read_csv(dataset / name) for name in ("annotations.exact.csv", "annotations.csv"))
    row = exact.index[((exact["tempo"] != 100) == stretched) & exact["merge_next"].notna()][0]
    for column, outward in (("query_begin", np.floor), ("query_end", np.ceil)):
        exact.loc[row, column] += seconds
        whole.loc[row, column] = outward(exact.loc[row, column])
    exact.to_csv(dataset / "annotations.exact.csv", index=False)
    whole.to_csv(dataset / "annotations.csv", index=False)
    return f"{exact['query_id'][row]}, {exact['reference_id'][row]}"


@pytest.mark.slow
def test_a_sound_dataset_passes_as_a_zip_and_in_whole_seconds(cli, dataset):
    ran = cli("verify", afbench.package(dataset, "set.zip"))
    assert (ran.status, ran.out) == (0, "12 of 12 chunks found at the annotated position, 0 inconclusive, 0 errors.\n")
    as_pex_makes_it(dataset)
    assert cli("verify", dataset).out == ran.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stretched", "seconds", "pex"), [(False, 0.003, False), (True, 0.06, False), (False, 3, True)]
)
def test_a_shifted_annotation(dataset, stretched, seconds, pex):
    chunk = shift(dataset, stretched, seconds)
    if pex:
        as_pex_makes_it(dataset)
    (fault,) = afbench.verify(dataset).faults
    assert fault.startswith(chunk) and "earlier than annotated" in fault


@pytest.mark.slow
def test_a_change_to_the_whole_seconds_alone(dataset):
    whole = pd.read_csv(dataset / "annotations.csv")
    whole.loc[4, "reference_end"] += 1
    whole.to_csv(dataset / "annotations.csv", index=False)
    (fault,) = afbench.verify(dataset).faults
    assert "disagree on reference_end" in fault


@pytest.mark.parametrize("pex", [False, True])
@pytest.mark.slow
def test_swapped_references(dataset, pex):
    one, other = sorted((dataset / "references").iterdir())[:2]
    for old, new in ((one, "spare"), (other, one), ("spare", other)):
        shutil.move(old, new)
    if pex:
        as_pex_makes_it(dataset)
    result = afbench.verify(dataset)
    swapped = pd.read_csv(dataset / "annotations.csv")["reference_id"].isin([one.stem, other.stem]).sum()
    assert result.found == 12 - swapped and len(result.faults) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["queries", "references"])
def test_a_cut_off_file(cli, dataset, folder):
    path = min((dataset / folder).iterdir())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 4])
    ran = cli("verify", dataset)
    assert ran.status == 1 and "is cut off at" in ran.out


def test_missing_and_changed_files(dataset):
    shutil.unpack_archive(afbench.package(dataset, "set.zip"), "out")
    Path("out/set/queries/query0001.mp3").unlink()
    Path("out/set/queries/query0000.mp3").write_text("not audio")
    faults = "\n".join(afbench.verify("out/set").faults)
    for told in ("query0001 is missing", "query0000 is not decodable", "query0000.mp3 does not match its checksum"):
        assert told in faults


def test_a_steady_tone_is_not_judged():
    Path("plain.toml").touch()
    afbench.generate(track_list([write("a.wav", tone(440))]), "set", profile="plain.toml", chunks=1, seed=1)
    result = afbench.verify("set")
    assert (result.ok, result.found) == (True, 0)
    assert "too steady" in result.unjudged[0]


def test_rows_lost_from_both_files(dataset):
    for name in ("annotations.csv", "annotations.exact.csv"):
        pd.read_csv(dataset / name)[1:].to_csv(dataset / name, index=False)
    assert afbench.verify(dataset).faults == ["The annotations have 11 rows, but the manifest counts 12."]


@pytest.mark.slow
def test_a_reference_that_is_damaged_before_the_chunk():
    ffmpeg("-i", write("a.wav", hiss(1, 40)), "a.ogg")
    data = bytearray(Path("a.ogg").read_bytes())
    data[len(data) // 10 : len(data) // 10 + 50] = bytes(50)
    Path("a.ogg").write_bytes(data)
    Path("plain.toml").touch()
    afbench.generate(track_list(["a.ogg"], 40), "set", profile="plain.toml", chunks=1, seed=1)
    assert afbench.verify("set").found == 1
    Path("a.ogg").unlink()
    ffmpeg("-i", "a.wav", "a.ogg")  # mended after the chunk was cut, so the chunk is now early
    assert not afbench.verify("set").ok
