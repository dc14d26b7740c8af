"""Whatever the bytes: a result or a clear error. Whatever the text: it reads back."""

import contextlib
import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afbench
from afbench.tables.reader import Schema, read_table
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame
from tests.formats.test_formats import OUTPUTS
from tests.helpers import ROOT

EXAMPLES = ROOT / "data/examples"
PIECES = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\t",
    b"\0",
    b"\xff",
    b"-",
    b".",
    b":",
    b"e",
    b"9" * 30,
    b"{",
    b"}",
    b" ",
    b"'",
    b"/",
]
CELLS = st.text("=+-@'\" ,;1.aé\n", min_size=1, max_size=6).filter(lambda cell: cell == cell.strip())


@st.composite
def damaged(draw, *samples):
    data = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = (
            data[:at]
            + draw(st.sampled_from(PIECES) | st.binary(max_size=3))
            + data[at + draw(st.sampled_from([0, 1, 5, 999])) :]
        )
    Path("damaged.txt").write_bytes(data)
    return data


@contextlib.contextmanager
def a_clear_error_is_fine():
    try:
        yield
    except afbench.AfbenchError as error:
        assert "damaged.txt" in str(error)


@pytest.mark.slow
@settings(max_examples=300)
@given(damaged((EXAMPLES / "matches.csv").read_bytes(), *(text.encode() for text, _ in OUTPUTS.values())))
def test_damaged_matches(data):
    with a_clear_error_is_fine():
        assert 0 <= afbench.evaluate(EXAMPLES / "annotations.csv", "damaged.txt").levels["files"].total["recall"] <= 1


@pytest.mark.slow
@settings(max_examples=100)
@given(damaged((EXAMPLES / "annotations.csv").read_bytes()))
def test_damaged_annotations(data):
    with a_clear_error_is_fine():
        for level in afbench.evaluate("damaged.txt", EXAMPLES / "matches.csv", level="full").levels.values():
            assert 0 <= level.total.get("f_score", level.total.get("top1")) <= 1


@settings(max_examples=150)
@given(damaged(b"track_id,track_file,track_duration,x\n7,a/007.mp3,1:05,y\nb,b.ogg,12.5,\n"))
def test_damaged_track_lists(data):
    with a_clear_error_is_fine():
        assert (read_tracks("damaged.txt")["track_duration"] >= 0).all()


@settings(max_examples=150)
@given(damaged(b"0.0\t1.5\tverse one\n1.5\t4\tchorus\n", b"0.5\n1.25\n"))
def test_damaged_labels(data):
    with a_clear_error_is_fine():
        assert np.isfinite(list(afbench.timeline("damaged.txt", "damaged.txt").values())).all()


@settings(max_examples=200)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=4))
def test_text_is_guarded_and_reads_back(rows):
    write_frame("out.csv", pd.DataFrame(rows, columns=["one", "two"]))
    with open("out.csv", newline="", encoding="utf-8") as file:
        for cell in (cell for row in csv.reader(file) for cell in row):
            assert cell[0] not in "=+-@" or re.fullmatch(r"[-+]\d+(\.\d+)?", cell)
    read = read_table("out.csv", Schema("table", ["one", "two"]))
    assert list(zip(read.text("one"), read.text("two"), strict=True)) == rows
