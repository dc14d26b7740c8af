"""The Makefile and the toolkit's script names."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.helpers import ROOT, hiss, rows, write


def make(*arguments):
    """The afbench commands that make ran."""
    settings = [f"AFBENCH={sys.executable} -m afbench", "MUSIC=my music", "DIFFICULTY=easy", "CHUNKS=3"]
    ran = subprocess.run(["make", "-f", ROOT / "Makefile", *settings, *arguments], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return re.findall(r"-m afbench (\S+)", ran.stdout)


@pytest.mark.slow
def test_make_does_only_what_is_stale():
    for seed in range(3):
        write(f"my music/{seed}.wav", hiss(seed))
    assert make("dataset") == ["tracks", "filter", "generate", "link", "package"]
    assert make("dataset") == []
    assert "easy_3/queries/query0000.mp3" in zipfile.ZipFile("work/easy_3.zip").namelist()
    assert make("evaluate") == ["match", "evaluate", "report"]
    assert make("evaluate") == ["match", "evaluate", "report"]  # `match` decides what it can reuse
    shutil.copy("work/easy_3/annotations.csv", "mine.csv")
    assert make("evaluate", "MATCHES=mine.csv") == ["evaluate", "report"]
    assert make("dataset", "SEED=7") == ["generate", "link", "package"]


@pytest.mark.slow
def test_the_toolkits_scripts_and_flags(hiss_tracks):
    def script(name, *arguments):
        command = [sys.executable, ROOT / "scripts" / f"{name}.py", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    Path("same.csv").write_text("reference_id,query_id\nhiss0,hiss1\n")
    script("generate_track_list_from_media_files", "--output", "all.csv", *hiss_tracks["track_file"])
    script("filter_non_matching_reference_audios", "--matches", "same.csv", "all.csv", "tracks.csv")
    flags = "-a truth.csv -q audio -t scratch -T 1 -c aac -r 22050 -d easy -n 3 -s 5"
    script("generate_query_audios", *flags.split(), "tracks.csv")
    script("symlink_reference_audios", "-a", "truth.csv", "-r", "refs", "tracks.csv")
    assert (len(rows("tracks.csv")), len(list(Path("refs").iterdir()))) == (5, 3)
    assert Path("audio/query0000.aac").exists()
    scores = script(
        "evaluate_matches", "--annotation-file", "truth.csv", "--matches-file", "truth.csv", "--level", "files"
    )
    assert "R 100.00  P 100.00  F 100.00  TP      3  UP      0  FP      0  FN      0  TOTAL" in scores
    assert "--fma-path" in script("generate_track_list_from_fma_dataset", "--help")
