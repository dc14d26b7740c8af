"""That a re-recording is an ordinary dataset, and that nothing is lost in making one."""

import json
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import afbench
from tests import mocks
from tests.helpers import contents, decoded, ffmpeg, hiss, rows, write
from tests.rerecording.channels import RATE, in_room, paused, read, recorded, with_noise


@pytest.fixture(scope="module")
def phone(tmp_path_factory, played):
    """From a far room, with query0000 interrupted."""
    folder = tmp_path_factory.mktemp("phone")
    heard = with_noise(in_room(paused(played.audio, played.spans["query0000"][0] + RATE, 1), 0.8), played.spans, 15)
    return afbench.rerecord(played.dataset, recorded(heard, str(folder / "take.wav"), ppm=200), folder / "phone").folder


def shift(folder, seconds):
    """Move the first annotation in its reference, in both files alike."""
    exact = pd.read_csv(folder / "annotations.exact.csv")
    exact.loc[0, ["reference_begin", "reference_end"]] += seconds
    exact.to_csv(folder / "annotations.exact.csv", index=False)
    for name in ("reference_begin", "query_begin", "reference_end", "query_end"):
        exact[name] = (np.floor if "begin" in name else np.ceil)(exact[name])
    exact.to_csv(folder / "annotations.csv", index=False)


def test_annotations_negatives_and_references_carry_over(played, phone):
    for table in ("annotations.csv", "annotations.exact.csv"):
        assert rows(phone / table) == [row for row in rows(played.dataset / table) if row["query_id"] != "query0000"]
    assert contents(phone / "references") == contents(played.dataset / "references")
    assert contents(phone / "sources") == contents(played.dataset / "sources") != {}
    annotated = {row["query_id"] for row in rows(played.dataset / "annotations.csv")}
    (negative,) = set(played.ids[1:]) - annotated
    claim = pd.DataFrame({"reference_id": [rows(phone / "annotations.csv")[0]["reference_id"]], "query_id": [negative]})
    assert afbench.evaluate(matches=claim, dataset=phone).false_alarms["negative_count"] == 1
    counts = json.loads((phone / "manifest.json").read_text())["counts"]
    assert [counts[key] for key in ("queries", "seconds", "negative_queries", "negative_seconds")] == [4, 24, 1, 6]


def test_it_verifies_and_packages(phone):
    result = afbench.verify(afbench.package(phone, "phone.zip"), threads=1)
    assert result.ok and result.found == result.chunks == 3
    card = zipfile.ZipFile("phone.zip").read("phone/README.md").decode()
    assert "No recipe can render" in card and "4 were kept, and 1 left out" in card and "afbench render" not in card
    for dataset in (phone, "phone.zip"):
        with pytest.raises(afbench.AfbenchError, match="is a re-recording, which no recipe can render"):
            afbench.render(dataset, "again")


@pytest.mark.parametrize("seconds", [-0.12, 0.12])
def test_verify_fails_a_shifted_annotation_in_a_room(phone, seconds):
    shift(copy := Path(shutil.copytree(phone, "copy", symlinks=True)), seconds)
    (fault,) = afbench.verify(copy, threads=1).faults
    assert "than annotated" in fault


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "is_ok"), [(0.02, True), (0.04, False), (-0.04, False)])
def test_verify_allows_25_ms_without_a_room(played, seconds, is_ok):
    shift(afbench.rerecord(played.dataset, played.file, "out").folder, seconds)
    assert afbench.verify("out", threads=1).ok == is_ok


def test_verify_names_missing_and_stray_files(phone):
    copy = Path(shutil.copytree(phone, "copy", symlinks=True))
    for query in query_files(copy):
        query.rename(query.with_stem("x" + query.stem))
    (copy / "annotations.exact.csv").unlink()
    faults = " ".join(afbench.verify(copy, threads=1).faults)
    assert faults.count("is missing") >= 5 and faults.count("is not in the manifest") == 4


def query_files(folder):
    return sorted(Path(folder, "queries").iterdir())


@pytest.mark.slow
def test_a_zip_is_the_same_dataset_as_its_folder(played):
    archive = afbench.package(played.dataset, "set.zip")
    assert afbench.playback(archive, "play.wav").file.read_bytes() == played.file.read_bytes()
    afbench.rerecord(archive, played.file, "out")
    assert contents("out/references") == contents(played.dataset / "references")
    assert not any(path.is_symlink() for path in Path("out").rglob("*"))


def test_a_dataset_of_another_toolkit_with_mixed_formats(cli):
    write("pex/references/007.wav", hiss(1, 9, 16000), 16000)
    write("pex/queries/a b.flac", read("pex/references/007.wav")[RATE : 7 * RATE], RATE)
    ffmpeg("-i", write("noise.wav", hiss(2, 2, 22050), 22050), "pex/queries/none.ogg")
    table = "reference_id,query_id,reference_begin,reference_end,query_begin,query_end,remark\n007,a b,1,7,0,6,mine\n"
    Path("pex/annotations.csv").write_text(table)
    assert "play.flac has 2 queries" in cli("playback", "pex", "-o", "play.flac").err
    assert "out has 2 of the 2 queries" in cli("rerecord", "pex", "play.flac", "--out", "out").err
    assert Path("out/annotations.csv").read_text() == table
    assert [(info.samplerate, info.frames) for info in map(soundfile.info, query_files("out"))] == [
        (RATE, 6 * RATE),
        (22050, len(decoded("pex/queries/none.ogg", 22050))),
    ]
    assert (result := afbench.verify(afbench.package("out", "out.zip"), threads=1)).ok and result.found == 1
    assert b"not generated by afbench" in zipfile.ZipFile("out.zip").read("out/README.md")


@pytest.mark.slow
def test_a_take_of_negatives_alone_is_a_dataset(played):
    (negative,) = set(played.ids) - {row["query_id"] for row in rows(played.dataset / "annotations.csv")}
    begin, end = played.spans[negative]
    made = afbench.rerecord(played.dataset, recorded(played.audio[begin - 5 * RATE : end + 5 * RATE]), "out")
    assert made.queries == [negative] and afbench.verify("out", threads=1).ok


def test_playback_replaces_only_its_own_file(other):
    dataset = Path(shutil.copytree(other.dataset, "set"))
    afbench.playback(dataset, afbench.playback(dataset, "play.flac").file)
    ffmpeg("-i", "play.flac", "take.flac")
    write("song.wav", hiss(0, 1))
    before = contents(".")
    for output, why in {
        "take.flac": "is not replaced",
        "song.wav": "is not replaced",
        "set/queries/new.wav": "would change that dataset",
        "play.m4a": r"must end in \.wav or \.flac",
    }.items():
        with pytest.raises(afbench.AfbenchError, match=why):
            afbench.playback(dataset, output)
    assert contents(".") == before


def test_a_wav_that_would_be_too_large_is_refused(other, monkeypatch):
    monkeypatch.setattr("afbench.rerecording.playback._LARGEST_WAV", other.file.stat().st_size - 1000)
    with pytest.raises(afbench.AfbenchError, match=r"write play\.flac instead"):
        afbench.playback(other.dataset, "play.wav")
    assert afbench.playback(other.dataset, "play.flac").seconds == len(other.audio) / RATE


def test_nothing_is_written_over(other, hiss_tracks):
    dataset = Path(shutil.copytree(other.dataset, "set"))
    Path("out").mkdir()
    afbench.rerecord(dataset, other.file, "out")
    Path("notes.m4a").write_text("not audio")
    before = contents(".")
    for take, out, why in (
        (other.file, "out", "is not replaced"),
        (other.file, "set", "is not replaced"),
        (other.file, "notes.m4a", "is not replaced"),
        (other.file, "set/references/new", "would change that dataset"),
        ("absent.wav", "new", "no such file"),
        ("notes.m4a", "new", "not decodable"),
        ([], "new", "No take was given"),
    ):
        with pytest.raises(afbench.AfbenchError, match=why):
            afbench.rerecord(dataset, take, out)
    with pytest.raises(afbench.AfbenchError, match="is a re-recording"):
        afbench.generate(hiss_tracks, "out", profile=mocks.EIGHT_SECONDS, chunks=1, overwrite=True)
    assert contents(".") == before and not Path("new").exists()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_take(other):
    peaks = []
    for times in (2, 20):
        take = recorded(np.tile(other.audio, times))
        tracemalloc.start()
        afbench.rerecord(other.dataset, take, f"out{times}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 3e6  # the longer take has 20 MB more samples


@pytest.mark.slow
def test_it_serves_as_a_condition_of_a_suite(noise_set):
    afbench.playback(noise_set, "play.wav")
    afbench.rerecord(noise_set, recorded(read("play.wav") / 2, late=3), "phone")
    Path("suite.toml").write_text('name = "own"\nversion = 1\nconditions = [{ name = "phone", dataset = "phone" }]\n')
    afbench.run("music", matchers={"ear": mocks.Ear()}, suite="suite.toml", out="run")
    (system,) = json.loads(Path("run/results.json").read_text())["systems"]
    assert system["conditions"]["phone"]["recall"] == 1


def test_the_tags_of_an_imported_dataset_carry_over():
    write("song.wav", hiss(1, 9, RATE), RATE)
    write("clip.wav", read("song.wav")[RATE : 7 * RATE], RATE)
    Path("truth.csv").write_text("query,answer,time,tags\nclip.wav,song.wav,1,tv;=live\n")
    afbench.convert("truth.csv", "imported")
    afbench.playback("imported", "play.flac")
    folder = afbench.rerecord("imported", "play.flac", "out").folder
    scores = afbench.evaluate(
        matches=pd.DataFrame({"reference_id": ["song"], "query_id": ["clip"]}), dataset=folder, level="files"
    )
    assert list(scores.levels["files"].tags.index) == ["=live", "tv"]
