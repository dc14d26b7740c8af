"""Edge cases of keeping files, locks, fallbacks, size limits and licences."""

import gzip
import json
import shutil
import zipfile
from pathlib import Path

import psutil
import pytest

import afbench
from afbench.common.files import scratch_folder
from tests.helpers import hiss, imaginary_tracks, write
from tests.mocks import PROFILE, RATE, Ear, noise_tracks

CC0 = "https://creativecommons.org/publicdomain/zero/1.0/"


def write_suite(stages=""):
    conditions = '[{ name = "only", profile = "eight.toml", chunks = 1 }]'
    Path("suite.toml").write_text(f'name = "tiny"\nversion = 1\nsample_rate = 8000\nconditions = {conditions}\n')
    Path("eight.toml").write_text(PROFILE + stages)


def run(out="out"):
    return afbench.run("music", out, matchers={"mine": Ear()}, suite="suite.toml")


def test_results_for_other_music_can_still_be_opened():
    write_suite()
    noise_tracks("music", range(2))
    first = run()
    noise_tracks("music", [2])
    run()
    assert afbench.Leaderboard.load("out/replaced/1") == first


def test_a_live_folder_is_kept_by_a_container_that_cannot_see_its_process(monkeypatch):
    with scratch_folder(Path()) as live:
        monkeypatch.setattr(psutil, "pid_exists", lambda _: False)
        with scratch_folder(Path()):
            assert live.exists()


def test_stretching_without_the_rubberband_program_is_in_the_signature(system_tools, monkeypatch):
    write_suite('stages = [{ one_of = [{ effect = "tempo", percent = 110 }] }]')
    noise_tracks("music", range(2))
    Path("bin").mkdir()
    Path("bin/ffmpeg").symlink_to(shutil.which("ffmpeg"))
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    assert "|fallbacks:stretch" in run().signature


def test_the_size_limit_applies_to_a_compressed_file_after_unpacking():
    Path("profile.toml").write_bytes(gzip.compress(b"stages = []\n" + b"# padding\n" * 200_000))
    with pytest.raises(afbench.AfbenchError, match="more than the limit of 1 MiB"):
        afbench.generate(imaginary_tracks(3), "set", profile="profile.toml", chunks=1, dry_run=True)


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


def test_a_foreign_mp3_among_the_queries_of_an_unrecorded_dataset_is_kept():
    write_suite()
    noise_tracks("music", range(2))
    run()
    Path("out/datasets/only/.afbench-files.json").unlink()  # Version 1.2.0 wrote no such record.
    song = write(Path("out/datasets/only/queries/song.mp3"), hiss(9, 1, RATE), RATE).read_bytes()
    run()
    assert [path.read_bytes() for path in Path("out/replaced").rglob("song.mp3")] == [song]
