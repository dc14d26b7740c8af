"""What is kept of a take, and how exactly it is cut."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

import afbench
from afbench.rerecording import marks
from tests.helpers import hiss, rows, write
from tests.rerecording.channels import RATE, in_room, paused, play, read, recorded, with_noise, without, worst_error


def test_a_perfect_channel_gives_the_queries_back(played):
    made = afbench.rerecord(played.dataset, played.file, "out")
    assert (made.queries, made.left_out) == (played.ids, {})
    for name in played.ids:
        assert np.array_equal(read(f"out/queries/{name}.flac"), read(played.dataset / f"queries/{name}.wav"))


@pytest.mark.parametrize(
    ("room", "snr", "name", "ppm"),
    [
        pytest.param(None, 90, "take.wav", 300, id="fast clock"),
        pytest.param(None, 90, "take.wav", -300, id="slow clock", marks=pytest.mark.slow),
        pytest.param(2.0, 90, "take.wav", 0, id="far room"),
        pytest.param(0.4, 90, "take.wav", 0, id="far in a dry room", marks=pytest.mark.slow),
        pytest.param(None, 0, "take.wav", 0, id="noise", marks=pytest.mark.slow),
        pytest.param(None, 90, "take.m4a", 0, id="aac", marks=pytest.mark.slow),
        pytest.param(2.0, 0, "take.m4a", -300, id="all"),
    ],
)
def test_queries_are_in_place(played, room, snr, name, ppm):
    heard = with_noise(in_room(played.audio, room) if room else played.audio, played.spans, snr)
    made = afbench.rerecord(played.dataset, recorded(heard, name, late=7.31, ppm=ppm, rate=22050), "out")
    assert made.queries == played.ids
    assert worst_error("out", heard, played.spans) < 0.005
    assert made.takes[0].clock_ppm == pytest.approx(ppm, abs=30)


def long_queries(count):
    for number in range(count):
        write(f"long/queries/q{number}.wav", hiss(number, 100, RATE), RATE)
    write("long/references/r.wav", hiss(0, 100, RATE), RATE)
    Path("long/annotations.csv").write_text("reference_id,query_id\nr,q0\n")
    return play("long", "play.wav")


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_drift_is_taken_out_of_long_queries(count):
    played = long_queries(count)  # 300 ppm of 100 s is 30 ms
    assert afbench.rerecord("long", recorded(played.audio, ppm=300), "out").queries == played.ids
    assert worst_error("out", played.audio, played.spans) < 0.002


@pytest.mark.slow
def test_a_short_pause_in_the_only_query_is_not_taken_for_drift():
    played = long_queries(1)
    with pytest.raises(afbench.AfbenchError, match=r"No query was recorded intact.*q0 .*clock drift"):
        afbench.rerecord("long", recorded(paused(played.audio, 50 * RATE, 0.08)), "out")
    assert not Path("out").exists()


def test_a_glide_before_a_sweep_is_not_its_first_arrival(played):
    heard = in_room(played.audio)
    sweep = np.flatnonzero(played.audio[played.spans["query0001"][1] :])[0] + played.spans["query0001"][1]
    heard[sweep + 2000 - 800 :][:2000] += 0.5 * played.audio[sweep + 2000 :][:2000]  # a quarter of it, 0.1 s early
    assert afbench.rerecord(played.dataset, recorded(heard), "out").queries == played.ids
    assert worst_error("out", heard, played.spans) < 0.005


def test_a_mark_has_died_away_when_its_query_begins(other):
    marks_alone = other.audio.copy()
    for begin, end in other.spans.values():
        marks_alone[begin:end] = 0
    echoes = in_room(marks_alone, decay=2.0)
    for begin, end in other.spans.values():
        assert 20 * np.log10(echoes[begin : begin + RATE // 10].std() / other.audio[begin:end].std()) < -40


# In each of these, query0002 lies from `begin` to `end`.
DAMAGE = {
    "pause": (lambda audio, begin, end: paused(audio, begin + 3 * RATE, 4), "interrupted, with 4.00 s too much"),
    "short pause": (lambda audio, begin, end: paused(audio, begin + RATE, 0.04), "0.04 s too much"),
    "pause near the end": (lambda audio, begin, end: paused(audio, end - RATE // 4, 2), "2.00 s too much"),
    "pause near the start": (lambda audio, begin, end: paused(audio, begin + RATE // 4, 2), "2.00 s too much"),
    "skip": (lambda audio, begin, end: without(audio, begin + RATE, begin + RATE + 400), "0.05 s too little"),
    "mute": (
        lambda audio, begin, end: paused(without(audio, end - 2 * RATE, end - RATE), end - 2 * RATE, 1),
        "at 4.0 s",
    ),
    "all muted": (lambda audio, begin, end: paused(without(audio, begin, end), begin, 6), "muted at 0.0 s"),
    "stall": (
        lambda audio, begin, end: paused(without(audio, end - 2400, end - 800), begin + RATE, 0.2),
        "out of place from 1.0 s",
    ),
    "taken out": (lambda audio, begin, end: without(audio, begin, end), "6.00 s too little"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.slow
def test_a_damaged_query_is_left_out_and_named(played, damage, caplog):
    harm, reason = DAMAGE[damage]
    take = with_noise(harm(played.audio, *played.spans["query0002"]), played.spans, snr=30)
    made = afbench.rerecord(played.dataset, recorded(take, ppm=300), "out")
    assert list(made.left_out) == ["query0002"] and reason in made.left_out["query0002"]
    assert "query0002 (in take.wav" in caplog.text
    assert sorted(path.stem for path in Path("out/queries").iterdir()) == made.queries
    assert worst_error("out", played.audio, played.spans) < 0.005
    assert "query0002" not in {row["query_id"] for row in rows("out/annotations.exact.csv")}


def test_a_muted_player_is_found_while_the_noise_goes_on(other):
    take = other.audio.copy()
    take[other.spans["query0001"][0] + RATE // 4 :][: RATE // 2] = 0
    take = recorded(with_noise(take, other.spans, snr=10))
    assert list(afbench.rerecord(other.dataset, take, "out").left_out) == ["query0001"]


def test_a_dropout_of_the_recorder_is_found_under_loud_noise(played):
    take = with_noise(in_room(played.audio), played.spans)
    take[played.spans["query0001"][0] + RATE :][: RATE // 2] = 0
    assert list(afbench.rerecord(played.dataset, recorded(take), "out").left_out) == ["query0001"]


@pytest.mark.parametrize("seconds_before", [0, 0.8, 2.5, 4, 5])  # the tones last from 3.5 to 1.6 s before a query
def test_a_pause_between_queries_costs_none(played, seconds_before):
    take = paused(played.audio, played.spans["query0002"][0] - round(seconds_before * RATE), 3.3)
    assert afbench.rerecord(played.dataset, recorded(with_noise(take, played.spans, 30)), "out").left_out == {}
    assert worst_error("out", played.audio, played.spans) < 0.005


@pytest.mark.parametrize(("edge", "lost"), [(0, ["query0001"]), (1, ["query0002"])])
def test_an_edit_may_remove_a_whole_query_with_either_mark(played, edge, lost):
    take = without(played.audio, played.spans["query0001"][edge], played.spans["query0002"][edge])
    assert list(afbench.rerecord(played.dataset, recorded(take), "out").left_out) == lost
    assert worst_error("out", played.audio, played.spans) < 0.005


def test_two_halves_of_equal_queries_are_not_one_query(played):
    take = without(played.audio, *(played.spans[name][0] + 3 * RATE for name in ("query0001", "query0002")))
    assert list(afbench.rerecord(played.dataset, recorded(take), "out").left_out) == ["query0001", "query0002"]


def test_a_lost_mark_costs_the_queries_beside_it(played):
    take = played.audio.copy()
    take[played.spans["query0001"][1] : played.spans["query0002"][0]] = 0
    assert afbench.rerecord(played.dataset, recorded(take), "out").left_out == {
        "query0001": "in take.wav, the marker after it was not found",
        "query0002": "in take.wav, the marker before it was not found",
    }


def test_takes_complete_each_other(played):
    early = recorded(played.audio[: played.spans["query0003"][1] - RATE], "early.wav", ppm=300)
    late = recorded(played.audio[played.spans["query0001"][0] + RATE :] / 2, "late.flac", ppm=-300, rate=16000)
    assert afbench.rerecord(played.dataset, early, "early").left_out == {
        "query0003": "in early.wav, it is cut off at the end",
        "query0004": "its markers were not found",
    }
    assert "cut off at the start" in afbench.rerecord(played.dataset, late, "late").left_out["query0001"]
    made = afbench.rerecord(played.dataset, [early, late], "both")
    assert made.left_out == {} and [take.queries for take in made.takes] == [3, 2]
    assert worst_error("both", played.audio, played.spans) < 0.005


def test_playing_again_replaces_what_was_cut_short(other):
    take = np.concatenate([other.audio[: other.spans["query0002"][0] + RATE // 2], other.audio])
    assert afbench.rerecord(other.dataset, recorded(take), "out").left_out == {}
    assert worst_error("out", other.audio, other.spans) < 0.005


def test_a_channel_that_keeps_no_waveform(played):
    """As a neural codec may: the spectrogram survives, and its phase does not."""
    transform = signal.ShortTimeFFT(signal.windows.hann(256, sym=False), 64, RATE)
    spectra = np.abs(transform.stft(played.audio))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape))
    heard = transform.istft(spectra * phases, k1=len(played.audio))
    assert afbench.rerecord(played.dataset, recorded(heard, late=2), "out").queries == played.ids
    assert worst_error("out", heard, played.spans) < 0.025


def test_a_take_of_another_dataset_is_refused(played, other):
    take = recorded(with_noise(in_room(other.audio), other.spans), "wrong.wav")
    with pytest.raises(afbench.AfbenchError, match=r"wrong\.wav is a take of another dataset"):
        afbench.rerecord(played.dataset, [played.file, take], "out")
    assert [path.name for path in Path().iterdir()] == ["wrong.wav"]


def test_music_and_silence_have_no_marks(played, music_tracks):
    for take in (music_tracks["track_file"][0], recorded(np.zeros(9 * RATE)), recorded(np.ones(9) / 2, "tiny.wav")):
        with pytest.raises(afbench.AfbenchError, match="has no marker that can be heard"):
            afbench.rerecord(played.dataset, take, "out")


def dataset_of(*queries):
    for number, audio in enumerate(queries):
        write(f"own/queries/q{number}.wav", audio, RATE)
    write("own/references/r.wav", queries[0], RATE)
    Path("own/annotations.csv").write_text("reference_id,query_id\nr,q0\n")
    return play("own", "play.wav")


def test_a_rewind_by_one_bar_of_a_loop_is_an_interruption():
    played = dataset_of(hiss(1, 2, RATE), np.tile(hiss(2, 2, RATE), (3, 1)), hiss(3, 2, RATE))
    at = played.spans["q1"][0] + 3 * RATE
    take = np.concatenate([played.audio[:at], played.audio[at - 2 * RATE :]])
    assert list(afbench.rerecord("own", recorded(take), "out").left_out) == ["q1"]


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "ppm"), [((5, 120, 5), 0), ((120, 120), -300)])
def test_a_short_pause_in_a_long_query_is_not_taken_for_drift(seconds, ppm):
    played = dataset_of(hiss(9, 1, RATE), *(hiss(at, own, RATE) for at, own in enumerate(seconds)))
    take = recorded(paused(played.audio, played.spans["q2"][0] + 3 * RATE, 0.06), ppm=ppm)
    assert "q2" in afbench.rerecord("own", take, "out").left_out


@pytest.mark.parametrize(("channels", "gain"), [(2, 1), (6, 1), (1, 30), (1, 1e-4)])
def test_the_sound_may_be_in_any_channel_and_at_any_level(other, channels, gain):
    take = np.zeros((len(other.audio), channels))
    take[:, channels // 2] = gain * other.audio
    soundfile.write("take.wav", take, RATE, "FLOAT")
    assert afbench.rerecord(other.dataset, "take.wav", "out").left_out == {}
    assert np.corrcoef(read("out/queries/query0001.flac"), other.audio[slice(*other.spans["query0001"])])[0, 1] > 0.999


def test_the_marks_stay_those_that_users_have_recorded():
    (tune,) = marks.tunes("abc", [7])
    drawn = [byte % 16 for byte in hashlib.sha256(b"abc 7").digest()[:30]]
    drawn[::5] = 3, 12, 6, 9, 1, 14
    assert tune.tolist() == drawn
    mark = marks.mark(tune, RATE)
    assert len(mark) == 5 * RATE and np.flatnonzero(mark)[[0, -1]] / RATE == pytest.approx([0.5, 3.42], abs=0.001)
    for turn in (0, 1, 29):
        tone = mark[round((1.5 + 0.064 * turn) * RATE) :][:512]
        assert np.abs(np.fft.rfft(tone)).argmax() * RATE / 512 == 500 + 31.25 * (turn % 6 * 16 + drawn[turn])
