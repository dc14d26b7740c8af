import json
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import afbench
from afbench.cli import main
from afbench.corpus import music
from tests import mocks
from tests.helpers import BUNDLED_FFMPEG, RATE, decoded, hiss, rows, track_list, wait_until, write

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the tests start hundreds of Pythons, which then start faster


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


@pytest.fixture(scope="session")
def system_tools():
    need(shutil.which("ffmpeg"), "FFmpeg")
    need(shutil.which("rubberband"), "Rubber Band")
    folders = [*os.environ.get("LADSPA_PATH", "").split(":"), "/usr/lib/ladspa", "/usr/local/lib/ladspa"]
    need(any(os.path.exists(f"{folder}/tap_reverb.so") for folder in folders), "tap-plugins")


@pytest.fixture
def no_system_tools(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))


@pytest.fixture(params=["system", "bundled"])
def toolset(request):
    """Runs a test on the system's tools, and on the bundled FFmpeg alone. Gives that FFmpeg's path."""
    request.getfixturevalue("system_tools" if request.param == "system" else "no_system_tools")
    return shutil.which("ffmpeg") or BUNDLED_FFMPEG


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["AFBENCH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    yield
    logger = logging.getLogger("afbench")
    logger.handlers, logger.propagate = [], True


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stopped.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def hiss_tracks(tmp_path_factory):
    """Six 12 s tracks of noise, in which any excerpt has exactly one place."""
    folder = tmp_path_factory.mktemp("hiss")
    return track_list([write(folder / f"hiss{seed}.wav", hiss(seed)) for seed in range(6)])


@pytest.fixture
def distort(tmp_path):
    """Generates one 8 s chunk from 12 s of audio, through the given stages of a profile."""

    def run(audio, *stages, rate=RATE, **options):
        folder = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        source = write(folder / "source.wav", audio, rate)
        text = "[chunks]\nshortest = 8\n" + "".join(f"[[stages]]\none_of = [{{ {stage} }}]\n" for stage in stages)
        (folder / "profile.toml").write_text(text)
        options = {"chunks": 1, "seed": 1, "codec": "wav", "sample_rate": rate, **options}
        afbench.generate(track_list([source]), folder / "set", profile=folder / "profile.toml", **options)
        query = decoded(next((folder / "set/queries").iterdir()), rate)
        return SimpleNamespace(
            query=query,
            clean=audio[2 * rate : 10 * rate],
            row=rows(folder / "set/annotations.csv")[0],
            set=folder / "set",
        )

    return run


@pytest.fixture(scope="session")
def music_tracks(tmp_path_factory):
    """Eight pieces of synthetic music, of 25 s."""
    folder = tmp_path_factory.mktemp("music")
    files = [write(folder / f"piece{seed}.flac", music.compose(100 + seed, 25), music.RATE) for seed in range(8)]
    return track_list(files, 25)


@pytest.fixture(scope="session")
def music_set(tmp_path_factory, music_tracks):
    """A hard dataset that no test may change."""
    folder = tmp_path_factory.mktemp("sets") / "hard"
    afbench.generate(music_tracks, folder, chunks=12, seed=4, sample_rate=22050)
    return folder


@pytest.fixture
def noise_set():
    """The dataset `set`: eight clean WAV queries, each 8 s of one of the six tracks in `music`."""
    tracks = track_list([path.absolute() for path in mocks.noise_tracks("music")])
    options = {"chunks": 8, "seed": 1, "codec": "wav", "sample_rate": mocks.RATE, "distractors": "all"}
    afbench.generate(tracks, "set", profile=mocks.EIGHT_SECONDS, **options)
    return Path("set")


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """With an empty cache. Gives each start of tests/listener.py since it was last asked, as `index 6` or `query 8`."""
    monkeypatch.setenv("AFBENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LISTENER_CALLS", str(record := tmp_path / "calls"))

    def since_last_asked():
        lines = record.read_text().splitlines() if record.exists() else []
        record.unlink(missing_ok=True)
        return lines

    return since_last_asked


@pytest.fixture
def cluster():
    """Gives the scheduler's address, and a function that starts a worker and waits for it."""
    from distributed import Client

    processes = []

    def dask(*arguments, **environment):
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        shared += ["--scheduler-file", "scheduler.json"]
        started = [sys.executable, "-m", "dask", *arguments, *shared]
        processes.append(subprocess.Popen(started, env=os.environ | environment, stderr=subprocess.DEVNULL))
        return processes[-1]

    def worker(*arguments, **environment):
        process = dask("worker", "--nthreads", "1", "--no-nanny", *arguments, **environment)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(sum(one.poll() is None for one in processes[1:]), timeout=60)
        return process

    try:
        dask("scheduler", "--port", "0")
        assert wait_until(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}"))
        address = json.loads(Path("scheduler.json").read_text())["address"]
        worker.scheduler = processes[0]
        yield address, worker
    finally:
        for process in processes:
            process.kill()
            process.wait()
