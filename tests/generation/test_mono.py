"""Queries of one channel are as true to their annotations as those of two."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pytest import approx

import afbench
from afbench.audio.reverb import synthetic_room
from afbench.leaderboard.suite import load_suite
from tests.helpers import clicks, contents, decoded, hiss, lufs, position, rows, tone, write
from tests.mocks import PROFILE, SUITE, Ear, noise_tracks

RATE = 22050


def query_of(made):
    audio, rate = soundfile.read(made.set / "queries/query0000.wav", always_2d=True)
    assert (audio.shape[1], rate) == (1, RATE)
    return audio


def test_it_is_the_mean_of_the_channels_at_the_loudness_of_stereo(distort):
    made = distort(hiss(0, rate=RATE), rate=RATE, mono=True)
    query = query_of(made)
    assert np.corrcoef(query[:, 0], made.clean.mean(axis=1))[0, 1] > 0.9999
    assert lufs(np.repeat(query, 2, axis=1), RATE) == approx(-24, abs=0.2)


def test_channels_that_cancel_leave_the_first(distort):
    made = distort(hiss(0, rate=RATE)[:, :1] * [1, -1], rate=RATE, mono=True)
    assert np.corrcoef(query_of(made)[:, 0], made.clean[:, 0])[0, 1] > 0.9999


@pytest.mark.parametrize("noise", ['"sample_noise"', '"speech"', '"continuous_noise", color = "white"'])
def test_the_snr_is_that_of_the_one_channel(distort, noise):
    made = distort(tone(1000, rate=RATE), f"effect = {noise}, snr = 5", rate=RATE, mono=True)
    query, clean = query_of(made), made.clean[:, :1]
    music = clean * (query * clean).sum() / np.square(clean).sum()
    assert lufs(music, RATE) - lufs(query - music, RATE) == approx(5, abs=0.3)


@pytest.mark.parametrize(
    "stage",
    [
        *(f'effect = "codec", codec = "{codec}", kbps = 32' for codec in ("mp3", "aac", "opus")),
        *(f'effect = "codec", codec = "mp3", kbps = {kbps}' for kbps in (8, 16, 64)),
        'effect = "compression", ratio = 4',
        'effect = "reverb"',
        'effect = "room", direct_db = 6',
        'effect = "microphone"',
        'effect = "ladspa", library = "tap_tubewarmth", plugin = "tap_tubewarmth"',
    ],
)
def test_no_effect_moves_the_music_or_changes_its_loudness(distort, system_tools, stage):
    made = distort(hiss(0, rate=RATE), stage, rate=RATE, mono=True)
    query = query_of(made)
    assert len(query) == 8 * RATE
    assert position(made.clean[RATE:-RATE].mean(axis=1, keepdims=True), query) == approx(RATE, abs=2)
    assert lufs(np.repeat(query, 2, axis=1), RATE) == approx(-24, abs=0.3)


@pytest.mark.parametrize(("percent", "rate"), [(60, 22050), (85, 8000), (150, 16000), (200, 22050), (70, 32000)])
def test_stretched_clicks_stay_within_25_ms(distort, toolset, percent, rate):
    times = np.arange(2.4, 9.5, 0.9)
    made = distort(clicks(times, rate=rate), f'effect = "tempo", percent = {percent}', rate=rate, mono=True)
    for time in times:
        expected, reach = round((time - 2) * 100 / percent * rate), rate // 10
        assert abs(np.abs(made.query[expected - reach : expected + reach, 0]).argmax() - reach) / rate < 0.025


def test_a_recorded_room_is_heard_by_its_stronger_channel(distort):
    response = np.zeros((RATE // 2, 2))
    response[[0, 2000], 0], response[[100, 4100], 1] = (0.2, 0.2), (0.8, 0.4)
    write("rooms/one.wav", response, RATE)
    made = distort(clicks(np.arange(2.5, 10), rate=RATE), 'effect = "room"', rate=RATE, mono=True, impulse_dir="rooms")
    direct, first_channels, second_channels = query_of(made)[RATE // 2 + np.array([0, 1900, 4000]), 0]
    assert (first_channels / direct, second_channels / direct) == approx((0, 0.5), abs=0.01)


@pytest.mark.parametrize("codec", ["mp3", "aac", "opus", "flac"])
def test_chunks_lie_within_a_millisecond_in_every_format(hiss_tracks, codec):
    afbench.generate(hiss_tracks, "set", profile={}, chunks=1, seed=1, codec=codec, sample_rate=RATE, mono=True)
    (row,) = rows("set/annotations.exact.csv")
    reference = decoded(f"set/references/{row['reference_id']}.wav", RATE)
    piece = reference[round((float(row["reference_begin"]) + 1) * RATE) :][:RATE]
    path = Path(f"set/queries/query0000.{codec}")
    assert position(piece, decoded(path, RATE)) / RATE == approx(1, abs=1e-3)
    kilobits = path.stat().st_size * 8 / 1000 / float(row["query_end"])
    assert codec == "flac" or 45 < kilobits < 80


def test_the_recipe_renders_it_again_and_stereo_is_another_dataset(hiss_tracks, cli):
    hiss_tracks.to_csv("tracks.csv", index=False)
    command = "generate", "tracks.csv", "--out", "set", "-n", 2, "-s", 1, "-d", "easy"
    assert cli(*command, "--mono").status == 0
    assert soundfile.info("set/queries/query0000.mp3").channels == 1
    assert json.loads(Path("set/manifest.json").read_text())["settings"]["mono"] is True
    afbench.package("set", "set.zip")
    assert " --mono" in zipfile.ZipFile("set.zip").read("set/README.md").decode()
    afbench.render("set", "again")
    assert contents("again") == contents("set/queries")
    assert "mono True, not None" in cli(*command).err


def test_a_recorded_room_is_annotated_as_the_channel_that_is_heard(distort):
    near, far = (synthetic_room(RATE, 0.5, direct_db, 1)[:, 0] for direct_db in (6, -15))
    write("rooms/one.wav", np.stack([0.45 * near / np.linalg.norm(near), 0.5 * far / np.linalg.norm(far)], 1), RATE)
    made = distort(hiss(0, rate=RATE), 'effect = "room"', rate=RATE, mono=True, impulse_dir="rooms")
    assert float(rows(made.set / "annotations.csv")[0]["room_direct_db"]) == approx(-15, abs=1.5)


def test_a_mono_suite_has_mono_queries():
    noise_tracks("music")
    Path("suite.toml").write_text("mono = true" + SUITE)
    Path("eight.toml").write_text(PROFILE)
    afbench.run("music", "out", matchers=[Ear()], suite="suite.toml", only="second", tune=False)
    assert {soundfile.info(path).channels for path in Path("out/datasets/second/queries").iterdir()} == {1}
    assert load_suite(None).mono
