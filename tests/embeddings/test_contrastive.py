"""The contrastive example, round the loop: train, run, train longer, run again."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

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
    shutil.copytree(ROOT / "data/examples/contrastive", "mine", ignore=shutil.ignore_patterns("weights.*"))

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
