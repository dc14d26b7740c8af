"""Rooms near and far, synthetic and recorded; and an SNR by RMS. Each figure is measured from the rendered audio."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import resample_poly

import afbench
from afbench.audio.acoustics import acoustics
from afbench.audio.reverb import coloured_room
from afbench.distortions import COLUMNS
from afbench.leaderboard.suite import load_suite
from afbench.verification.chunks import check_chunk
from tests.generation.test_new_distortions import tags
from tests.helpers import RATE, decoded, hiss, imaginary_tracks, write


def recorded_room(decay, direct_db, seconds=2, floor_db=-200):
    """After 50 ms: a direct sound, noise that falls by 60 dB in `decay`, and the recording's own noise."""
    rng, time = np.random.default_rng(0), np.arange(seconds * RATE)[:, None] / RATE - 0.05
    tail = rng.standard_normal((len(time), 2)) * 10 ** (-3 * time / decay) * (time > 0.004)
    response = tail / np.linalg.norm(tail, axis=0) * 10 ** (-direct_db / 20)
    response[RATE // 20] = 1
    return 0.5 * (response + 10 ** (floor_db / 20) * rng.standard_normal(response.shape))


@pytest.mark.parametrize(
    ("decay", "direct_db", "tagged"),
    [(0.6, -5, {"room:near", "room:short-decay"}), (0.8, -7, {"room:far", "room:long-decay"})],
)
def test_a_recorded_room_is_annotated_with_what_it_has(distort, decay, direct_db, tagged):
    write("rooms/hall.wav", recorded_room(decay, direct_db, floor_db=-75))
    made = distort(hiss(0), 'effect = "room", decay_seconds = 5, direct_db = 20', impulse_dir="rooms")
    assert float(made.row["room_decay"]) == approx(decay, rel=0.07)
    assert float(made.row["room_direct_db"]) == approx(direct_db, abs=0.7)
    assert {tag for tag in tags(made) if tag.startswith("room:")} == tagged


def test_the_direct_sound_is_the_first_and_not_the_strongest():
    response = np.zeros((8000, 1), np.float32)
    response[[100, 400], 0] = 0.5, 1
    assert acoustics(response, 8000).direct_db == approx(-6, abs=0.1)
    assert acoustics(response[:200], 8000) == (0, 60)


@pytest.mark.parametrize("rate", [8000, 48_000])
@pytest.mark.parametrize(("decay", "direct_db"), [(0.3, 6), (1, -25)])
def test_a_synthetic_room_has_its_values_at_any_rate(rate, decay, direct_db):
    for seed in range(3):
        response = np.pad(coloured_room(rate, decay, direct_db, seed), ((rate // 100, 0), (0, 0)))
        power = np.square(resample_poly(response, 8000, rate)).sum(axis=1)  # the direct sound is now sample 80
        assert 10 * np.log10(power[:100].sum() / power[100:].sum()) == approx(direct_db, abs=1.5)  # as in the docs
        early, late = (power[80 + round(8000 * decay * share) :].sum() for share in (0.2, 0.7))
        assert 10 * np.log10(early / late) == approx(30, abs=3)


def test_a_synthetic_room_is_coloured_as_recorded_ones_are():
    """Eleven recorded far rooms were 8 dB weaker at 3 kHz than at 500 Hz, with a spread of 4 dB."""
    spectra = np.array([np.abs(np.fft.rfft(coloured_room(8000, 1, -15, seed)[:, 0])) ** 2 for seed in range(60)])
    tilt = 10 * np.log10(spectra[:, 2500:3500].mean(axis=1) / spectra[:, 400:600].mean(axis=1))
    assert tilt.mean() == approx(-8, abs=3) and tilt.std() > 3


def test_new_recipes_have_the_coloured_room(distort):
    made = distort(hiss(0), 'effect = "room", direct_db = -25')
    spectrum = np.abs(np.fft.rfft(made.query[:, 0])) ** 2 / np.abs(np.fft.rfft(made.clean[:, 0])) ** 2
    assert np.median(spectrum[8 * 15_000 : 8 * 16_000]) < np.median(spectrum[8 * 400 : 8 * 600]) / 10
    assert (made.row["room_decay"], made.row["room_direct_db"]) == ("0.5", "-25")


@pytest.mark.parametrize("name", ["clips", "room", "cafe"])
def test_these_draw_rooms_near_and_far(name):
    (condition,) = (one for one in load_suite(None).conditions if one.name == name)
    afbench.generate(imaginary_tracks(20), "set", profile=condition.profile, chunks=200, seed=1, dry_run=True)
    ratios = pd.read_csv("set/annotations.csv")["room_direct_db"]
    assert (ratios.min(), ratios.max()) == (-15, 6)


@pytest.mark.parametrize(("sweep", "column"), [("direct=-20,5", "room_direct_db"), ("room=0.2,2", "room_decay")])
def test_a_sweep_of_rooms_uses_no_recorded_room(caplog, sweep, column):
    write("rooms/hall.wav", recorded_room(0.5, 0))
    afbench.generate(imaginary_tracks(5), "set", sweep=sweep, impulse_dir="rooms", chunks=3, seed=1, dry_run=True)
    rows = pd.read_csv("set/annotations.csv")
    assert rows[column].tolist() == [float(point.partition("=")[2]) for point in rows["sweep"]]
    assert "rooms is ignored" in caplog.text


@pytest.mark.slow
def test_far_rooms_verify(music_tracks):
    afbench.generate(music_tracks, "set", sweep="direct=-25,-12", chunks=5, seed=1, sample_rate=8000, codec="wav")
    assert afbench.verify("set").faults == []
    exact = pd.read_csv("set/annotations.exact.csv")
    exact[["reference_begin", "reference_end"]] += 0.3
    exact.to_csv("set/annotations.exact.csv", index=False)
    assert sum("than annotated" in fault for fault in afbench.verify("set").faults) >= 8


def test_an_unfinished_dataset_of_white_rooms_is_not_finished_with_others(music_tracks):
    def generate():
        afbench.generate(music_tracks, "set", sweep="room=0.3", chunks=1, seed=1, sample_rate=8000, codec="wav")

    generate()
    manifest = json.loads(Path("set/manifest.json").read_text())
    manifest["tools"]["afbench"] = "1.1.0"
    Path("set/manifest.json").write_text(json.dumps(manifest))
    generate()
    Path("set/manifest.json").write_text(json.dumps(manifest | {"state": "started"}))
    with pytest.raises(afbench.AfbenchError, match=r"afbench 1\.1\.0, not"):
        generate()


def snr_of(query, clean):
    """Of what is left when the music is taken out; a constant counts in neither."""
    query, clean = query - query.mean(axis=0), clean - clean.mean(axis=0)
    music = clean * (query * clean).sum() / (clean**2).sum()
    return 10 * np.log10((music**2).sum() / ((query - music) ** 2).sum())


@pytest.mark.parametrize("lows", ["an offset in the noise", "a rumble in the noise", "an offset in the music"])
def test_an_snr_by_rms_counts_only_what_is_heard(distort, lows):
    music, noise = hiss(0), hiss(1)
    rumble = np.sin(2 * np.pi * 4 * np.arange(len(noise)) / RATE)[:, None]
    if "music" in lows:
        music = music + music.std()
    else:
        noise = noise + noise.std() * (2 * rumble if "rumble" in lows else 1)
    write("noise/hum.wav", noise)
    made = distort(music, 'effect = "sample_noise", snr = 5, snr_by = "rms"', noise_dir="noise")
    assert snr_of(made.query, made.clean) == approx(5, abs=0.1)
    assert (np.abs(np.fft.rfft(made.query[:, 0])) ** 2)[30:35].sum() < 1e-3 * (made.query[:, 0] ** 2).sum() * 8 * RATE


def test_a_recipe_without_the_newer_keys_has_a_white_room(distort):
    made = distort(hiss(0), 'effect = "room", direct_db = -15')
    recipe = json.loads((made.set / "recipe.jsonl").read_text())
    del recipe["chunks"][0]["effects"][0]["coloured"]
    (made.set / "recipe.jsonl").write_text(json.dumps(recipe))
    (again,) = afbench.render(made.set, Path("again"))
    gains = np.abs(np.fft.rfft(decoded(again)[:, 0])) ** 2 / np.abs(np.fft.rfft(made.clean[:, 0])) ** 2
    assert np.median(gains[8 * 15_000 : 8 * 16_000]) == approx(np.median(gains[8 * 400 : 8 * 1400]), rel=0.4)


def test_a_fade_out_does_not_hide_the_recordings_noise():
    response = recorded_room(0.5, 0, seconds=3, floor_db=-69) * np.linspace(3, 0, 3 * RATE).clip(max=1)[:, None]
    assert acoustics(response, RATE).decay_seconds == approx(0.5, rel=0.1)


def test_a_synthetic_room_has_resonances():
    """From one semitone to the next, at 2 to 3 kHz, recorded far rooms vary by 1.5 dB, and white noise by 0.8."""
    edges = (2000 * 2 ** (np.arange(8) / 12)).astype(int)
    spectra = np.array([np.abs(np.fft.rfft(coloured_room(8000, 1, -15, seed)[:, 0])) ** 2 for seed in range(30)])
    levels = 10 * np.log10(np.add.reduceat(spectra, edges, axis=1)[:, :-1] / np.diff(edges))
    assert np.diff(levels, 2, axis=1).std() / 6**0.5 > 1.1


@pytest.mark.parametrize("stage", ['effect = "room", direct_db = -6', 'effect = "room"', 'effect = "none"'])
def test_verify_stays_strict_where_the_direct_sound_is_clear(distort, stage):
    made = distort(hiss(0), stage)
    assert afbench.verify(made.set, threads=1).ok
    exact = pd.read_csv(made.set / "annotations.exact.csv")
    exact[["reference_begin", "reference_end"]] += 0.02
    exact.to_csv(made.set / "annotations.exact.csv", index=False)
    assert any("than annotated" in fault for fault in afbench.verify(made.set, threads=1).faults)


@pytest.mark.parametrize(("direct", "at", "kind"), [(0.6, 0, "found"), (0.2, 0, "fault"), (0.6, 0.03, "fault")])
def test_a_tail_may_outweigh_the_direct_sound_that_leads_it(direct, at, kind):
    excerpt = hiss(0, 4, 8000)[:, 0]
    query = direct * np.pad(excerpt, (round(at * 8000), 800))[:32800] + np.pad(excerpt, (160, 640))
    blank = {column.name: np.nan for column in COLUMNS} | {"tempo": 100, "query_begin": at, "query_end": at + 4}
    row = SimpleNamespace(**blank | {"room": "synthetic-1", "room_direct_db": -9})
    assert check_chunk(row, excerpt, query, exact=True).kind == kind


def test_a_recipe_without_a_lowest_frequency_keeps_its_plain_rms(distort):
    write("noise/hum.wav", hiss(1) + hiss(1).std())
    made = distort(hiss(0), 'effect = "sample_noise", snr = 5, snr_by = "rms"', noise_dir="noise")
    recipe = made.set / "recipe.jsonl"
    recipe.write_text(recipe.read_text().replace('"lowest_hertz":20.0,', ""))
    (again,) = afbench.render(made.set, "again")
    assert snr_of(decoded(again), made.clean) == approx(8, abs=0.1)  # half of the noise's power is its offset
