"""The contrastive example, round the loop: train, run, train longer, run again."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

import afbench
from afbench.corpus import music
from tests.conftest import need
from tests.helpers import ROOT, write

pytestmark = pytest.mark.slow

SUITE = """
name = "tiny"
version = 1
seed = 1
sample_rate = 8000

[[conditions]]
name = "far"
chunks = 60
[conditions.profile]
chunks = { shortest = 3, longest = 3, per_query = 1, extra_per_query = 0 }
stages = [
  { one_of = [{ effect = "continuous_noise", color = "pink", snr = 0 }] },
  { one_of = [{ effect = "room", decay_seconds = 0.8, direct_db = -6 }] },
  { one_of = [{ effect = "microphone" }] },
]
"""


@pytest.fixture
def example(monkeypatch):
    """Runs a copy of the example, without any weights that the original has."""
    need(find_spec("torch"), "PyTorch")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # other tests share the cores
    shutil.copytree(ROOT / "data/examples/contrastive", "mine", ignore=shutil.ignore_patterns("weights.*", ".venv"))

    def run(*arguments):
        return subprocess.run([sys.executable, "mine/contrastive.py", *arguments], capture_output=True, text=True)

    return run


def compose(folder, seeds):
    for seed in seeds:
        write(f"{folder}/piece{seed}.flac", music.compose(seed, 25), music.RATE)


def test_training_longer_is_reported_as_a_gain(example):
    compose("training", range(200, 212))
    compose("music", range(100, 110))
    Path("suite.toml").write_text(SUITE)

    def train_and_run(steps):
        training = example("train", "training", "--steps", str(steps))
        assert training.returncode == 0, training.stderr
        board = afbench.run("music", "out", suite="suite.toml", matchers=["mine/contrastive.toml"], threads=1)
        return training.stdout, board.changes

    assert train_and_run(1)[1] == []
    progress, (change,) = train_and_run(80)
    assert "Step 81 of 81" in progress
    assert change["is_new"] and change["is_better"] and change["difference"] > 0.15


def test_it_embeds_a_file_of_any_name(example):
    compose("training", range(200, 212))
    assert example("train", "training", "--steps", "1").returncode == 0
    write("wait\x85.wav", music.compose(1, 3).mean(axis=1), 8000)
    Path("list.txt").write_text("wait\x85.wav\n", encoding="utf-8")
    assert example("embed", "list.txt", "rows").returncode == 0
    assert [path.name for path in Path("rows").iterdir()] == ["wait\x85.npy"]


def test_embedding_without_weights_says_how_to_train(example):
    Path("list.txt").touch()
    result = example("embed", "list.txt", "rows")
    assert result.returncode == 1 and "no weights yet" in result.stderr and "train MUSIC" in result.stderr


def test_it_runs_in_an_environment_that_lacks_afbench(example, monkeypatch, caplog):
    venv.create("mine/.venv", symlinks=True)
    (packages,) = Path("mine/.venv").glob("lib/*/site-packages")
    for installed in Path(sysconfig.get_path("purelib")).iterdir():
        if "afbench" not in installed.name:
            (packages / installed.name).symlink_to(installed)
    python = ["mine/.venv/bin/python", "-E"]
    assert b"No module named 'afbench'" in subprocess.run([*python, "-c", "import afbench"], capture_output=True).stderr
    compose("music", range(100, 103))
    Path("music/broken.mp3").write_text("This is not audio.")
    subprocess.run([*python, "mine/contrastive.py", "train", "music", "--steps", "1"], check=True)
    Path("music/broken.mp3").unlink()
    profile = {"chunks": {"shortest": 8, "longest": 8, "per_query": 1, "extra_per_query": 0}}
    afbench.generate(afbench.list_tracks("music"), "clean", profile=profile, chunks=4, seed=1)

    # The model must not import this broken package from the environment of the shell.
    Path("shadow").mkdir()
    Path("shadow/torch.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(Path("shadow").absolute()), prepend=":")

    def match():
        caplog.clear()
        with caplog.at_level("INFO", "afbench"):
            return afbench.match("clean", "found.csv", matcher="mine/isolated.toml", top=1)

    match()
    found, annotated = (
        pd.read_csv(path)[["query_id", "reference_id"]] for path in ("found.csv", "clean/annotations.csv")
    )
    assert set(found.itertuples(index=False)) == set(annotated.itertuples(index=False))
    (packages / "new-1.0.dist-info").mkdir()
    (packages / "new-1.0.dist-info/RECORD").touch()
    match()
    assert "new-1.0.dist-info/RECORD" in caplog.text
