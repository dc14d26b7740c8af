"""Bad input gives one sentence on standard error, and leaves nothing behind."""

import os
from pathlib import Path

import pytest

from tests.helpers import CASES, imaginary_tracks

ANNOTATIONS = CASES / "example-1/annotations.csv"


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("tracks nowhere -o out.csv", 1, "nowhere: no such file"),
        ("tracks -o out.csv", 2, "Nothing to list"),
        ("generate nowhere.csv --out set", 1, "Cannot read nowhere.csv"),
        ("generate header.csv --out set", 1, "header.csv lists no tracks"),
        ("generate narrow.csv --out set", 1, "narrow.csv, line 1: no column track_duration"),
        ("generate gone.csv --out set", 1, "None of the listed tracks exists"),
        ("generate gone.csv -n 0", 2, "must be 1 or more"),
        ("generate gone.csv -r 96000", 2, "mp3 cannot be written at 96000 Hz"),
        ("generate gone.csv -D -a gone.csv", 1, "one of the inputs"),
        ("generate gone.csv -D -a .", 1, "is a folder"),
        ("filter gone.csv .", 1, "is a folder"),
        ("package nowhere -o out.zip", 1, "nowhere has no annotations.csv"),
        (f"evaluate -a {ANNOTATIONS} -m narrow.csv -o out.csv", 1, "no column reference_id or query_id"),
        (f"evaluate -a {ANNOTATIONS} -m {ANNOTATIONS} -o gone.csv/out.csv", 1, "Cannot write gone.csv/out.csv"),
    ],
)
def test_one_sentence(cli, arguments, status, message):
    imaginary_tracks(3).to_csv("gone.csv", index=False)
    Path("header.csv").write_text("track_id,track_file,track_duration\n")
    Path("narrow.csv").write_text("track_id,track_file\na,a.mp3\n")
    ran = cli(*arguments.split())
    assert (ran.status, ran.out, ran.err.count("\n")) == (status, "", 1)
    assert message in ran.err
    assert sorted(os.listdir()) == ["gone.csv", "header.csv", "narrow.csv"]


def test_a_missing_tool(cli, monkeypatch, hiss_tracks):
    hiss_tracks.to_csv("tracks.csv", index=False)
    monkeypatch.setenv("AFBENCH_FFMPEG", "/nowhere/ffmpeg")
    ran = cli("generate", "tracks.csv", "--out", "set")
    assert (ran.status, os.listdir()) == (1, ["tracks.csv"])
    assert "Cannot start /nowhere/ffmpeg" in ran.err


def test_doctor_finds_the_real_tools(cli, system_tools):
    ran = cli("doctor")
    caption, _, table = ran.out.partition("\n\n")
    assert caption.startswith("Each line shows")
    assert [line.split()[:2] for line in table.splitlines()[:4]] == [
        ["ffmpeg", "ok"],
        ["stretch", "ok"],
        ["reverb", "ok"],
        ["matcher", "ready"],
    ]
    assert os.environ["AFBENCH_CACHE"] in ran.out
