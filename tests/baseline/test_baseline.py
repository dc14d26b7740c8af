"""The queries here are cut by FFmpeg alone, so their truth does not come from afbench."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from afbench.baseline.peaks import RATE, find_peaks
from afbench.baseline.run import answer_queries, index_references
from afbench.corpus import music
from tests.helpers import SEGMENT, ffmpeg, hiss, rows, write


def found(tracks, query):
    index_references(tracks["track_file"].tolist(), Path(), 1)
    answer_queries([query], Path(), "matches.csv", 1)
    return rows("matches.csv")


@pytest.mark.parametrize(
    ("change", "speed"),
    [("anull", 1), ("atempo=1.3", 1.3), ("atempo=0.7", 0.7), ("rubberband=pitch=1.35", 1), ("asetrate=17640", 0.8)],
)
def test_it_survives_tempo_and_pitch(music_tracks, change, speed):
    ffmpeg("-i", music_tracks["track_file"][2], "-af", f"atrim=7:19,{change},adelay=3s:all=1", "query.wav")
    (match,) = found(music_tracks, "query.wav")
    assert (match["reference_id"], match["query_id"]) == ("piece2", "query")
    assert [float(match[column]) for column in SEGMENT[2:]] == approx([7, 19, 3, 3 + 12 / speed], abs=0.6)
    assert float(match["score"]) > 0


@pytest.mark.parametrize("audio", [music.compose(999, 30), hiss(1, 10), np.zeros((22050, 2)), hiss(1, 0.01)])
def test_unknown_music_noise_and_silence_match_nothing(music_tracks, audio):
    assert found(music_tracks, str(write("query.wav", audio, music.RATE))) == []


def test_peaks_do_not_depend_on_how_the_audio_arrives():
    audio = hiss(1, 40, RATE)[:, 0].astype(np.float32)
    whole, in_blocks = find_peaks([audio]), find_peaks(np.array_split(audio, 37))
    assert len(whole) > 1000
    assert np.array_equal(whole.time, in_blocks.time)


def test_the_ways_of_a_large_index_give_the_same_answers(music_tracks, monkeypatch):
    ffmpeg("-i", music_tracks["track_file"][2], "-af", "atrim=7:19", "query.wav")
    matches, entries = found(music_tracks, "query.wav"), Path("entries").read_bytes()
    for limit, value in {"_ENTRIES_AT_ONCE": 300, "_ENTRIES_SORTED_AT_ONCE": 50, "_LARGEST_MAPPED": 0}.items():
        monkeypatch.setattr(f"afbench.baseline.index.{limit}", value)
    assert len(entries) // 8 > 128 * 50, "or no shard is sure to be sorted in parts"
    assert found(music_tracks, "query.wav") == matches != []
    assert Path("entries").read_bytes() == entries
