"""Odd audio: it is used in full, or named with the reason."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pytest import approx

import afbench
from tests.helpers import RATE, clicks, decoded, hiss, lufs, rows, track_list, write


@pytest.mark.parametrize(("music", "spike"), [(1, 17_000), (1, 40), (0.02, 1)])
@pytest.mark.slow
def test_a_spike_silences_neither_its_chunk_nor_the_neighbours(music, spike, hiss_tracks, caplog):
    audio = music * hiss(7, 20)
    audio[10 * RATE] = spike
    soundfile.write("spiked.wav", audio, RATE, "FLOAT")
    Path("plain.toml").touch()
    tracks = track_list(["spiked.wav", *hiss_tracks["track_file"][:2]], [20, 12, 12])
    afbench.generate(tracks, "set", profile="plain.toml", chunks=9, seed=1, codec="wav")
    for row in rows("set/annotations.exact.csv"):
        query = decoded(f"set/queries/{row['query_id']}.wav")
        assert lufs(query[round(float(row["query_begin"]) * RATE) :][:RATE]) == approx(-24, abs=0.5)
    assert "drowned by a spike: spiked.wav" in caplog.text


@pytest.mark.parametrize(("samples", "channels"), [(2048, 1), (200, 2), (RATE // 2, 9), (RATE // 2, 32)])
def test_any_impulse_response_is_used(distort, samples, channels):
    response = np.zeros((samples, channels))
    response[[10, 110]] = [[0.8], [0.4]]
    write("rooms/hall.wav", response)
    made = distort(clicks(np.arange(2.5, 10)), 'effect = "room"', impulse_dir="rooms")
    assert made.query[RATE // 2 + 100, 0] / made.query[RATE // 2, 0] == approx(0.5, abs=0.01)


def test_what_is_no_impulse_response_is_named(distort, caplog):
    write("rooms/hall.wav", hiss(1, 2) * np.exp(-0.69 * np.arange(2 * RATE) / RATE)[:, None])  # it rings for 10 s
    write("rooms/fan.wav", hiss(2, 30))
    Path("rooms/head.sofa").write_text("?")
    assert distort(hiss(0), 'effect = "room"', impulse_dir="rooms").row["room"] == "hall.wav"
    assert "1 file, not an impulse response" in caplog.text and "fan.wav" in caplog.text and "head.sofa" in caplog.text


@pytest.mark.parametrize("padding", [(0, 4), (4, 0), (1.5, 1.5)])
def test_padded_noise_is_used_without_its_padding(distort, padding):
    write("noise/dog.wav", np.pad(hiss(3, 1), [[round(side * RATE) for side in padding], (0, 0)]))
    made = distort(hiss(0), 'effect = "sample_noise", snr = 0', noise_dir="noise")
    noise = made.query - made.clean * (made.query * made.clean).sum() / (made.clean**2).sum()
    assert noise.reshape(16, -1).std(axis=1).min() > 0.01


def test_noise_that_is_never_of_use_is_named(hiss_tracks, caplog):
    write("noise/good.wav", hiss(3, 2))
    write(
        "noise/pause.wav", np.pad(hiss(4, 0.5), [(0, 3 * RATE), (0, 0)]) + np.pad(hiss(5, 0.5), [(3 * RATE, 0), (0, 0)])
    )
    write("noise/blip.wav", hiss(6, 0.02))
    Path("noisy.toml").write_text('[[stages]]\none_of = [{ effect = "sample_noise", snr = 0 }]')
    afbench.generate(hiss_tracks, "set", profile="noisy.toml", chunks=6, seed=1, noise_dir="noise", codec="wav")
    skipped = {line.rpartition("/")[2]: line for line in caplog.messages if line.startswith("Skipped")}
    assert "shorter than 0.06 s" in skipped["blip.wav"] and "silent for 2 s" in skipped["pause.wav"]


@pytest.mark.parametrize(("seconds", "drawn"), [("2", {2}), ("[1, 2.5]", {1, 2.5})])
def test_a_joins_length_is_given_as_an_effects_value_is(hiss_tracks, seconds, drawn):
    Path("gaps.toml").write_text(f'[joins]\ntypes = ["gap"]\nseconds = {seconds}')
    afbench.generate(hiss_tracks, "set", profile="gaps.toml", chunks=30, seed=1, dry_run=True)
    recipes = map(json.loads, Path("set/recipe.jsonl").read_text().splitlines())
    assert {chunk["join"]["length"] / RATE for recipe in recipes for chunk in recipe["chunks"][1:]} == drawn
