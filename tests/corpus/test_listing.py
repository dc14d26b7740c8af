from pathlib import Path

import pytest

import afbench
from tests.helpers import hiss, rows, write


def test_a_folder_is_searched_and_sorted_by_id():
    write("music/z/alpha.flac", hiss(1, 2))
    write("music/beta.v2.wav", hiss(2, 1.5))
    Path("music/cover.jpg").write_bytes(b"picture")
    afbench.list_tracks("music", "tracks.csv")
    listed = [(row["track_id"], Path(row["track_file"]).name, row["track_duration"]) for row in rows("tracks.csv")]
    assert listed == [("alpha", "alpha.flac", "2"), ("beta.v2", "beta.v2.wav", "1.5")]


def test_a_list_of_paths(cli):
    write("a.wav", hiss(1, 1))
    write("b.wav", hiss(1, 1))
    Path("paths.txt").write_bytes(b"a.wav\r\n\r\ngone.wav\r\n")
    ran = cli("tracks", "b.wav", "-i", "paths.txt", "-o", "tracks.csv")
    assert [row["track_id"] for row in rows("tracks.csv")] == ["a", "b"]
    assert "1 file, missing" in ran.err


def test_files_with_one_name_get_distinct_ids(caplog):
    for name in ("a/song.wav", "b/song.wav", "c/Song.flac", "song-2.wav"):
        write(f"music/{name}", hiss(1, 0.1))
    assert afbench.list_tracks("music")["track_id"].tolist() == ["Song-4", "song", "song-2", "song-3"]
    assert "2 files had the same id" in caplog.text


def test_no_audio_is_an_error_and_writes_nothing():
    Path("music").mkdir()
    with pytest.raises(afbench.AfbenchError, match="No audio was found in music"):
        afbench.list_tracks("music", "tracks.csv")
    assert not Path("tracks.csv").exists()
