"""A real scheduler and real workers, on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client

import afbench
from tests.helpers import command, contents, wait_until


@pytest.fixture
def cluster():
    """Gives the scheduler's address, and a function that starts a worker and waits for it."""
    processes = []

    def dask(*arguments, **environment):
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        shared += ["--scheduler-file", "scheduler.json"]
        started = [sys.executable, "-m", "dask", *arguments, *shared]
        processes.append(subprocess.Popen(started, env=os.environ | environment, stderr=subprocess.DEVNULL))
        return processes[-1]

    def worker(**environment):
        process = dask("worker", "--nthreads", "1", "--no-nanny", **environment)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(len(processes) - 1, timeout=60)
        return process

    try:
        dask("scheduler", "--port", "0")
        assert wait_until(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}"))
        address = json.loads(Path("scheduler.json").read_text())["address"]
        yield address, worker
    finally:
        for process in processes:
            process.kill()
            process.wait()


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
        afbench.AfbenchError, match=r"worker tcp://127.0.0.1.* has other tools .*reverb built-in, not tap_reverb"
    ):
        afbench.generate(hiss_tracks, "far", chunks=3, scheduler=address)
    assert not Path("far").exists()
