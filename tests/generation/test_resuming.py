"""The same bytes, whatever happens on the way."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import afbench
from tests.helpers import BUNDLED_FFMPEG, afbench_process, command, contents, has_ended, wait_until

FLAGS = ["--out", "set", "-n", 24, "-s", 11, "-r", 16000]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, hiss_tracks):
    folder = tmp_path_factory.mktemp("undisturbed")
    afbench.generate(hiss_tracks, folder, chunks=24, seed=11, sample_rate=16000, threads=1)
    return contents(folder)


@pytest.fixture(autouse=True)
def _track_list(hiss_tracks, _own_folder):
    hiss_tracks.to_csv("tracks.csv", index=False)


def test_any_number_of_workers(cli, undisturbed):
    cli("generate", "tracks.csv", *FLAGS, "-T", 5)
    assert contents("set") == undisturbed
    assert b"reverb" in undisturbed["recipe.jsonl"] and b"tempo" in undisturbed["recipe.jsonl"]


@pytest.mark.parametrize("codec", ["aac", "wav", "flac", "opus"])
def test_every_codec_gives_the_same_bytes_twice(cli, codec):
    for name in "ab":
        cli("generate", "tracks.csv", "--out", name, "-n", 1, "-s", 1, "-c", codec)
    assert contents("a") == contents("b") != {}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_after_a_signal(cli, undisturbed, stop):
    hears_it = ["env", "--default-signal=INT"]  # a shell's background job would ignore it
    generate = command("generate", "tracks.csv", *FLAGS, "-T", 1)
    with subprocess.Popen([*hears_it, *generate], stderr=subprocess.PIPE) as run:
        journal = Path("set/recipe.jsonl.partial")
        assert wait_until(lambda: journal.exists() and journal.stat().st_size)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(stop)
        assert b"Traceback" not in run.stderr.read()
    assert all(has_ended(child.pid) for child in children)
    assert run.returncode and not Path("set/annotations.csv").exists()
    with journal.open("a") as file:
        file.write('{"query_id":"half a li')
    first = Path("set/queries/query0000.mp3").stat().st_mtime_ns
    assert "Resuming" in cli("generate", "tracks.csv", *FLAGS).err
    assert contents("set") == undisturbed
    assert Path("set/queries/query0000.mp3").stat().st_mtime_ns == first


@pytest.mark.parametrize("limit", [100, 100_000, 500_000])
@pytest.mark.slow
def test_after_a_full_disk(cli, undisturbed, limit):
    def no_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    ran = afbench_process("generate", "tracks.csv", *FLAGS, preexec_fn=no_room)
    assert ran.returncode == 1 and "Traceback" not in ran.stderr
    cli("generate", "tracks.csv", *FLAGS)
    assert contents("set") == undisturbed


@pytest.fixture
def stuck_encoder():
    Path("ffmpeg").write_text(
        f'#!/bin/sh\ncase "$*" in *acodec?flac*) sleep 300 & echo $! >> pids; wait;; esac\nexec {BUNDLED_FFMPEG} "$@"\n'
    )
    os.chmod("ffmpeg", 0o755)
    return {"AFBENCH_FFMPEG": os.path.abspath("ffmpeg")}


@pytest.mark.slow
def test_a_stuck_ffmpeg_times_out(stuck_encoder):
    ran = afbench_process("generate", "tracks.csv", "-n", 1, "-c", "flac", env=stuck_encoder | {"AFBENCH_TIMEOUT": "2"})
    assert ran.returncode == 1 and "made no progress for 2 s" in ran.stderr
    assert all(has_ended(int(pid)) for pid in Path("pids").read_text().split())


def test_a_stuck_ffmpeg_dies_with_us(stuck_encoder):
    with subprocess.Popen(
        command("generate", "tracks.csv", "-n", 1, "-c", "flac"), env=os.environ | stuck_encoder
    ) as run:
        assert wait_until(lambda: Path("pids").exists() and Path("pids").read_text())
        second = afbench_process("generate", "tracks.csv", "-n", 1, "-c", "flac", env=stuck_encoder)
        run.kill()
    assert "Another run is writing" in second.stderr
    assert has_ended(int(Path("pids").read_text()))


def test_other_settings_need_overwrite_which_removes_only_ours(cli):
    plain = ["generate", "tracks.csv", "--out", "set", "-d", "easy", "-r", 8000]
    cli(*plain, "-n", 9, "-s", 1)
    for name in ("notes.txt", "queries/query9999.mp3", "references/mine.mp3"):
        Path("set", name).write_text("mine")
    before = contents("set")
    for change, told in (
        (["-n", 9, "-s", 2], "seed 1, not 2"),
        (["-n", 8], "chunks 9, not 8"),
        (["-n", 9, "-D"], "dry run"),
        (["-n", 9, "-D", "--overwrite"], "a dry run never deletes"),
    ):
        assert told in cli(*plain, *change).err
        assert contents("set") == before
    cli(*plain, "-n", 1, "-c", "flac", "--overwrite")
    assert sorted(os.listdir("set/queries")) == ["query0000.flac", "query9999.mp3"]
    assert len(os.listdir("set/references")) == 2 and Path("set/notes.txt").exists()


def test_files_that_are_not_ours_are_not_replaced(cli):
    Path("annotations.csv").write_text("mine")
    assert cli("generate", "tracks.csv", "-n", 1).status == 1
    assert Path("annotations.csv").read_text() == "mine"
    assert "Moved annotations.csv to" in cli("generate", "tracks.csv", "-n", 1, "--overwrite").err
    assert Path("replaced/1/annotations.csv").read_text() == "mine" != Path("annotations.csv").read_text()


def test_a_drawn_seed_is_kept_and_a_lost_query_is_made_again(cli):
    flags = ["generate", "tracks.csv", "--out", "set", "-n", 3, "-r", 8000]
    assert "Seed: " in cli(*flags).err
    before = contents("set")
    shutil.rmtree("set/queries")
    cli(*flags)
    assert contents("set") == before


def test_a_run_that_made_nothing_is_not_in_the_way(cli):
    Path("junk.mp3").write_text("no audio")
    Path("junk.csv").write_text("track_id,track_file,track_duration\njunk,junk.mp3,60\n")
    assert "None of the tracks can be read" in cli("generate", "junk.csv", "-n", 1).err
    assert cli("generate", "tracks.csv", "-n", 1).status == 0


def test_two_datasets_cannot_share_their_queries(cli):
    plain = ["generate", "tracks.csv", "-d", "easy", "-n", 1, "-r", 8000]
    cli(*plain, "-a", "a.csv", "-s", 1)
    before = contents("queries")
    assert cli(*plain, "-a", "b.csv", "-s", 2, "--dry-run").status == 0
    assert "already there" in cli(*plain, "-a", "b.csv", "-s", 2).err
    assert "query_dir queries, not other" in cli(*plain, "-a", "a.csv", "-s", 1, "-q", "other").err
    assert contents("queries") == before


def test_overwrite_spares_the_users_track_list_and_its_own_inputs(cli, hiss_tracks):
    plain = ["-n", 4, "-r", 8000, "--overwrite", "--out", "."]
    noise = Path(hiss_tracks["track_file"][0]).parent
    assert cli("generate", "tracks.csv", *plain, "-s", 1, "--noise-dir", noise).status == 0
    assert cli("generate", "tracks.csv", *plain, "-s", 1, "--noise-dir", "sources/noise").status == 0
    assert Path("sources/noise").exists()
    hiss_tracks[:2].to_csv("fewer.csv", index=False)
    assert "is a track list that afbench did not write" in cli("generate", "fewer.csv", *plain).err


def test_a_pause_is_no_stall():
    program = ["sh", "-c", "touch started; until [ -e resumed ]; do sleep 0.1; done; sleep 0.3"]
    script = f"from afbench.common.processes import run; run({program})"
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"AFBENCH_TIMEOUT": "3"}) as paused:
        assert wait_until(Path("started").exists)
        paused.send_signal(signal.SIGSTOP)
        time.sleep(3.5)
        Path("resumed").touch()
        paused.send_signal(signal.SIGCONT)
    assert paused.returncode == 0
