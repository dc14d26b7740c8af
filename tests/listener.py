"""A mock matcher that identifies tracks of white noise by correlating their samples.

Usage: `listener.py index LIST INDEX` or `listener.py query LIST INDEX [NAME=VALUE...]`

It reports a match for the first `seconds` of each query that it recognises. With `hedge=1`, it also reports a second
match that is 1 s later in the reference and has a higher score. Tests insert their own code in place of the two marker
comments (see `tests.mocks.listener`).
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import soundfile

step, listed, index, *assignments = sys.argv[1:]
paths = [Path(line) for line in Path(listed).read_text().splitlines()]
settings = {"seconds": 8, "hedge": 0, "gain": 1} | {
    name: json.loads(value) for name, value in (assignment.split("=") for assignment in assignments)
}
if "LISTENER_CALLS" in os.environ:
    with open(os.environ["LISTENER_CALLS"], "a") as calls:
        print(step, len(paths), file=calls)
# before


def heard(path, begin):
    """Return half a second of audio, starting `begin` seconds into the file and scaled to the norm `gain`."""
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
        score, name = max((round(float(piece @ reference_piece), 4), name) for name, reference_piece in known.items())
        for shift in range(1 + settings["hedge"]) if score > 0.5 else ():
            print(name, path.stem, 2 + shift, 2 + shift + seconds, 0, seconds, score + shift, sep=",")
# after
