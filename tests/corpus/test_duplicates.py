import shutil

import pandas as pd

import afbench
from tests.helpers import ffmpeg, track_list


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
