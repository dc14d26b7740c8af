from pathlib import Path

import pytest

import afbench
from tests.helpers import hiss, table, track_list, write

USED = table(("053963", "q", 0, 1, 0, 1), ("song", "q", 0, 1, 1, 2))


@pytest.fixture
def tracks():
    return track_list([write(name, hiss(1, 0.1)) for name in ("fma/053/053963.wav", "pop/song.wav", "pop/unused.wav")])


def test_only_used_tracks_are_linked_and_numbered_folders_stay(tracks):
    for _ in range(2):
        links = afbench.link(tracks, USED, "refs")
    assert links == [Path("refs/053/053963.wav"), Path("refs/song.wav")]
    assert links[1].is_symlink() and links[1].samefile("pop/song.wav")


def test_a_real_file_is_never_replaced(tracks):
    Path("refs").mkdir()
    Path("refs/song.wav").write_text("mine")
    with pytest.raises(afbench.AfbenchError, match="in the way"):
        afbench.link(tracks, USED, "refs")
    assert Path("refs/song.wav").read_text() == "mine"


def test_an_unlisted_reference_stops_before_any_link(tracks):
    with pytest.raises(afbench.AfbenchError, match=r"not in the track list \(song\)"):
        afbench.link(tracks[:1], USED, "refs")
    assert not Path("refs").exists()


def test_a_relative_track_is_also_sought_beside_its_list(tracks):
    tracks.assign(track_file=["../fma/053/053963.wav", "song.wav", "unused.wav"]).to_csv("pop/list.csv", index=False)
    assert all(link.exists() for link in afbench.link("pop/list.csv", USED))
