"""What the Makefile takes to be stale. A stand-in for afbench makes each stage's file."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

STAND_IN = """#!/bin/sh
stage=$1
for word; do
  case $flag in -o) echo made > "$word";; --out) mkdir -p "$word"; echo made > "$word/annotations.csv";; esac
  flag=$word
done
case $stage in filter) echo made > "$word";; link) mkdir -p "$word";; esac
"""
FROM_GENERATE = ["generate", "link", "package"]


@pytest.fixture(autouse=True)
def _inputs(_own_folder):
    Path("afbench").write_text(STAND_IN)
    os.chmod("afbench", 0o755)
    for name in ("my music/a, b.wav", "noise/deep/rain.wav", "mine.toml", "mine.csv", "scratch/x"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("one")
        os.utime(name, (1e9, 1e9))
    Path("list.csv").write_text('track_id,track_file,track_duration\na,"my music/a, b.wav",12\n')


def make(*arguments):
    """The stages that make ran."""
    settings = ["AFBENCH=./afbench", f"PYTHON={sys.executable}", "MUSIC=my music"]
    ran = subprocess.run(["make", "-f", ROOT / "Makefile", *settings, *arguments], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return re.findall(r"^\./afbench (\S+)", ran.stdout, re.MULTILINE)


def change(name):
    """To the same size, within the same second, and still older than all that was made."""
    Path(name).write_text("two")
    os.utime(name, (1e9, 1e9 + 0.5))


@pytest.mark.parametrize(
    ("setting", "changed", "stages"),
    [
        ("SEED=1", "my music/a, b.wav", ["tracks", "filter", *FROM_GENERATE]),
        ("REFERENCE_MATCHES=mine.csv", "mine.csv", ["filter", *FROM_GENERATE]),
        ("TRACKS=list.csv", "my music/a, b.wav", FROM_GENERATE),
        ("GENERATE_FLAGS=--profile mine.toml", "mine.toml", FROM_GENERATE),
        ("GENERATE_FLAGS=-r 8000 --noise-dir='noise' --sweep snr=-5,0", "noise/deep/rain.wav", FROM_GENERATE),
        ("GENERATE_FLAGS=--tmp-dir scratch", "scratch/x", []),
    ],
)
def test_a_changed_input(setting, changed, stages):
    make("dataset", setting)
    assert make("dataset", setting) == []
    change(changed)
    assert make("dataset", setting) == stages


def test_the_matcher_is_asked_every_time():
    make("report", "MATCHER=mine.toml")
    assert make("report", "MATCHER=mine.toml") == ["match", "report"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mine.csv", "work/hard_100.baseline.csv"])
def test_a_users_own_matches_are_scored_when_they_change_and_never_made(name):
    make("dataset")
    os.replace("mine.csv", name)
    assert make("report", f"MATCHES={name}") == ["report"]
    assert make("report", f"MATCHES={name}") == []
    change(name)
    assert make("report", f"MATCHES={name}") == ["report"] and Path(name).read_text() == "two"
