"""A note stays short, however much there is to list."""

import re
from pathlib import Path

import pandas as pd
import pytest

import afbench
from tests.helpers import imaginary_tracks


def note_on_short_tracks(caplog):
    tracks = imaginary_tracks(84).assign(track_duration=[3] * 82 + [200] * 2)
    afbench.generate(tracks, "dataset", chunks=1, seed=1, dry_run=True)
    return next(message for message in caplog.messages if "82 short tracks" in message)


def test_short_tracks_are_counted_and_listed_in_a_file(caplog):
    listed = re.search(r"000004 and 77 more \(all are in (.+)\)\.$", note_on_short_tracks(caplog))
    assert Path(listed[1]).read_text().split() == [f"{number:06}" for number in range(82)]


def test_a_list_that_cannot_be_written_stops_nothing(caplog, monkeypatch):
    Path("a file").touch()
    monkeypatch.setenv("AFBENCH_CACHE", "a file")
    assert note_on_short_tracks(caplog).endswith("000004 and 77 more.")


def test_skipped_files_are_counted_and_listed_in_a_file(caplog):
    Path("list.txt").write_text("".join(f"gone{number}.mp3\n" for number in range(30)))
    with pytest.raises(afbench.AfbenchError):
        afbench.list_tracks(list_file="list.txt", threads=1)
    listed = re.search(r"and 25 more \(all are in (.+)\)", caplog.text)
    assert len(Path(listed[1]).read_text().splitlines()) == 30


def test_cells_that_swallow_rows_get_two_notes_at_most(caplog):
    pd.DataFrame({"reference_id": "a", "query_id": "q", "remark": ["x\nb,q,y"] * 9}).to_csv("m.csv", index=False)
    afbench.convert("m.csv")
    assert len(caplog.messages) == 2 and "line 4, 6, 8 and 5 more" in caplog.text
