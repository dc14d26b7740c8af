"""The distortions that the three difficulties do not use: each is heard, keeps time, and has a column and a tag."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from tests.generation.test_distortions import CLICKS, residue
from tests.helpers import RATE, band_db, clicks, hiss, lufs, peak_hertz, position, table, tone, write

STAGES = {  # a stage, its column and value, and its tag
    "mp3": ('effect = "codec", codec = "mp3", kbps = 8', "codec_kbps", "8", "codec:mp3"),
    "aac": ('effect = "codec", codec = "aac", kbps = 16', "codec", "aac", "codec:16kbps"),
    "opus": ('effect = "codec", codec = "opus", kbps = 12', "codec", "opus", "codec:opus"),
    "compression": ('effect = "compression", ratio = 8', "compression", "8", "compression"),
    "clipping": ('effect = "clipping", percent = 20', "clipping", "20", "clipping"),
    "equalizer": ('effect = "equalizer", hertz = 1000, gain_db = 12', "eq_gain", "12", "equalizer"),
    "dropouts": ('effect = "dropouts", percent = 10, milliseconds = 50', "dropouts", "10", "dropouts"),
    "room": ('effect = "room", decay_seconds = 0.6, direct_db = 3', "room", "synthetic-0.6s", "room"),
    "speech": ('effect = "speech", snr = -10', "speech_file", "synthetic-crowd", "speech:-10dB"),
}


def tags(made):
    return afbench.evaluate(made.set / "annotations.csv", table()).levels["files"].tags.index


@pytest.mark.parametrize("name", STAGES)
def test_timing_column_and_tag(distort, toolset, name):
    stage, column, value, tag = STAGES[name]
    made = distort(hiss(0), stage)
    assert len(made.query) == len(made.clean)
    for second in (1, 6):
        assert position(made.clean[second * RATE :][:RATE], made.query) / RATE == approx(second, abs=0.001)
    assert made.row[column] == value and list(made.row).index(column) >= 22
    assert tag in tags(made)


@pytest.mark.parametrize("codec", ["mp3", "aac", "opus"])
def test_a_lower_bit_rate_does_more_harm(distort, codec):
    low, high = (distort(hiss(0), f'effect = "codec", codec = "{codec}", kbps = {kbps}') for kbps in (8, 64))
    assert (
        band_db(low.query, 9000) - band_db(low.query, 1000)
        < -30
        < band_db(high.query, 9000) - band_db(high.query, 1000)
    )


def test_compression_divides_a_step_in_level_by_its_ratio(distort):
    steps = tone(500) * np.where(np.arange(12 * RATE) < 6 * RATE, 1, 0.25)[:, None]  # 12 dB down halfway
    made = distort(steps, 'effect = "compression", ratio = 4, threshold_db = -55')
    assert 20 * np.log10(made.query[RATE : 3 * RATE].std() / made.query[5 * RATE : 7 * RATE].std()) == approx(
        3, abs=0.3
    )


def test_clipping_flattens_its_share_of_the_samples(distort):
    sizes = np.abs(distort(hiss(0), STAGES["clipping"][0]).query)
    assert (sizes > 0.999 * sizes.max()).mean() == approx(0.2, abs=0.005)


def test_equalizer(distort):
    made = distort(hiss(0), STAGES["equalizer"][0])
    peak, far = (band_db(made.query, hertz) - band_db(made.clean, hertz) for hertz in (1000, 16000))
    assert peak - far == approx(12, abs=0.3)


def test_speed(distort):
    made = distort(tone(440), 'effect = "speed", percent = 125')
    assert (len(made.query), peak_hertz(made.query)) == (6.4 * RATE, approx(550, abs=0.5))
    assert (made.row["tempo"], made.row["pitch"], made.row["resampled"]) == ("125", "386", "1")
    assert "resampled" in tags(made)
    last = np.abs(distort(clicks(CLICKS), 'effect = "speed", percent = 125').query[5 * RATE + RATE // 2 :, 0]).argmax()
    assert 5.5 + last / RATE == approx((9.5 - 2) / 1.25, abs=0.001)


def test_dropouts(distort):
    silent = np.abs(distort(hiss(0), STAGES["dropouts"][0]).query).sum(axis=1) == 0
    assert silent.mean() == approx(0.1, abs=0.002)
    assert (np.diff(silent.astype(int)) == 1).sum() == approx(8 * 0.1 / 0.05, abs=1)


def test_a_synthetic_room_has_its_decay(distort):
    query = distort(clicks([2.5, 4.3, 6.1, 7.9, 9.7]), STAGES["room"][0]).query
    early, late = ((query[round(at * RATE) :][: RATE // 10] ** 2).sum() for at in (0.52, 0.72))
    assert 10 * np.log10(early / late) == approx(20, abs=2)  # 60 dB in 0.6 s


def test_the_users_impulse_response_adds_no_delay(distort):
    response = np.zeros((RATE // 2, 2))
    response[[4410, 8820]] = [[0.8], [0.4]]
    write("rooms/hall.wav", response)
    made = distort(clicks(CLICKS), 'effect = "room"', impulse_dir="rooms")
    assert made.query[round(0.5 * RATE), 0] / made.query[round(0.4 * RATE), 0] == approx(0.5, abs=0.01)
    assert made.row["room"] == "hall.wav"


def test_the_users_speech_over_music(distort):
    write("talk/news.wav", tone(300))
    music, speech = residue(distort(hiss(0), 'effect = "speech", snr = -10', speech_dir="talk"))
    assert (lufs(music) - lufs(speech), peak_hertz(speech)) == (approx(-10, abs=0.5), approx(300, abs=1))


def test_any_plugin_is_heard(distort, system_tools):
    made = distort(
        tone(500), 'effect = "ladspa", library = "tap_tremolo", plugin = "tap_tremolo", controls = [5, 100, 0]'
    )
    assert peak_hertz(np.abs(made.query) - np.abs(made.query).mean()) == approx(5, abs=0.2)
    assert (made.row["ladspa"], "ladspa:tap_tremolo" in tags(made)) == ("tap_tremolo", True)


def test_a_plugins_latency_is_taken_out(distort, system_tools):
    made = distort(hiss(0), 'effect = "ladspa", library = "tap_limiter", plugin = "tap_limiter"')  # 25 ms of look-ahead
    assert position(made.clean[RATE : 2 * RATE], made.query) == RATE


def test_a_chain_keeps_time(distort):
    chain = ['effect = "speed", percent = 80', *(STAGES[name][0] for name in ("equalizer", "compression", "opus"))]
    query = distort(clicks(CLICKS), *chain).query
    assert 9 + np.abs(query[9 * RATE :, 0]).argmax() / RATE == approx((9.5 - 2) / 0.8, abs=0.001)


def test_a_missing_plugin_stops_the_run_before_it_starts(distort):
    with pytest.raises(afbench.AfbenchError, match="cannot run the LADSPA plugin nothing of nowhere"):
        distort(hiss(0), 'effect = "ladspa", library = "nowhere", plugin = "nothing"')
    assert not Path("run0/set").exists()


def test_snr_by_rms(distort):
    music, noise = residue(distort(tone(50), 'effect = "continuous_noise", color = "white", snr = 5, snr_by = "rms"'))
    assert 20 * np.log10(music.std() / noise.std()) == approx(5, abs=0.1)
    assert lufs(music) - lufs(noise) < 0  # by loudness, a bass tone is far weaker


def test_a_microphone_loses_bass_and_adds_no_delay(distort):
    made = distort(hiss(0), 'effect = "microphone"')
    assert (
        band_db(made.query, 1000) - band_db(made.query, 30) > 8 and position(made.query[5000:50000], made.clean) == 5000
    )
    write("mics/phone.wav", np.array([0, 0, 0.8, 0.4] + [0] * 500))
    made = distort(clicks(CLICKS), 'effect = "microphone"', microphone_dir="mics")
    assert made.row["microphone"] == "phone.wav"
