"""Mock matchers, and tracks on which their scores can be worked out by hand.

An 8 s excerpt of a 12 s track can only be the one from 2 s to 10 s.
"""

import json
from pathlib import Path

import numpy as np
import soundfile

from tests.helpers import ROOT, hiss, write

RATE = 8000
EIGHT_SECONDS = {"chunks": {"shortest": 8, "longest": 8, "per_query": 1, "extra_per_query": 0}}
SUITE = """
name = "clean"
version = 1
sample_rate = 8000
conditions = [
  { name = "first", profile = "eight.toml", chunks = 9 },
  { name = "second", profile = "eight.toml", chunks = 7 },
]
"""
PROFILE = "chunks = { shortest = 8, longest = 8, per_query = 1, extra_per_query = 0 }\n"


class Ear:
    """As tests/listener.py, in this process. It claims the first `seconds` of a query that is so `like` a track."""

    def __init__(self, seconds=8, like=0.5):
        self.seconds, self.like, self.asked = seconds, like, 0

    @staticmethod
    def heard(path, begin):
        audio, rate = soundfile.read(path, always_2d=True)
        piece = audio[begin * rate :][: rate // 2, 0]
        return piece / np.linalg.norm(piece)

    def index(self, paths):
        self.known = {path.stem: self.heard(path, 2) for path in paths}

    def query(self, path):
        self.asked, piece = self.asked + 1, self.heard(path, 0)
        score, name = max((float(piece @ own), name) for name, own in self.known.items())
        times = {"reference_begin": 2, "reference_end": 2 + self.seconds, "query_begin": 0, "query_end": self.seconds}
        return [{"reference_id": name, **times, "score": score}] if score > self.like else []


def noise_tracks(folder, seeds=range(6)):
    return [write(Path(folder, f"noise{seed}.wav"), hiss(seed, 12, RATE), RATE) for seed in seeds]


def listener(name, *settings, before="", after="", toml=""):
    """Write tests/listener.py, with these lines added, and its file into a folder. Return the file."""
    (folder := Path(name)).mkdir(exist_ok=True)
    code = (ROOT / "tests/listener.py").read_text()
    (folder / "listener.py").write_text(code.replace("# before", before).replace("# after", after))
    steps = {"index": ["{reference_list}", "{index}"], "query": ["{query_list}", "{index}", *settings]}
    lines = [f"{step} = {json.dumps(['{python}', 'listener.py', step, *rest])}\n" for step, rest in steps.items()]
    (folder / f"{name}.toml").write_text("".join(lines) + toml)
    return folder / f"{name}.toml"


def described(name, **keys):
    """Write a matcher's file with these keys into a folder of its own."""
    Path(name).mkdir(exist_ok=True)
    path = Path(name, f"{name}.toml")
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return path
