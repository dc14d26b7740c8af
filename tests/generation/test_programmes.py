"""Test programmes by measuring their audio.

The catalogue, the unknown music and the speech are noise in three separate frequency bands. A filter can therefore
recover each of them from a programme, without any help from its recipe.
"""

import json
import shutil
import subprocess
import zipfile
from collections import Counter
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import afbench
from afbench.audio import excerpts
from afbench.audio.decode import Unreadable
from afbench.generation.planning import programme as planning
from afbench.generation.planning.recipe import Recipe, read_recipes
from afbench.generation.profiles.profile import parse_profile
from afbench.generation.rendering import programme as rendering
from afbench.generation.sources.tracks import Sources, Track
from tests.helpers import command, contents, decoded, ffmpeg, imaginary_tracks, lufs, track_list, wait_until, write

RATE = 8000
CATALOGUE, UNKNOWN, SPEECH = (100, 1800), (2400, 2600), (3100, 3500)
SONGS = {"song0": 31, "song1": 32, "song2": 33, "song3": 34}
JINGLES = {"jingle0": 2, "jingle1": 6, "jingle2": 14}
MIX = {"talk": 1, "unknown_music": 2, "songs": 5, "beds": 3, "jingles": 1}
MIX |= {"song_speed": [100, 103], "bed_seconds": 25, "bed_level": [-10, -25], "crossfade_seconds": 4}
BUILT_IN_MIX = {"talk": 38, "unknown_music": 30, "songs": 20, "beds": 10, "jingles": 2}
COMPRESSOR = {"one_of": [{"effect": "compression", "ratio": 4}]}
MP3_PASS = {"one_of": [{"effect": "codec", "codec": "mp3", "kbps": 48}]}


def in_band(audio, band, margin=0, rate=RATE):
    """Return the part of `audio` that lies in `band`, which is widened by `margin` Hz on each side."""
    sections = signal.butter(10, (band[0] - margin / 4, band[1] + margin), "bandpass", fs=rate, output="sos")
    return signal.sosfiltfilt(sections, audio)


def noise(seed, seconds, band=CATALOGUE, level=0.1):
    """Return mono noise in `band`."""
    audio = in_band(np.random.default_rng(seed).standard_normal(round(seconds * RATE)), band)
    return level * audio / audio.std()


def decibels(audio):
    return 10 * np.log10(np.mean(np.square(audio), axis=-1) + 1e-20)


def levels(audio, seconds=0.05):
    """Return the level in dB of each consecutive frame of `audio`."""
    frame = round(seconds * RATE)
    return decibels(audio[: len(audio) // frame * frame].reshape(-1, frame))


def cut(audio, begin, end):
    return audio[round(begin * RATE) : round(end * RATE)]


def plays_of(folder):
    return list(pd.read_csv(Path(folder, "annotations.exact.csv")).itertuples())


def query_of(folder):
    path = next(Path(folder, "queries").iterdir())
    return (soundfile.read(path, always_2d=True)[0] if path.suffix == ".wav" else decoded(path, RATE)).mean(axis=1)


def timing_errors(play, reference, query):
    """Locate each second of a play in the query, and return how far each is from its annotated time, in seconds."""
    played = signal.resample_poly(cut(reference, play.reference_begin, play.reference_end), 100, round(play.tempo))
    assert abs(len(played) / RATE - (play.query_end - play.query_begin)) < 0.001
    padded, margin = np.pad(query, 800), 800
    errors = []
    for start in [*range(0, len(played) - RATE, RATE), len(played) - RATE]:
        nearby = padded[round(play.query_begin * RATE) + start :][: RATE + 2 * margin]
        errors.append((signal.correlate(nearby, played[start:][:RATE], "valid", "fft").argmax() - margin) / RATE)
    return np.abs(errors)


def assert_plays_are_on_time(folder, library):
    query, plays = query_of(folder), plays_of(folder)
    assert plays
    for play in plays:
        assert timing_errors(play, library.audio[play.reference_id], query).max() <= 0.001, play


def generate(tracks, out="set", *, stages=(), mix=None, seconds=36, **options):
    """Generate one small programme, which consists of jingles unless `mix` says otherwise."""
    profile = {"programme": mix or {"jingles": 1}, "stages": list(stages)}
    options = {"seed": 1, "codec": "wav", "sample_rate": RATE, "threads": 1, "hours": seconds / 3600, **options}
    return afbench.generate(tracks, out, profile=profile, **options)


def plan_recipes(mix, seed=1, hours=1, songs=(95, 150, 200, 240, 280, 330, 420) * 6, jingles=(2, 5, 9, 15, 30)):
    """Plan programmes for imaginary tracks of the given durations. Every third song is unknown music."""
    tracks = [Track(f"t{n}", f"references/t{n}.wav", seconds) for n, seconds in enumerate((*songs, *jingles))]
    sources = Sources(tracks, [], {}, {track.file: f"/nowhere/{track.id}.wav" for track in tracks}, "")
    sources = sources.set_aside(seed, 0, 0, 0, planning.songs_to_hold_out(sources, seed))
    profile = parse_profile({"programme": mix}, "The profile")
    return list(planning.ProgrammePlan(profile, sources, 0, seed, "wav", RATE, hours=hours).all_recipes())


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Write songs, jingles, unknown music and speech. The tracks differ in level, and `song0` has silent ends."""
    folder = tmp_path_factory.mktemp("library")
    durations = SONGS | JINGLES
    audio = {name: noise(seed, durations[name], level=0.02 * (seed + 1)) for seed, name in enumerate(durations)}
    audio["song0"] = np.pad(audio["song0"], 3 * RATE)
    files = [write(folder / f"{name}.wav", audio[name], RATE) for name in audio]
    write(folder / "unknown/other.wav", noise(20, 31, UNKNOWN), RATE)
    write(folder / "speech/voice.wav", noise(21, 50, SPEECH), RATE)
    tracks = track_list(files, [len(samples) / RATE for samples in audio.values()])
    folders = {"negatives_dir": folder / "unknown", "speech_dir": folder / "speech"}
    return SimpleNamespace(tracks=tracks.assign(license="https://example.org/by"), audio=audio, folders=folders)


@pytest.fixture(scope="module")
def radio(tmp_path_factory, library):
    """Generate a programme with every kind of item and no chain, in blocks of 7 s.

    The seed gives a programme that has every case which the tests look for. No test may change the dataset.
    """
    folder = tmp_path_factory.mktemp("sets") / "radio"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rendering, "_BLOCK_SECONDS", 7)
        generate(library.tracks, folder, mix=MIX, seconds=450, seed=2, mono=True, **library.folders)
    query = query_of(folder)
    bands = {"music": CATALOGUE, "unknown": UNKNOWN, "speech": SPEECH}
    parts = {name: in_band(query, band, 200) for name, band in bands.items()}
    return SimpleNamespace(folder=folder, query=query, plays=plays_of(folder), **parts)


def test_every_kind_of_play_is_within_a_millisecond_of_its_annotation(radio, library):
    assert len(radio.query) == 450 * RATE
    kinds = {(play.play, play.tempo) for play in radio.plays}
    assert kinds == {("foreground", 100), ("foreground", 103), ("bed", 100), ("jingle", 100)}
    assert_plays_are_on_time(radio.folder, library)


def test_songs_and_jingles_are_played_whole_without_their_silent_ends(radio):
    whole = [play for play in radio.plays if play.play != "bed"]
    assert {"song0", *JINGLES} <= {play.reference_id for play in whole}
    for play in whole:
        assert (play.play == "jingle") == (play.reference_id in JINGLES)
        begin = 3 if play.reference_id == "song0" else 0
        expected = (begin, begin + (SONGS | JINGLES)[play.reference_id])
        assert (play.reference_begin, play.reference_end) == pytest.approx(expected, abs=0.006)


def test_jingles_are_unchanged_across_blocks_and_as_loud_as_the_speech(radio, library):
    for play in (play for play in radio.plays if play.play == "jingle"):
        heard = cut(radio.query, play.query_begin, play.query_end)
        source = cut(library.audio[play.reference_id], play.reference_begin, play.reference_end)
        assert np.abs(heard - source * (heard @ source) / (source @ source)).max() < 1e-3
        assert (play.play_level, lufs(np.c_[heard, heard], RATE)) == pytest.approx((0, -24), abs=0.5)


def test_beds_are_at_their_level_under_the_speech_and_rise_in_the_pauses(radio):
    beds = [play for play in radio.plays if play.play == "bed"]
    assert {bed.play_level for bed in beds} == {-10, -25}
    rises = []
    for bed in beds:
        music, speech = (cut(part, bed.query_begin + 0.5, bed.query_end - 0.5) for part in (radio.music, radio.speech))
        is_spoken = levels(speech) > -45
        assert is_spoken.mean() > 0.6
        # A pause is the middle of at least 0.95 s without speech, by which time the music has risen fully.
        is_pause = np.convolve(is_spoken, np.ones(19), "same") == 0
        is_pause[:9] = is_pause[-9:] = False
        under, over, between = (
            part[: len(frames) * 400][np.repeat(frames, 400)]
            for part, frames in ((music, is_spoken), (speech, is_spoken), (music, is_pause))
        )
        assert lufs(under, RATE) - lufs(over, RATE) == pytest.approx(bed.play_level, abs=0.5)
        if len(between) > RATE // 2:
            rises.append(decibels(between) - decibels(under))
    assert rises and rises == pytest.approx([6] * len(rises), abs=0.7)


def test_two_songs_are_crossfaded_at_constant_power(radio, library):
    def gains(play, begin):
        """Return the gain of a song in each second of a crossfade, relative to its gain at the start of the song."""
        source = cut(library.audio[play.reference_id], play.reference_begin, play.reference_end)
        source = signal.resample_poly(source, 100, round(play.tempo))
        source = cut(source, begin - play.query_begin, begin - play.query_begin + 3).reshape(3, -1)
        heard = cut(radio.music, begin, begin + 3).reshape(3, -1)
        return (heard * source).sum(axis=1) / np.linalg.norm(heard, axis=1) / np.linalg.norm(source, axis=1)

    pairs = [(first, second) for first, second in pairwise(radio.plays) if second.query_begin < first.query_end]
    assert pairs
    for first, second in pairs:
        assert (first.play, second.play) == ("foreground", "foreground")
        assert first.query_end - second.query_begin == pytest.approx(4, abs=0.001)
        assert gains(first, second.query_begin) ** 2 == pytest.approx([7 / 8, 5 / 8, 3 / 8], abs=0.06)
        assert gains(second, second.query_begin) ** 2 == pytest.approx([1 / 8, 3 / 8, 5 / 8], abs=0.06)
        power = levels(cut(radio.music, second.query_begin - 1, second.query_begin + 3), 1)
        assert np.ptp(power) < 1


def test_some_songs_have_talk_over_the_intro_and_are_turned_down_under_it(radio):
    drops = []
    songs = [play for play in radio.plays if play.play == "foreground"]
    for song in songs:
        music, speech = (
            levels(cut(part, song.query_begin + 0.1, song.query_end - 4)) for part in (radio.music, radio.speech)
        )
        is_spoken = speech > -45
        assert not is_spoken[13 * 20 :].any()
        if is_spoken.any():
            drops.append(np.median(music[14 * 20 :]) - np.median(music[is_spoken]))
    assert 0 < len(drops) < len(songs) and drops == pytest.approx([8] * len(drops), abs=1)


def test_the_catalogue_is_heard_exactly_where_it_is_annotated_and_unknown_music_is_not_annotated(radio):
    times = (np.arange(len(radio.query) // 400) + 0.5) * 0.05

    def annotated(margin):
        spans = [(play.query_begin - margin < times) & (times < play.query_end + margin) for play in radio.plays]
        return np.any(spans, axis=0)

    is_heard = levels(radio.music) > -65
    assert is_heard[annotated(-0.1)].all() and not is_heard[~annotated(0.1)].any()
    is_unknown = levels(radio.unknown) > -45
    assert is_unknown.sum() * 0.05 > 25 and not is_unknown[annotated(-4.1)].any()
    assert {path.stem for path in (radio.folder / "references").iterdir()} == {p.reference_id for p in radio.plays}
    assert max(Counter(play.reference_id for play in radio.plays).values()) > 1


def test_plays_are_tagged_by_kind_and_level(radio):
    scores = afbench.evaluate(matches=radio.folder / "annotations.exact.csv", dataset=radio.folder, level="seconds")
    assert {"foreground", "bed", "jingle", "level:0dB", "level:-25dB"} <= set(scores.levels["seconds"].tags.index)


def test_a_zip_verifies_credits_its_sources_and_renders_the_same_bytes(library, caplog):
    mix = {"unknown_music": 9, "beds": 1, "bed_seconds": 5, "bed_level": -10}
    plays = generate(library.tracks, "radio", mix=mix, seconds=45, mono=True, **library.folders).chunks
    archive = afbench.package("radio", "radio.zip")
    assert "unknown music (sources/negatives/other.wav, sources/speech/voice.wav)" in caplog.text
    with zipfile.ZipFile(archive) as opened:
        card = opened.read("radio/README.md").decode()
        assert "sources/negatives/other.wav" in json.loads(opened.read("radio/manifest.json"))["checksums"]
    assert "--hours 0.0125" in card and "--negatives-dir" in card and "synthetic broadcasts" in card
    result = afbench.verify(archive, threads=1)
    assert result.ok and result.found == plays > 0
    afbench.render(archive, "again", threads=1)
    assert contents("again") == contents("radio/queries")


@pytest.mark.slow
def test_verify_finds_every_kind_of_play(radio):
    result = afbench.verify(radio.folder, threads=1)
    assert result.ok and result.found == len(radio.plays)


def test_verify_detects_a_shifted_annotation(library):
    generate(library.tracks)
    exact = pd.read_csv("set/annotations.exact.csv")
    exact.loc[1, ["query_begin", "query_end"]] += 0.003
    exact.to_csv("set/annotations.exact.csv", index=False)
    assert sum("0.003 s earlier than annotated" in fault for fault in afbench.verify("set", threads=1).faults) == 1


@pytest.mark.slow
def test_a_bed_that_the_speech_hides_is_not_an_error(library):
    write("speech/loud.wav", noise(30, 50), RATE)
    mix = {"beds": 1, "bed_seconds": 20, "bed_level": -60, "bed_rise": 0}
    generate(library.tracks, mix=mix, speech_dir="speech", mono=True)
    result = afbench.verify("set", threads=1)
    assert result.ok and result.unjudged


def test_plays_stay_on_time_through_the_chain_with_a_last_block_of_one_sample(library, monkeypatch):
    monkeypatch.setattr(rendering, "_BLOCK_SECONDS", 24)
    mix = {"songs": 3, "beds": 1, "jingles": 1, "song_speed": 104, "bed_seconds": 8, "bed_level": -10}
    generate(library.tracks, stages=[COMPRESSOR, MP3_PASS], mix=mix, seconds=72 + 1 / RATE, mono=True, codec="mp3")
    plays = plays_of("set")
    assert len(query_of("set")) == 72 * RATE + 1 and len({play.play for play in plays}) == 3
    assert {(play.compression, play.codec, play.codec_kbps) for play in plays} == {(4, "mp3", 48)}
    assert_plays_are_on_time("set", library)


def test_the_compressor_runs_as_if_it_had_no_breaks_and_keeps_the_loudness(library, monkeypatch):
    monkeypatch.setattr(rendering, "_BLOCK_SECONDS", 5)
    options = {"mix": {"beds": 1, "bed_seconds": 30}, "mono": True, "speech_dir": library.folders["speech_dir"]}
    generate(library.tracks, "plain", **options)
    generate(library.tracks, "set", stages=[COMPRESSOR], **options)
    compressor = f"acompressor=ratio=4:threshold={10 ** (-36 / 20)}:attack=5:release=100"
    ffmpeg("-i", "plain/queries/query0000.wav", "-af", compressor, "-c:a", "pcm_f32le", "whole.wav")
    makeup = 10 ** (12 * (1 - 1 / 4) / 20)
    assert np.abs(query_of("set") - (soundfile.read("whole.wav")[0] * makeup).clip(-0.7, 0.7)).max() < 1e-3


@pytest.mark.parametrize(
    ("codec", "rate", "mono"),
    [
        ("mp3", 11025, False),
        ("flac", 8000, False),
        pytest.param("aac", 16000, True, marks=pytest.mark.slow),
        pytest.param("opus", 8000, True, marks=pytest.mark.slow),
        pytest.param("aac", 96000, False, marks=pytest.mark.slow),
        pytest.param("flac", 192000, False, marks=pytest.mark.slow),
    ],
)
def test_every_codec_keeps_the_timing(library, codec, rate, mono):
    generate(library.tracks, codec=codec, sample_rate=rate, mono=mono)
    assert_plays_are_on_time("set", library)


@pytest.mark.parametrize("extension", ["mp3", pytest.param("m4a", marks=pytest.mark.slow)])
def test_a_long_song_is_decoded_in_one_pass_without_seams(monkeypatch, extension):
    monkeypatch.setattr(excerpts, "_LONGEST_IN_MEMORY", 5 * RATE)
    monkeypatch.setattr(rendering, "_BLOCK_SECONDS", 5)
    ffmpeg("-i", write("song.wav", np.pad(noise(1, 31), (RATE, 0)), RATE), "-ar", 11025, song := f"song.{extension}")
    generate(track_list([Path(song).absolute()], 32), mix={"songs": 1, "song_speed": 100, "talk_over_intro": 0})
    (play,) = plays_of("set")
    heard = cut(query_of("set"), play.query_begin, play.query_end)
    source = cut(decoded(song, RATE)[:, 0], play.reference_begin, play.reference_end)
    heard, source = cut(heard, 0, 30), cut(source, 0, 30)  # The song's end is turned down for the talk that follows.
    assert np.abs(heard - source * (heard @ source) / (source @ source)).max() < 1e-3
    with pytest.raises(Unreadable, match="shorter than listed"):
        list(excerpts.read_excerpt_in_blocks(song, 0, 40 * RATE, RATE, 5 * RATE))


def test_a_long_silence_is_not_annotated_and_a_long_song_is_faded_out():
    audio = np.r_[noise(1, 4), np.zeros(3 * RATE), noise(2, 40)]
    tracks = track_list([write(Path("song.wav").absolute(), audio, RATE)], 47)
    generate(tracks, mix={"songs": 1, "song_speed": 100, "talk_over_intro": 0, "longest_song": 30})
    (play,) = plays_of("set")
    assert (play.reference_begin, play.reference_end, play.query_begin) == (7, 37, 0)
    first, *_, last = levels(cut(query_of("set"), 0, 29.5), 0.5)
    assert first - last == pytest.approx(6, abs=1)


def test_unusable_tracks_and_speech_are_left_out(library, caplog):
    Path("broken.wav").write_text("not audio")
    write("silent.wav", np.zeros(5 * RATE), RATE)
    write("faint.wav", noise(1, 5, level=0.0005), RATE)
    write("speech/faint.wav", noise(2, 200, level=0.0004), RATE)
    write("speech/word.wav", noise(3, 0.3, SPEECH), RATE)
    bad = track_list([Path(name).absolute() for name in ("broken.wav", "silent.wav", "faint.wav")], 5)
    generate(pd.concat([bad, library.tracks[-2:-1]]), seconds=60, speech_dir="speech")
    assert {play.reference_id for play in plays_of("set")} == {"jingle1"}
    assert [path.name for path in Path("set/sources/speech").iterdir()] == ["word.wav"]
    assert all(caplog.text.count(f"{name}.wav, which is") == 1 for name in ("broken", "silent"))
    assert_plays_are_on_time("set", library)


def test_a_track_with_a_spike_or_a_decoding_error_is_replaced(library, monkeypatch):
    def read(path, *arguments):
        if Path(path).stem == "jingle0":
            raise Unreadable(path, "not decodable as audio")
        return excerpts.read_excerpt_in_blocks(path, *arguments)

    monkeypatch.setattr(rendering, "read_excerpt_in_blocks", read)
    spiky = noise(1, 6, level=0.005)
    spiky[RATE] = 0.99
    tracks = track_list([write(Path("spiky.wav").absolute(), spiky, RATE)], 6)
    generate(pd.concat([tracks, library.tracks[-3:-1]]), mono=True, speech_dir=library.folders["speech_dir"])
    assert {play.reference_id for play in plays_of("set")} == {"jingle1"}


def test_mono_has_both_channels_and_peaks_are_clipped(library):
    left, right = noise(1, 6, UNKNOWN, 0.02), noise(2, 6, level=0.02)
    right[:: RATE // 2] = 0.8
    tracks = track_list([write(Path("stereo.wav").absolute(), np.c_[left, right], RATE)], 6)
    generate(tracks, mono=True, speech_dir=library.folders["speech_dir"])
    heard = cut(query_of("set"), 0, 5)
    assert decibels(in_band(heard, CATALOGUE)) == pytest.approx(decibels(in_band(heard, UNKNOWN, 200)), abs=1.5)
    assert np.abs(heard).max() == pytest.approx(0.7, abs=1e-3)


def test_a_speaker_continues_after_a_pause(radio, library):
    (recipe,) = read_recipes(radio.folder / "recipe.jsonl")
    turn = next(turn for turn in recipe.programme.talk if len(turn.phrases) > 2)
    heard = np.concatenate([radio.speech[at:][:length] for at, length in turn.phrases])
    source = soundfile.read(library.folders["speech_dir"] / "voice.wav", len(heard), turn.begin)[0]
    assert np.corrcoef(heard, source)[0, 1] > 0.98


def test_an_interrupted_decoder_does_not_change_the_plan(library, monkeypatch):
    def stalled(path):
        raise Unreadable(path, "ffmpeg made no progress", interrupted=True)

    monkeypatch.setattr(planning, "scan", stalled)
    with pytest.raises(afbench.AfbenchError, match=r"made no progress\. Run the same command again"):
        generate(library.tracks)


def test_a_programme_without_plays_is_a_negative_query(library, caplog):
    assert generate(library.tracks, mix={"talk": 99, "songs": 1}).chunks == 0
    assert "no plays" in caplog.text and afbench.verify("set", threads=1).ok
    assert json.loads(Path("set/manifest.json").read_text())["counts"]["negative_seconds"] == 36
    assert lufs(np.c_[query_of("set"), query_of("set")], RATE) == pytest.approx(-24, abs=1)


def test_a_dry_run_gives_the_same_annotations_and_workers_give_the_same_bytes(library):
    options = {"mix": {"minutes": 1, "talk": 1, "jingles": 1, "beds": 1, "bed_seconds": 9}, "seconds": 80}
    assert generate(library.tracks, "dry", dry_run=True, **options).queries == 2
    generate(library.tracks, "one", **options)
    generate(library.tracks, "two", threads=2, **options)
    assert contents("one") == contents("two")
    assert contents("dry")["annotations.exact.csv"] == contents("one")["annotations.exact.csv"]
    assert len(set(contents("one/queries").values())) == 2


@pytest.mark.parametrize(("held_out", "count"), [((), 4), (("000003", "000007"), 2)])
def test_a_dry_run_needs_no_audio_and_never_annotates_held_out_songs(held_out, count):
    options = {"hours": 2.5, "seed": 1, "dry_run": True, "held_out": held_out, "distractors": "all"}
    dataset = afbench.generate(imaginary_tracks(12), "set", profile="programme", **options)
    assert (dataset.queries, dataset.seconds) == (3, 9000) and dataset.chunks > 10
    listed = pd.read_csv("set/tracks.csv", dtype=str)
    unknown = set(listed["track_id"][listed["track_file"].str.startswith("sources/held-out/")])
    played = {chunk.reference_id for recipe in read_recipes(Path("set/recipe.jsonl")) for chunk in recipe.chunks}
    assert len(unknown) == count and set(held_out) <= unknown <= played
    assert set(pd.read_csv("set/annotations.csv", dtype=str)["reference_id"]) == played - unknown


def seconds_by_kind(recipes):
    """Return the time of each kind of item. A crossfade counts for the earlier song, and the rest is talk."""
    seconds = Counter()
    for recipe in recipes:
        kinds = {"foreground": "songs", "bed": "beds", "jingle": "jingles"}
        for chunk in recipe.chunks:
            length = chunk.query_length - (chunk.placement.fade_in if chunk.placement.kind == "foreground" else 0)
            seconds[kinds[chunk.placement.kind] if chunk.is_reference else "unknown_music"] += length / RATE
    seconds["talk"] = sum(recipe.seconds for recipe in recipes) - seconds.total()
    return seconds


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.fixed_dictionaries(dict.fromkeys(BUILT_IN_MIX, st.sampled_from([0, 1, 2, 4]))))
def test_the_mix_follows_the_profile(seed, weights):
    weights = weights | {"songs": weights["songs"] + 1, "talk": weights["talk"] + 1}
    seconds = seconds_by_kind(plan_recipes(weights, seed, hours=2, jingles=range(2, 31)))
    for kind, weight in weights.items():
        assert seconds[kind] / 7200 == pytest.approx(weight / sum(weights.values()), abs=0.1 if weight else 0)


@pytest.mark.parametrize("minutes", [1, 5, 10, 60])
def test_plays_fill_well_under_half_of_every_programme(minutes):
    for recipe in plan_recipes(BUILT_IN_MIX | {"minutes": minutes}, hours=2):
        assert sum(chunk.query_length for chunk in recipe.chunks if chunk.is_reference) <= 0.42 * recipe.length


def test_repeats_follow_the_profile_and_are_far_apart():
    def repeated_fraction(repeats):
        (recipe,) = plan_recipes({"talk": 1, "jingles": 1, "repeats": repeats}, jingles=[20] * 300)
        for file in set(recipe.files):
            spans = [span for chunk, span in zip(recipe.chunks, recipe.spans, strict=True) if chunk.file == file]
            assert all(begin - end >= 30 * RATE for (_, end), (begin, _) in pairwise(spans))
        return 1 - len(set(recipe.files)) / len(recipe.chunks)

    assert repeated_fraction(0) == 0 and repeated_fraction(0.5) == pytest.approx(0.5, abs=0.15)


def test_a_tiny_catalogue_or_a_tiny_weight_still_fills_the_programme(caplog):
    (recipe,) = plan_recipes(BUILT_IN_MIX | {"beds": 5e-324}, songs=(40, 40), jingles=())
    assert recipe.seconds == 3600 and not recipe.is_negative and "no jingles" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": 0}, "--hours must be from 0.01"),
        ({"hours": float("nan")}, "--hours must be from 0.01"),
        ({"chunks": 5}, "--num-queries does not apply"),
        ({"negatives": 0.2}, "--negatives does not apply"),
        ({"sweep": "tempo=90,110"}, "--sweep does not apply"),
        ({"avoid": []}, "avoid does not apply"),
        ({"out": None}, "Programmes need --out"),
        ({"profile": "easy", "hours": 1}, "apply only to programmes"),
        ({"profile": "easy", "negatives_dir": "."}, "apply only to programmes"),
        ({"tracks": imaginary_tracks(1)}, "needs two tracks of more than 30 s"),
        ({"profile": {"programme": {"jingles": 1}}}, "no jingles, which need tracks of 2 to 30 s"),
        ({"profile": {"programme": {"talk": 1}}}, "would play nothing from the catalogue"),
        ({"profile": {"programme": {"song": 1}}}, "songs"),
        ({"profile": {"programme": {"songs": 1, "minutes": 61}}}, "programme.minutes"),
        ({"profile": {"programme": {"beds": 1, "bed_level": [-10, 5]}}}, "bed_level must lie from -60 to 0"),
        ({"profile": {"programme": {"songs": 1}, "chunks": {"longest": 9}}}, "do not apply to a programme"),
        (
            {"profile": {"programme": {"songs": 1}, "stages": [{"one_of": [{"effect": "tempo", "percent": 90}]}]}},
            "tempo cannot be applied to a whole programme",
        ),
    ],
)
def test_bad_options_and_profiles_are_explained(options, message):
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.generate(
            **{"tracks": imaginary_tracks(6), "out": "set", "profile": "programme"} | options, dry_run=True
        )


def test_unknown_music_that_is_in_the_catalogue_is_refused(library):
    Path("unknown").mkdir()
    shutil.copy(library.tracks["track_file"][1], "unknown/copy.wav")
    with pytest.raises(afbench.AfbenchError, match="also in the track list"):
        generate(library.tracks, mix=MIX, negatives_dir="unknown")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"length": 8000}, "ends after the end"), ({"talk": [{"phrases": [(0, 9), (5, 9)]}]}, "overlap")],
)
def test_an_inconsistent_recipe_is_refused(change, message):
    fields = plan_recipes(MIX, hours=0.1)[0].model_dump()
    with pytest.raises(ValueError, match=message):
        Recipe.model_validate(fields | {"programme": fields["programme"] | change})


@pytest.fixture
def arguments(library):
    """Write a track list and a profile, and return the arguments that generate six programmes of a minute from them."""
    library.tracks.to_csv("tracks.csv", index=False)
    Path("minute.toml").write_text(
        "[programme]\nminutes = 1\ntalk = 1\nunknown_music = 1\nsongs = 1\nbeds = 1\njingles = 1\n"
        '[[stages]]\none_of = [{ effect = "compression", ratio = [2, 4] }]\n'
    )
    return ["generate", "tracks.csv", "--profile", "minute.toml", "--hours", 0.1, "-s", 3, "-r", RATE, "--mono"]


@pytest.mark.slow
def test_the_same_bytes_after_a_kill(cli, arguments):
    with subprocess.Popen(command(*arguments, "--out", "set", "-T", 1)) as run:
        journal = Path("set/recipe.jsonl.partial")
        assert wait_until(lambda: journal.exists() and journal.stat().st_size)
        run.kill()
    assert not Path("set/annotations.csv").exists()
    assert "Resuming" in cli(*arguments, "--out", "set", "-T", 1).err
    assert cli(*arguments, "--out", "undisturbed", "-T", 1).status == 0
    assert contents("set") == contents("undisturbed")


@pytest.mark.slow
def test_the_same_bytes_on_a_cluster(cli, cluster, arguments):
    address, worker = cluster
    worker()
    assert cli(*arguments, "--out", "far", "--scheduler", address).status == 0
    assert cli(*arguments, "--out", "near", "-T", 1).status == 0
    assert contents("far") == contents("near")
