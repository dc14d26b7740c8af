"""The example matchers, which users copy."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.helpers import ROOT

# Old tags often leave the second in a name. Python's `splitlines` cuts at it, and at the last two.
NAMES = ["two words", "wait\x85", "form\x0cfeed", "line\u2028separator"]


@pytest.fixture(params=["\n", ""], ids=["as afbench lists them", "with no last line break"])
def run_on_the_names(request):
    for seed, name in enumerate(NAMES):
        soundfile.write(f"{name}.wav", np.random.default_rng(seed).normal(0, 0.1, 4 * 8000), 8000)
    Path("list.txt").write_text("\n".join(f"{name}.wav" for name in NAMES) + request.param, encoding="utf-8")
    return lambda script, *words: subprocess.run([sys.executable, ROOT / "data/examples" / script, *words], check=True)


def test_log_mel_embeds_a_file_of_any_name(run_on_the_names):
    run_on_the_names("log_mel.py", "list.txt", "rows")
    assert {path.stem for path in Path("rows").iterdir()} == set(NAMES)


def test_landmarks_indexes_a_file_of_any_name(run_on_the_names):
    run_on_the_names("landmarks.py", "index", "list.txt", ".")
    assert np.load("index.npz")["ids"].tolist() == NAMES
