"""afbench without the functions that Windows lacks. `make lint` also checks the source against Windows's types."""

import json
import os
from pathlib import Path

import psutil
import pytest

import afbench
from afbench.baseline import index
from afbench.baseline.fingerprints import fingerprint_of, peaks_of
from afbench.baseline.search import QuerySearch, SearchLimits
from tests.helpers import afbench_process
from tests.mocks import PROFILE, listener, noise_tracks

LACKING = """
pread pwrite preadv fork killpg wait wait3 wait4 waitid getpgid setpgid setsid getuid sched_getaffinity sendfile
copy_file_range mkfifo SEEK_DATA SEEK_HOLE link symlink
"""
# Every Python that is started reads this. The standard library has settled what it uses by the time that they go.
TAKE_THEM_AWAY = f"""
import os, shutil, subprocess, sys
for name in {LACKING.split()}:
    vars(os).pop(name, None)
shutil._USE_CP_SENDFILE = False
sys.modules["fcntl"] = None
"""
SUITE = """
name = "plain"
version = 1
sample_rate = 8000
conditions = [
  { name = "clean", profile = "eight.toml", chunks = 4 },
  { name = "fast", sweep = "tempo=110,120", chunks = 1 },
]
"""


@pytest.mark.slow
def test_a_whole_run_gives_the_same_scores(system_tools):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(TAKE_THEM_AWAY)
    noise_tracks("music")
    Path("suite.toml").write_text(SUITE)
    Path("eight.toml").write_text(PROFILE)
    lacking = {"PYTHONPATH": os.pathsep.join([os.path.abspath("site"), *filter(None, [os.getenv("PYTHONPATH")])])}
    flags = "--suite", "suite.toml", "--matcher", "baseline", "--matcher", listener("mine"), "--link", "--threads", 2
    scores = []
    for out, env in (("with", {}), ("without", lacking)):
        run = afbench_process("run", "music", "--out", out, *flags, env=env | {"AFBENCH_CACHE": f"{out}-cache"})
        assert run.returncode == 0, run.stderr
        systems = json.loads(Path(out, "results.json").read_text())["systems"]
        assert all(one["conditions"]["clean"]["cost"]["cpu_seconds"] > 0 for one in systems)
        scores.append({one["name"]: one["mean_score"] for one in systems})
    assert scores[0] == scores[1] and min(scores[0].values()) > 0.9
    assert not any(path.is_symlink() for path in Path("without").rglob("*"))
    assert afbench_process("package", "without/datasets/clean", "-o", "clean.zip", env=lacking).returncode == 0
    assert afbench_process("verify", "clean.zip", env=lacking).returncode == 0


def test_an_index_that_is_too_large_to_map_is_read_without_pread(music_tracks, monkeypatch):
    monkeypatch.delattr(os, "pread")
    monkeypatch.setattr(index, "_LARGEST_MAPPED", 0)
    files = music_tracks["track_file"][:3]
    search = QuerySearch(index.build_index(Path(), map(fingerprint_of, files)), peaks_of(files[1]), SearchLimits())
    (found,) = search.best_alignments()
    assert (found.reference, found.offset, found.speed) == pytest.approx((1, 0, 1), abs=0.01)


def test_the_filter_keeps_no_file_mapped_that_it_deletes(music_tracks):
    afbench.filter_tracks(music_tracks[:3], "distinct.csv")
    assert not [one.path for one in psutil.Process().memory_maps() if one.path.startswith(os.getcwd())]
