"""Broadcast captures and other irregular files: afbench and every matcher hear the same samples, or are warned."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pytest import approx

import afbench
from afbench.audio.decode import mono
from afbench.audio.excerpts import read_excerpt
from afbench.audio.mp3 import write_mp3
from afbench.common.names import id_of
from afbench.dataset.layout import Layout
from afbench.matchers.program import Wav
from afbench.matchers.staging import AudioFiles, DatasetAudio, StagingFolder
from tests.helpers import decoded, ffmpeg, hiss, position, rows, write

RATE = 48000
slow = pytest.mark.slow


def encoded(name, audio, *options):
    """Encode `audio` as the file `name`, and return its bytes."""
    ffmpeg("-i", write("source.wav", audio, RATE), *options, name)
    return Path(name).read_bytes()


def surround(seed, seconds):
    return np.hstack([hiss(3 * seed + pair, seconds, RATE) for pair in range(3)])


def handed(path, wav=None, kind="references", handing="copies"):
    """Return the file that a matcher gets for `path`."""
    audio = AudioFiles(kind, {"track": Path(path)})
    return StagingFolder(Path(tempfile.mkdtemp(dir=".")), wav, 1, handing).put(audio).paths["track"]


def heard_by_a_matcher(path):
    """Decode to mono as audfprint, Olaf and Panako do, leaving the track and the downmix to FFmpeg."""
    return np.frombuffer(ffmpeg("-i", path, "-ac", 1, "-ar", RATE, "-f", "s16le", "-"), "<i2") / 32768


def likeness(one, other):
    length = min(len(one), len(other))
    return np.corrcoef(one[:length], other[:length])[0, 1]


def is_same(one, other):
    """Compare two signals to within a few steps of 16-bit audio."""
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=1e-4)


def two_tracks(name, seconds=1, codec="flac"):
    """Write a file whose second track is the default, and return the samples of its first."""
    first, second = (write(f"{seed}.wav", hiss(seed, seconds, RATE), RATE) for seed in (1, 2))
    default = ["-disposition:a:0", 0, "-disposition:a:1", "default"]
    ffmpeg("-i", first, "-i", second, "-map", 0, "-map", 1, "-c:a", codec, *default, name)
    return decoded(name, RATE)


def switching(name, codec, other, *options, seconds=0.5):
    """Write a capture that switches nine times between stereo and the format of `other`."""
    suffix = Path(name).suffix
    between = encoded(f"other{suffix}", other, "-c:a", codec, *options)
    parts = [encoded(f"part{suffix}", hiss(seed, seconds, RATE), "-c:a", codec) for seed in range(20, 25)]
    Path(name).write_bytes(b"".join(part + between for part in parts))
    return name


@pytest.mark.parametrize(
    ("name", "codec"),
    [("show.mkv", "flac"), pytest.param("show.mp4", "aac", marks=slow), pytest.param("show.ts", "mp2", marks=slow)],
)
def test_matchers_hear_the_first_track_and_a_warning_names_the_file(name, codec, caplog):
    first = two_tracks(name, codec=codec)
    afbench.list_tracks(name)
    assert "Only the first audio track" in caplog.text and name in caplog.text
    caplog.clear()
    place = handed(name, handing="symbolic links")
    assert is_same(soundfile.read(place)[0][: len(first)], first)
    assert "Only the first audio track" in caplog.text and name in caplog.text


@slow
def test_audfprint_finds_the_queries_of_a_file_whose_default_track_is_the_second():
    pytest.importorskip("audfprint2")
    two_tracks("show.mkv", 12)
    afbench.generate(afbench.list_tracks("show.mkv"), "set", profile={}, chunks=3, seed=1)
    afbench.match("set", "matches.csv", matcher="audfprint", threads=1)
    assert len({row["query_id"] for row in rows("matches.csv")}) == 3


@slow
def test_a_track_that_begins_late_in_a_transport_stream_is_reported(toolset, caplog):
    long = encoded("long.ts", hiss(1, 80, RATE), "-c:a", "ac3", "-b:a", "640k")  # more than FFmpeg's probe of 5 MB
    Path("show.ts").write_bytes(long + encoded("late.ts", hiss(2, 2, RATE), "-mpegts_start_pid", 300) + long)
    afbench.list_tracks("long.ts")
    assert not caplog.text
    afbench.list_tracks("show.ts")
    assert "Only the first audio track" in caplog.text


@pytest.mark.parametrize(
    ("toolset", "name", "codec", "options"),
    [
        ("bundled", "show.ts", "ac3", []),
        pytest.param("system", "show.ts", "ac3", [], marks=slow),
        pytest.param("system", "show.aac", "aac", [], marks=slow),
        pytest.param("system", "show.ts", "mp2", ["-ac", 1, "-ar", 32000], marks=slow),
        pytest.param("bundled", "show.ts", "mp2", ["-ac", 1, "-ar", 32000], marks=slow),
        pytest.param("system", "show.mp3", "libmp3lame", ["-ac", 1], marks=slow),
    ],
    indirect=["toolset"],
)
def test_a_change_of_format_moves_nothing(name, codec, options, toolset):
    switching(name, codec, surround(1, 0.5), *options)
    ffmpeg("-i", name, "-ac", 2, "-c:a", "pcm_f32le", "whole.wav", program=toolset)
    whole, rate = soundfile.read("whole.wav")
    begin = 4.3  # seconds; in the last stereo part, after eight changes
    excerpt = read_excerpt(name, round(begin * 22050), 4410, 22050)
    assert position(excerpt, decoded("whole.wav", 22050)) / 22050 == approx(begin, abs=1e-4)
    converted, _ = soundfile.read(handed(name, Wav(sample_rate=22050)), always_2d=True)
    assert position(excerpt, converted) / 22050 == approx(begin, abs=1e-4)
    plain, plain_rate = soundfile.read(handed(name))
    assert plain_rate == rate and is_same(plain, whole)


@slow
def test_a_dataset_from_a_switching_capture_verifies(system_tools):
    switching("show.ts", "ac3", surround(1, 0.5), seconds=8)
    profile = {"chunks": {"per_query": 1, "extra_per_query": 0, "shortest": 5, "longest": 6}}
    options = {"chunks": 4, "seed": 1, "codec": "wav", "sample_rate": 22050}
    afbench.generate(afbench.list_tracks("show.ts"), "set", profile=profile, **options)
    whole = decoded("show.ts", RATE, "ffmpeg")
    for row in rows("set/annotations.exact.csv"):
        place = position(decoded(f"set/queries/{row['query_id']}.wav", RATE), whole)
        assert place / RATE == approx(float(row["reference_begin"]), abs=0.001)
    assert afbench.verify("set").found == 4


@pytest.mark.parametrize("wav", [None, Wav(sample_rate=RATE)])
@pytest.mark.parametrize("kind", ["references", "queries"])
def test_opposite_channels_do_not_cancel_for_a_matcher(kind, wav):
    audio = hiss(1, 1, RATE)[:, :1] * [1, -1]
    assert is_same(heard_by_a_matcher(handed(write("a.flac", audio, RATE), wav, kind)), audio[:, 0])


def test_a_query_with_one_opposite_chunk_is_heard_as_the_baseline_hears_it():
    audio = np.vstack([hiss(1, 3, RATE), hiss(2, 6, RATE)[:, :1] * [1, -1]]).astype(np.float32)
    write_mp3(audio, RATE, Path("query.mp3"))
    heard = heard_by_a_matcher(handed("query.mp3", kind="queries"))
    assert likeness(heard[: 2 * RATE], audio.mean(axis=1)) > 0.6 and likeness(heard[-RATE:], audio[-RATE:, 0]) > 0.6
    assert likeness(heard[-RATE:], mono("query.mp3", RATE, is_query=True)[-RATE:]) > 0.999


def test_surround_sound_has_one_downmix_which_does_not_clip():
    audio = surround(1, 1).clip(-0.3, 0.3) * 3
    write("a.wav", audio, RATE)
    # ITU-R BS.775: the centre and the surround channels go into stereo at -3 dB, and the LFE channel is left out.
    expected = audio @ [1, 1, 2 * 0.707, 0, 0.707, 0.707]
    for heard in (
        mono("a.wav", RATE),
        *(heard_by_a_matcher(handed("a.wav", w)) for w in (None, Wav(sample_rate=RATE))),
    ):
        assert likeness(heard, expected) > 0.99999


@slow
def test_a_microphone_array_is_handed_over_as_its_first_two_channels():
    audio = np.hstack([hiss(seed, 1, RATE) for seed in range(16)])
    assert is_same(soundfile.read(handed(write("a.wav", audio, RATE)))[0], audio[:, :2])


@pytest.mark.parametrize("name", ["a.wav", *(pytest.param(name, marks=slow) for name in ("a.mp3", "a.ts", "a.aac"))])
def test_an_ordinary_file_is_handed_over_as_it_is_even_if_it_is_cut_off(name, caplog):
    too_quiet_to_count = 2.5e-4 * np.sign(hiss(2, 6, RATE)[:, :1]) * [1, -1]
    audio = np.vstack([hiss(1, 3, RATE), too_quiet_to_count])
    Path(name).write_bytes(data := encoded(name, audio)[:-301])
    afbench.list_tracks(name)
    assert handed(name).read_bytes() == data and not caplog.text


@slow
def test_audio_that_is_lost_to_a_change_of_codec_is_reported(toolset, caplog):
    parts = (encoded("part.ts", hiss(1, 2, RATE), "-c:a", codec) for codec in ("ac3", "mp2"))
    Path("show.ts").write_bytes(b"".join(parts))
    assert afbench.list_tracks("show.ts")["track_duration"][0] < 3
    assert "cannot be decoded and are left out" in caplog.text and "show.ts" in caplog.text


def test_audio_that_is_lost_at_a_join_in_ogg_is_reported(no_system_tools, caplog):
    Path("show.ogg").write_bytes(b"".join(encoded("part.ogg", hiss(n, 1, RATE), "-ac", n) for n in (2, 1)))
    is_whole = afbench.list_tracks("show.ogg")["track_duration"][0] > 1.9
    assert is_whole != ("cannot be decoded and are left out" in caplog.text)


BROADCAST_FORMATS = {
    "a.m2ts": ["-c:a", "ac3"],
    "a.eac3": [],
    "a.mxf": ["-f", "mxf_opatom", "-ac", 1],
    "a.latm": ["-c:a", "aac", "-f", "latm"],
    "latm.aac": ["-c:a", "aac", "-f", "latm"],
}


def test_broadcast_formats_are_listed_and_other_files_are_named(no_system_tools, caplog):
    Path("music").mkdir()
    for name, options in BROADCAST_FORMATS.items():
        encoded(f"music/{name}", hiss(1, 1, RATE), *options)
    shutil.copy("music/a.m2ts", "music/capture.001")
    Path("music/cover.jpg").write_text("a picture")
    tracks = afbench.list_tracks("music")
    assert tracks["track_id"].tolist() == ["a.eac3", "a.latm", "a.m2ts", "a.mxf", "latm"]
    assert tracks["track_duration"].tolist() == approx([1] * 5, abs=0.05)
    assert "capture.001" in caplog.text and "cover.jpg" not in caplog.text


@slow
def test_broadcast_formats_can_be_queried_and_found(system_tools):
    Path("music").mkdir()
    for seed, (name, options) in enumerate(BROADCAST_FORMATS.items()):
        encoded(f"music/{name}", hiss(seed, 12, RATE), *options)
    afbench.generate(afbench.list_tracks("music"), "set", profile={}, chunks=10, seed=1, distractors="all")
    assert afbench.verify("set").found == 10
    afbench.match("set", "matches.csv", matcher="baseline")
    found, annotated = (
        {row["reference_id"] for row in rows(table)} for table in ("matches.csv", "set/annotations.csv")
    )
    assert found == annotated and len(found) == 5


def test_ids_that_end_like_a_broadcast_format_keep_their_ending():
    assert [id_of(name) for name in ("show.m2ts", "show.m2ts.wav", "live.dv.mp3")] == ["show.m2ts"] * 2 + ["live.dv"]


def test_a_capture_that_a_dataset_does_not_use_is_named(caplog):
    write("set/references/a.wav", hiss(1, 1))
    write("set/queries/q.wav", hiss(1, 1))
    Path("set/references/show.m2ts").touch()
    assert list(DatasetAudio.of(Layout.of("set")).references.files) == ["a"]
    assert "show.m2ts" in caplog.text
