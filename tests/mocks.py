"""Mock matchers, and tracks on which their scores can be worked out by hand.

An 8 s excerpt of a 12 s track can only be the one from 2 s to 10 s.
"""

import json
from pathlib import Path

from tests.helpers import ROOT, hiss, write

RATE = 8000
EIGHT_SECONDS = {"chunks": {"shortest": 8, "longest": 8, "per_query": 1, "extra_per_query": 0}}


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
