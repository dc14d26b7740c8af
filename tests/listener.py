"""A mock matcher that really listens, to tracks of white noise: index LIST INDEX, or query LIST INDEX [NAME=VALUE...].

It claims the first `seconds` of each query. With `twice`, it claims them for a wrong reference too, at a lower score.
A test adds its own lines where a comment says so.
"""

import json
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # which starts faster

import numpy as np
import soundfile

step, listed, index, *given = sys.argv[1:]
paths = [Path(line) for line in Path(listed).read_text().splitlines()]
settings = {"seconds": 8, "twice": 0, "gain": 1} | {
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
        ranked = sorted(((round(float(piece @ own), 4), name) for name, own in known.items()), reverse=True)
        for score, name in ranked[: 1 + settings["twice"]] if ranked[0][0] > 0.5 else ():
            print(name, path.stem, 2, 2 + seconds, 0, seconds, score, sep=",")
# after
