"""A mock matcher that really listens, to tracks of white noise: index LIST INDEX, or query LIST INDEX [NAME=VALUE...].

It claims the first `seconds` of each query. With `hedge`, it claims them once more, 1 s further on in the
reference and at a higher score.
A test adds its own lines where a comment says so.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import soundfile

step, listed, index, *given = sys.argv[1:]
paths = [Path(line) for line in Path(listed).read_text().splitlines()]
settings = {"seconds": 8, "hedge": 0, "gain": 1} | {
    name: json.loads(value) for name, value in (one.split("=") for one in given)
}
if "LISTENER_CALLS" in os.environ:
    with open(os.environ["LISTENER_CALLS"], "a") as calls:
        print(step, len(paths), file=calls)
# before


def heard(path, begin):
    audio, rate = soundfile.read(path, always_2d=True)
    piece = audio[begin * rate :][: rate // 2, 0]
    return settings["gain"] * piece / np.linalg.norm(piece)


if step == "index":
    for path in paths:
        np.save(Path(index, path.stem), heard(path, 2))
else:
    print("reference_id,query_id,reference_begin,reference_end,query_begin,query_end,score")
    known = {path.stem: np.load(path) for path in sorted(Path(index).glob("*.npy"))}
    for path in paths:
        piece, seconds = heard(path, 0), min(settings["seconds"], round(soundfile.info(path).duration))
        score, name = max((round(float(piece @ own), 4), name) for name, own in known.items())
        for shift in range(1 + settings["hedge"]) if score > 0.5 else ():
            print(name, path.stem, 2 + shift, 2 + shift + seconds, 0, seconds, score + shift, sep=",")
# after
