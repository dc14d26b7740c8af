"""Each distortion, heard in the rendered query."""

import numpy as np
import pytest
from pytest import approx

from tests.helpers import RATE, band_db, clicks, hiss, lufs, peak_hertz, position, tone, write

CLICKS = [2.4, 3.1, 4.0, 5.2, 6.1, 7.3, 8.2, 9.5]


def residue(made):
    """The query's music, and what is left without it."""
    music = made.clean * (made.query * made.clean).sum() / (made.clean**2).sum()
    return music, made.query - music


def test_a_plain_chunk_is_the_reference_at_minus_24_lufs(distort):
    made = distort(hiss(0))
    assert lufs(made.query) == approx(-24, abs=0.1)
    assert np.abs(residue(made)[1]).max() < 1e-3  # so each channel is still its own


@pytest.mark.parametrize(
    ("stage", "seconds", "hertz", "tempo", "pitch"),
    [
        ('effect = "tempo", percent = 125', 6.4, 440, "125", ""),
        ('effect = "pitch", cents = 700', 8, 659.26, "100", "700"),
        ('effect = "tempo_and_pitch", percent = 80', 10, 352, "80", "-386"),
    ],
)
def test_tempo_and_pitch(distort, toolset, stage, seconds, hertz, tempo, pitch):
    made = distort(tone(440), stage)
    assert len(made.query) == round(seconds * RATE)
    assert peak_hertz(made.query) == approx(hertz, abs=1)
    assert lufs(made.query) == approx(-24, abs=0.2)
    assert (made.row["tempo"], made.row["pitch"]) == (tempo, pitch)


@pytest.mark.parametrize(
    ("stage", "speed", "rate"),
    [
        ('effect = "tempo", percent = 50', 0.5, 44100),
        ('effect = "tempo", percent = 190', 1.9, 48000),
        ('effect = "tempo", percent = 60', 0.6, 16000),
        ('effect = "pitch", cents = -1200', 1, 44100),
        ('effect = "pitch", cents = 1200', 1, 44100),
    ],
)
def test_stretched_clicks_stay_within_25_ms(distort, toolset, stage, speed, rate):
    made = distort(clicks(CLICKS, rate=rate), stage, rate=rate)
    for time in CLICKS:
        expected, reach = round((time - 2) / speed * rate), rate // 10
        heard = np.abs(made.query[expected - reach : expected + reach, 0]).argmax() - reach
        assert abs(heard) / rate < 0.025


@pytest.mark.parametrize(
    ("effect", "corner", "stopped", "passed"), [("high_pass", 400, 100, 5000), ("low_pass", 3000, 6000, 300)]
)
def test_filters_are_second_order_butterworth(distort, effect, corner, stopped, passed):
    made = distort(hiss(0), f'effect = "{effect}", hertz = {corner}')

    def gain(hertz):
        return band_db(made.query, hertz) - band_db(made.clean, hertz)

    ratio = np.tan(np.pi * stopped / RATE) / np.tan(np.pi * corner / RATE)  # as the bilinear transform warps it
    assert gain(corner) - gain(passed) == approx(-3.01, abs=0.4)
    assert gain(stopped) - gain(passed) == approx(-10 * np.log10(1 + max(ratio, 1 / ratio) ** 4), abs=1)
    assert made.row[effect] == str(corner)


def test_echo(distort):
    made = distort(clicks(CLICKS), 'effect = "echo", delay_ms = 120, decay = 0.4')
    assert made.query[round(0.52 * RATE), 0] / made.query[round(0.4 * RATE), 0] == approx(0.4, abs=0.01)
    assert (made.row["echo_delay"], made.row["echo_decay"]) == ("120", "0.4")


def test_reverb_rings_for_about_a_second_and_a_half_and_adds_no_delay(distort, toolset):
    made = distort(clicks([2.5, 4.3, 6.1, 7.9, 9.7]), 'effect = "reverb"')
    assert abs(np.abs(made.query[:RATE, 0]).argmax() - RATE // 2) < 20
    early, late = ((made.query[round(at * RATE) :][: RATE // 5] ** 2).sum() for at in (0.6, 1.1))
    assert 0.5 * 60 / (10 * np.log10(early / late)) == approx(1.6, abs=0.5)
    assert made.row["reverb"] == "1"


@pytest.mark.parametrize(("color", "slope", "snr"), [("white", 0, 15), ("pink", -3, 5), ("brown", -6, 0)])
def test_continuous_noise(distort, toolset, color, slope, snr):
    made = distort(hiss(0), f'effect = "continuous_noise", color = "{color}", snr = {snr}')
    music, noise = residue(made)
    assert lufs(music) == approx(-24, abs=0.2)
    assert lufs(music) - lufs(noise) == approx(snr, abs=0.5)
    assert (band_db(noise, 4000) - band_db(noise, 1000)) / 2 == approx(slope, abs=0.7)
    assert (made.row["noise_type"], made.row["noise_color"], made.row["noise_snr"]) == ("continuous", color, str(snr))


def test_pulsating_noise_is_on_every_other_second(distort):
    music, noise = residue(distort(hiss(0), 'effect = "pulsating_noise", color = "pink", snr = 10'))
    seconds = noise.reshape(8, RATE, 2)
    assert lufs(music) - lufs(seconds[::2].reshape(-1, 2)) == approx(10, abs=0.5)
    assert seconds[1::2].std() < 0.01 * seconds[::2].std()


@pytest.mark.slow
def test_each_synthetic_ambience_has_its_snr(distort):
    heard = set()
    for seed in range(20):
        made = distort(hiss(0), 'effect = "sample_noise", snr = 5', seed=seed)
        music, noise = residue(made)
        assert lufs(music) - lufs(noise) == approx(5, abs=0.5)
        heard.add(made.row["noise_file"])
        if len(heard) == 3:
            break
    assert heard == {"synthetic-street", "synthetic-park", "synthetic-crowd"}


def test_a_short_recording_loops(distort, tmp_path):
    recording = hiss(9, seconds=1.5)
    write(tmp_path / "noise/cafe.wav", recording)
    write(tmp_path / "noise/mute.wav", np.zeros((RATE, 2)))
    made = distort(hiss(0), 'effect = "sample_noise", snr = 0', noise_dir=tmp_path / "noise")
    music, noise = residue(made)
    assert lufs(music) - lufs(noise) == approx(0, abs=0.5)
    for second in range(8):
        piece = noise[second * RATE :][:2000]
        at = position(piece, np.concatenate([recording, recording]))
        assert np.corrcoef(piece[:, 0], np.concatenate([recording, recording])[at:][:2000, 0])[0, 1] > 0.7
    assert (made.row["noise_type"], made.row["noise_file"]) == ("sample", "cafe.wav")


@pytest.mark.parametrize("codec", ["wav", "mp3"])
def test_nothing_clips(distort, codec):
    made = distort(clicks(CLICKS), codec=codec)  # at -24 LUFS, these clicks would be far over full scale
    assert 0.5 < np.abs(made.query).max() < 0.99
