"""Provide mock matchers, and noise tracks on which their F1 can be calculated by hand.

The tracks last 12 s and the excerpts 8 s. An excerpt avoids the ends of its track, so it always runs from 2 s to 10 s.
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
    """A mock matcher that works like tests/listener.py, but runs in this process.

    It correlates the start of a query with each reference. If the best correlation exceeds `like`, it reports a match
    for the first `seconds` of the query. The attribute `asked` counts the queries that it has received.
    """

    def __init__(self, seconds=8, like=0.5):
        self.seconds, self.like, self.asked = seconds, like, 0

    @staticmethod
    def heard(path, begin):
        """Return half a second of audio, starting `begin` seconds into the file and scaled to unit norm."""
        audio, rate = soundfile.read(path, always_2d=True)
        piece = audio[begin * rate :][: rate // 2, 0]
        return piece / np.linalg.norm(piece)

    def index(self, paths):
        self.known = {path.stem: self.heard(path, 2) for path in paths}

    def query(self, path):
        self.asked, piece = self.asked + 1, self.heard(path, 0)
        score, name = max((float(piece @ reference_piece), name) for name, reference_piece in self.known.items())
        times = {"reference_begin": 2, "reference_end": 2 + self.seconds, "query_begin": 0, "query_end": self.seconds}
        return [{"reference_id": name, **times, "score": score}] if score > self.like else []


def noise_tracks(folder, seeds=range(6)):
    """Write one 12 s track of white noise per seed to `folder`, and return the paths."""
    return [write(Path(folder, f"noise{seed}.wav"), hiss(seed, 12, RATE), RATE) for seed in seeds]


def listener(name, *settings, before="", after="", toml=""):
    """Create the folder `name` with a copy of tests/listener.py and a matcher file, and return the matcher file.

    The `settings` are `NAME=VALUE` arguments for the query step. The code in `before` and `after` is inserted into the
    script, and the text in `toml` is appended to the matcher file.
    """
    (folder := Path(name)).mkdir(exist_ok=True)
    code = (ROOT / "tests/listener.py").read_text()
    (folder / "listener.py").write_text(code.replace("# before", before).replace("# after", after))
    steps = {"index": ["{reference_list}", "{index}"], "query": ["{query_list}", "{index}", *settings]}
    lines = [f"{step} = {json.dumps(['{python}', 'listener.py', step, *rest])}\n" for step, rest in steps.items()]
    (folder / f"{name}.toml").write_text("".join(lines) + toml)
    return folder / f"{name}.toml"


def described(name, **keys):
    """Create the folder `name` with a matcher file that has these keys, and return the matcher file."""
    Path(name).mkdir(exist_ok=True)
    path = Path(name, f"{name}.toml")
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return path
