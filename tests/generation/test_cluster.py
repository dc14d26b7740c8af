"""A real scheduler and real workers, on loopback."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client

import afbench
from afbench.common.parallel import start_workers
from tests.helpers import afbench_process, command, contents, wait_until

pytestmark = pytest.mark.slow


def test_the_same_bytes_though_a_worker_is_killed(cluster, hiss_tracks):
    address, worker = cluster
    doomed, _ = worker(), worker()
    hiss_tracks.to_csv("tracks.csv", index=False)
    flags = ["--out", "far", "-n", 28, "-s", 2, "-r", 16000, "--scheduler", address]
    with subprocess.Popen(command("generate", "tracks.csv", *flags)) as run:
        assert wait_until(lambda: len(list(Path("far").glob("queries/query*"))) >= 1)
        doomed.kill()
        assert not Path("far/annotations.csv").exists()
    assert run.returncode == 0
    afbench.generate("tracks.csv", "near", chunks=28, seed=2, sample_rate=16000)
    assert contents("far") == contents("near")


def test_a_worker_with_other_tools_is_refused(cluster, hiss_tracks, system_tools):
    address, worker = cluster
    worker(PATH="/nowhere")
    with pytest.raises(
        afbench.AfbenchError,
        match=r"worker tcp://127.0.0.1.* does not have the tool versions .*reverb built-in, not tap_reverb",
    ):
        afbench.generate(hiss_tracks, "far", chunks=3, scheduler=address)
    assert not Path("far").exists()


def test_every_stage_gives_the_same_results_though_a_worker_is_killed(cluster, music_set, music_tracks):
    address, worker = cluster
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    shutil.copy("music/piece1.flac", "music/copy.flac")
    stages = [
        ["tracks", "music", "-o", "{}-tracks.csv"],
        ["filter", "near-tracks.csv", "{}-distinct.csv"],
        ["match", music_set, "-o", "{}-matches.csv"],
        ["verify", music_set],
    ]
    for stage in stages:
        near = afbench_process(*(str(word).format("near") for word in stage))
        doomed = worker(AFBENCH_CACHE="/dev/null/none")
        far = [*(str(word).format("far") for word in stage), "--scheduler", address]
        with (
            subprocess.Popen(command(*far), stdout=subprocess.PIPE, text=True) as run,
            Client(address, set_as_default=False) as client,
        ):
            assert wait_until(lambda: any(client.processing().values()))
            doomed.kill()
            doomed.wait()
            survivor = worker()
            assert (run.stdout.read(), run.wait()) == (near.stdout, 0)
            survivor.kill()
            survivor.wait()
            assert wait_until(lambda: not client.nthreads())
    for name in ("tracks", "distinct", "matches"):
        assert Path(f"far-{name}.csv").read_text() == Path(f"near-{name}.csv").read_text()


def test_it_waits_for_a_first_worker_which_uses_the_folder_for_temporary_files(cluster, hiss_tracks):
    address, worker = cluster
    hiss_tracks.to_csv("tracks.csv", index=False)
    flags = ["--out", "far", "-n", 2, "--scheduler", address, "--tmp-dir", "scratch", "-s", 1]
    with subprocess.Popen(command("generate", "tracks.csv", *flags), stderr=subprocess.PIPE, text=True) as run:
        assert any("Waiting for a worker" in line for line in run.stderr) and not Path("scratch").exists()
        worker()
        assert run.wait() == 0 and Path("scratch").is_dir()


def test_a_scheduler_that_dies_is_one_sentence(cluster, hiss_tracks):
    address, worker = cluster
    hiss_tracks.to_csv("tracks.csv", index=False)
    with subprocess.Popen(
        command("filter", "tracks.csv", "out.csv", "--scheduler", address), stderr=subprocess.PIPE, text=True
    ) as run:
        assert "Waiting for a worker" in run.stderr.readline()
        worker.scheduler.kill()
        assert (
            run.stderr.read()
            == f"Error: The scheduler at {address} is no longer reachable; restart it and run the command again.\n"
        )


@pytest.mark.parametrize(("given", "left"), [("65536", "None"), ("4096", "4096")])
def test_only_dasks_own_trim_threshold_is_dropped(cluster, given, left):
    address, worker = cluster
    worker(MALLOC_TRIM_THRESHOLD_=given)
    program = [sys.executable, "-c", "import os; print(os.getenv('MALLOC_TRIM_THRESHOLD_'))"]
    with start_workers(None, address) as workers:
        assert workers.result(workers.submit(subprocess.check_output, program)).decode().strip() == left
