"""Long queries are cut into clips for a matcher that has a window, and its matches are mapped back."""

import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import afbench
from afbench.audio.cutting import clips_of
from afbench.common.errors import AfbenchError, capture_notes
from afbench.matchers import long_queries
from afbench.matchers.adapter import StepContext
from afbench.matchers.clips import Clip, in_query_time
from afbench.matchers.matcher_file import read_matcher_file
from afbench.matchers.program import Job
from afbench.matchers.program_adapter import _time_limit
from afbench.matchers.settings import Setting
from afbench.matchers.specs import spec_of
from afbench.matchers.staging import AudioFiles
from afbench.matchers.window import Window
from tests.helpers import ROOT, decoded, ffmpeg, hiss, rows, write
from tests.mocks import PROFILE, RATE, SUITE, noise_tracks

# In the test queries, every sample of second N has the value N + 1. This matcher therefore knows where a file was cut,
# and reports that second as its offset into the reference, plus 100. It copies each file to the folder `heard`.
CLOCK = """
import os, shutil, sys, time, wave
from pathlib import Path
source, output = sys.argv[1:3]
paths = [Path(line) for line in Path(source).read_text().splitlines()] if source.endswith(".txt") else [Path(source)]
with open("calls.txt", "a") as calls:
    print(*(path.name for path in paths), file=calls)
time.sleep(float(os.getenv("PAUSE", 0)))
Path("heard").mkdir(exist_ok=True)
lines = []
for path in paths:
    shutil.copy(path, "heard")
    with wave.open(str(path)) as sound:
        second = int.from_bytes(sound.readframes(1)[:2], "little") - 1
    if str(second) == os.getenv("FAILS_AT"):
        sys.exit("quota exceeded")
    if str(second) not in os.getenv("DEAF_AT", "").split():
        lines.append(f"a,{path},{second + 100}\\n")
if lines:
    Path(output).write_text("reference_id,query_id,offset\\n" + "".join(lines))
"""
CLIPS = [Clip("clipa", "q", 0, 80_000, RATE, 1), Clip("clipb", "q", 160_000, 240_000, RATE, 1)]  # 0-10 s and 20-30 s


def dataset(**seconds):
    """Write the dataset `radio`, which has a query of each given length."""
    write("radio/references/a.wav", hiss(0, 2, RATE), RATE)
    for name, length in seconds.items():
        write(f"radio/queries/{name}.wav", (np.arange(round(length * RATE)) // RATE + 1).astype(np.int16), RATE)
    Path("radio/annotations.csv").write_text("reference_id,query_id\n" + "".join(f"a,{name}\n" for name in seconds))
    return "radio"


def clock(lines, source="{query_list}", *arguments):
    Path("clock.py").write_text(CLOCK)
    query = ["{python}", "-S", "clock.py", source, "{output}", *arguments]
    Path("clock.toml").write_text(f"query = {json.dumps(query)}\n{lines}")
    return "clock.toml"


def found(matcher, **options):
    matches = afbench.match("radio", "found.csv", matcher=matcher, **options).matches
    return matches.drop(columns="reference_id").to_numpy().tolist()


def starts():
    """Return the files that the matcher received at each start since this function was last called."""
    text = Path("calls.txt").read_text() if Path("calls.txt").exists() else ""
    Path("calls.txt").write_text("")
    return [line.split() for line in text.splitlines()]


def mapped(**columns):
    matches = pd.DataFrame({"reference_id": "a", "query_id": "clipb"} | columns)
    return in_query_time(matches, CLIPS).drop(columns=["reference_id", "query_id"]).to_numpy().tolist()


@pytest.mark.parametrize(
    ("window", "hop", "samples", "spans"),
    [
        (10, 10, 30, [(0, 10), (10, 20), (20, 30)]),
        (10, 10, 21, [(0, 10), (10, 20), (11, 21)]),
        (10, 4, 20, [(0, 10), (4, 14), (8, 18), (10, 20)]),
        (10, 2.6, 20, [(0, 10), (3, 13), (5, 15), (8, 18), (10, 20)]),  # The rounding errors do not add up.
        (2.4, 2.4, 8, [(0, 2), (2, 4), (4, 6), (6, 8)]),  # Rounding 4.8 to 5 would skip a sample.
    ],
)
def test_clips_have_one_length_and_cover_the_query(window, hop, samples, spans):
    assert Window(window, hop, window).spans(samples, 1) == spans


@pytest.mark.parametrize("name", ["q.flac", "q.mp3"])
def test_clips_hold_exactly_the_samples_that_ffmpeg_decodes(name):
    ffmpeg("-i", write("source.wav", hiss(1, 9, 44100), 44100), name)
    whole = decoded(name, 44100)
    spans = [(0, 200_000), (7, 200_007), (200_007, 200_010), (300_001, len(whole))]
    for (begin, end), clip in zip(spans, clips_of(Path(name), spans, 44100, 2), strict=True):
        np.testing.assert_allclose(clip, whole[begin:end], atol=1e-5)


def test_resampled_clips_keep_their_timing_and_have_clean_edges():
    def sine(rate):
        return 0.5 * np.sin(2 * np.pi * 441 * np.arange(6 * rate) / rate)

    path = Path(write("q.wav", np.column_stack([sine(44100), -sine(44100)]), 44100))  # The channels would cancel.
    (clip,) = clips_of(path, [(12_345, 36_345)], 8000, 1)
    np.testing.assert_allclose(clip[:, 0], sine(8000)[12_345:36_345], atol=1e-3)


@pytest.mark.slow
def test_cutting_does_not_hold_the_query_in_memory():
    path = Path(write("q.wav", np.zeros(1800 * RATE, np.int16), RATE))  # As floats, these samples need 58 MB.
    tracemalloc.start()
    count = sum(1 for _ in clips_of(path, Window(10, 5, 10).spans(1800 * RATE, RATE), RATE, 1))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 359 and peak < 20e6


def test_matches_of_every_shape_are_mapped_back():
    ranges = {"reference_begin": [50.0], "reference_end": [56.0], "query_begin": [1.0], "query_end": [7.0]}
    assert mapped(**ranges) == [[50, 56, 21, 27]]
    assert mapped(query_begin=[1.0], query_end=[7.0]) == [[21, 27]]
    assert mapped(reference_begin=[50.0], reference_end=[60.0]) == [[50, 60, 20, 30]]
    assert mapped(offset=[5.0]) == [[20, 30, -15]]  # Second 20 of the query is second 5 of the reference.
    assert mapped(score=[9, 4], candidate_rank=[1, 2]) == [[20, 30, 9, 1], [20, 30, 4, 2]]
    assert mapped(query_id=["x/CLIPB.wav", "clipa", "clipb"], score=[1, 2, 3]) == [[0, 10, 2], [20, 30, 1], [20, 30, 3]]


def test_a_match_ends_with_its_clip():
    # reference  50[=====|=====)66      twice as fast as the query
    # clip        6[=====|=====)14      the clip ends at 10
    assert mapped(reference_begin=[50.0], reference_end=[66.0], query_begin=[6.0], query_end=[14.0]) == [
        [50, 58, 26, 30]
    ]
    with capture_notes() as notes:
        assert mapped(query_begin=[600.0], query_end=[900.0]) == [[30, 30]]
    assert "begin after the end of their clip" in notes[0]


def test_a_match_for_an_unknown_clip_is_an_error():
    with pytest.raises(AfbenchError, match="not among the clips that it received: temp"):
        mapped(query_id=["temp"])


def test_long_queries_are_cut_and_short_ones_are_untouched():
    dataset(long=25, short=10)
    assert found(clock("window = 10")) == [
        ["short", 0, 10, 100],
        ["long", 0, 10, 100],
        ["long", 10, 20, 100],
        ["long", 15, 25, 100],
    ]
    assert Path("heard/short.wav").read_bytes() == Path("radio/queries/short.wav").read_bytes()
    whole, _ = soundfile.read("radio/queries/long.wav")
    clips = rows("found.raw.d/clips.csv")
    for clip, begin in zip(clips, (0, 10, 15), strict=True):
        assert np.array_equal(soundfile.read(f"heard/{clip['clip_id']}.wav")[0], whole[begin * RATE :][: 10 * RATE])
    _, names = starts()
    assert names == sorted(names) != [f"{clip['clip_id']}.wav" for clip in clips] and "long" not in str(names)


def test_a_batch_of_short_queries_has_the_same_columns_as_one_with_clips():
    dataset(short=4)
    assert found(clock("window = 10")) == [["short", 0, 4, 100]]


def test_clips_have_the_matchers_audio_format_and_the_cost_is_for_the_whole_query():
    dataset(long=18)
    matcher = clock('index = ["true"]\nwindow = 10\nhop = 2\n[audio]\nsample_rate = 16000\nchannels = 2')
    cost = afbench.match("radio", "found.csv", matcher=matcher).cost
    formats = [(info.samplerate, info.channels, info.frames) for info in map(soundfile.info, Path("heard").iterdir())]
    assert formats == [(16000, 2, 160_000)] * 5
    # The query lasts 1/200 of an hour, whereas its clips last 50 s.
    assert cost.query_seconds_per_hour == pytest.approx(200 * cost.query_wall_seconds, abs=1.01)


@pytest.fixture
def two_clips_in_a_round(monkeypatch):
    monkeypatch.setattr(long_queries, "_BYTES_IN_A_ROUND", 2 * 10 * RATE * 2)


def test_a_round_without_output_is_checked_with_a_control_query(two_clips_in_a_round, monkeypatch):
    dataset(long=50)
    monkeypatch.setenv("DEAF_AT", "0 10 30")
    assert found(clock("window = 10")) == [["long", 20, 30, 100], ["long", 40, 50, 100]]
    assert list(map(len, starts())) == [2, 2, 1, 3]
    monkeypatch.setenv("DEAF_AT", "0 10 20 30 40")
    with capture_notes() as notes, pytest.raises(AfbenchError, match="ended without writing"):
        found("clock.toml")
    assert not notes  # The first run's raw output was recognised as afbench's own.


def test_the_users_time_limit_is_for_all_rounds_together(two_clips_in_a_round, monkeypatch):
    dataset(long=60)
    monkeypatch.setenv("PAUSE", "0.6")
    with pytest.raises(AfbenchError, match=r"stopped after 1\.5 s"):
        found(clock("window = 10"), timeout=1.5)


def test_the_default_time_limit_allows_real_time_on_long_queries():
    context = StepContext(None, AudioFiles("references", {"a": Path()}), 1, None)
    assert (_time_limit(context, 2, 20), _time_limit(context, 2, 7200)) == (690, 7830)


def test_an_interrupted_run_continues_with_the_next_clip(calls, two_clips_in_a_round, monkeypatch, cli):
    dataset(long=50)
    matcher = clock("window = 10\nreuse = true", "{query}")
    monkeypatch.setenv("FAILS_AT", "40")
    monkeypatch.setenv("DEAF_AT", "20 30")  # A round without output must not discard the other rounds' checkpoints.
    for force in (False, True):
        with pytest.raises(AfbenchError, match="quota exceeded"):
            found(matcher, force=force)
        assert len(starts()) == 5
    monkeypatch.delenv("FAILS_AT")
    monkeypatch.delenv("DEAF_AT")
    assert "will get 3 clips" in cli("match", "radio", "-o", "found.csv", "--matcher", matcher).err
    assert len(starts()) == 3
    assert found(matcher) == [["long", begin, begin + 10, 100] for begin in range(0, 50, 10)] and not starts()


def test_the_window_is_in_the_key_of_the_matches_but_not_of_the_index():
    plain, ten, overlapping = (
        spec_of(clock(f'index = ["true"]\n{lines}')).adapter(Job()) for lines in ("", "window=10", "window=10\nhop=5")
    )
    assert plain.index_key == ten.index_key == overlapping.index_key
    assert plain.query_key != ten.query_key != overlapping.query_key
    assert plain.query_key.keys() - plain.index_key.keys() == {"the output format", "the setting"}


def test_a_setting_overrides_the_files_window():
    file = read_matcher_file(clock("window = 20\nhop = 5\n[settings]\nwindow = [0, 10]"))
    assert [file.program(setting).window for setting in file.settings] == [None, Window(10, 5, 10)]
    dataset(long=25)
    assert found(clock("window = 10"), setting="window=0") == [["long", 100]]
    assert found(clock(""), setting=["window=20", "hop=3"]) == [["long", begin, begin + 20, 100] for begin in (0, 3, 5)]


def test_a_programs_own_window_and_hop_keep_their_meaning():
    own = ("--window={window}", "{hop}")
    file = read_matcher_file(clock('[settings]\nwindow = ["hann"]\nhop = [512]', "{query_list}", *own))
    program = file.program(file.settings[0])
    assert program.window is None and program.query[-2:] == ["--window=hann", "512"]
    file = read_matcher_file(clock("window = 10\n[settings]\nhop = [512]", "{query_list}", "{hop}"))
    assert file.program(Setting({"hop": 512})).window == Window(10, 10, 10)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("window = 10\nhop = 11", r"hop \(11 s\) is longer than window \(10 s\)"),
        ("hop = 5", "hop has no effect without window"),
        ("window = 0", "window is 0, but must be a positive number of seconds"),
        ("window = 10\nhop = 0", "hop is 0, but must be a positive"),
        ("window = 'ten'", "window is 'ten', but must be a positive"),
        ("window = true", "window is True, but must be a positive"),
        ("window = nan", "should be a finite number"),
        ("window = 441000", "must be a number of seconds from 0.1 to 600"),
        ("[settings]\nwindow = [10, 'ten']", "setting window=ten: window is 'ten'"),
        ("[settings]\nwindow = [10, 4]\nhop = 5", "setting window=4, hop=5: hop"),
    ],
)
def test_a_bad_window_is_refused(lines, message):
    with pytest.raises(AfbenchError, match=message):
        spec_of(clock(lines))


@pytest.mark.slow
def test_a_cluster_gives_the_same_matches(cluster, monkeypatch):
    address, worker = cluster
    worker()
    monkeypatch.setattr(long_queries, "_CLIPS_IN_A_ROUND", 3)
    dataset(long=45, short=3)
    expected = [["short", 0, 3, 100], *(["long", begin, begin + 10, 100] for begin in (0, 10, 20, 30, 35))]
    assert found(clock("window = 10\nreuse = true"), scheduler=address) == expected


@pytest.mark.slow
def test_the_windowed_example_finds_both_plays_of_a_track():
    first, second = (soundfile.read(path)[0] for path in noise_tracks("radio/references", range(2)))
    # The pause keeps the second play on the example's grid of 256 samples, as noise has no lasting peaks.
    write("radio/queries/q.wav", np.concatenate([first, second, np.zeros((16 * RATE, 2)), first]), RATE)
    Path("radio/annotations.csv").write_text("reference_id,query_id\nnoise0,q\n")

    def play_starts(name):
        matches = afbench.match("radio", "found.csv", matcher=ROOT / "data/examples" / name).matches
        matches = matches[matches["reference_id"] == "noise0"]
        return set((matches["query_begin"] - matches["reference_begin"]).round())

    assert len(play_starts("landmarks.toml")) == 1 and play_starts("landmarks_windowed.toml") == {0, 40}


@pytest.mark.slow
def test_run_tries_each_window_with_one_index(cli):
    noise_tracks("music")
    Path("eight.toml").write_text(PROFILE)
    Path("suite.toml").write_text(SUITE.replace("chunks = 9", "chunks = 60"))
    shutil.copy(ROOT / "data/examples/landmarks.py", ".")
    Path("mine.toml").write_text((ROOT / "data/examples/landmarks.toml").read_text() + "[settings]\nwindow = [0, 4]")
    result = cli("run", "music", "--out", "out", "--suite", "suite.toml", "--matcher", "mine.toml", "--threads", 1)
    assert "1 index build" in result.err and "Long queries are cut" in result.err and "(window=" in result.out
