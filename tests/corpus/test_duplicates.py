import shutil

import pandas as pd

import afbench
from afbench.corpus import music
from tests.helpers import ffmpeg, track_list, write


def test_copies_re_encodings_and_excerpts_go_and_nothing_else(music_tracks, caplog):
    files = music_tracks["track_file"]
    shutil.copy(files[0], "copy.flac")
    ffmpeg("-i", files[1], "-b:a", "32k", "-ac", 1, "-ar", 16000, "coded.mp3")
    ffmpeg("-i", files[2], "-ss", 9.37, "-t", 11, "-af", "volume=0.3", "excerpt.ogg")
    tracks = pd.concat([music_tracks, track_list(["copy.flac", "coded.mp3", "excerpt.ogg", "gone.mp3"])])
    dropped = afbench.filter_tracks(tracks).dropped.set_index("track_id")
    assert dropped["matches"].to_dict() == {"copy": "piece0", "coded": "piece1", "excerpt": "piece2"}
    assert dropped["reason"]["copy"] == "identical file"
    assert "1 file, missing" in caplog.text


def test_two_arrangements_over_one_backing_both_stay():
    # They are aligned for all 20 s, but each has a part of its own, which leaves about a third of the peaks in common.
    backing = music.compose(1, 20)
    files = [write(f"{seed}.wav", 0.3 * (backing + 0.5 * music.compose(seed, 20)), music.RATE) for seed in (2, 3)]
    assert afbench.filter_tracks(track_list(files, 20)).dropped.empty
