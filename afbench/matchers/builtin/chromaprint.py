"""Chromaprint's 32-bit frames, searched as embeddings: the cosine of two rows of ±1 is the share of bits that agree.

Run as a module, this writes the embeddings: LIST FOLDER THREADS.
"""

import sys
from pathlib import Path

import numpy as np

from afbench.audio.chromaprint import FRAME_SECONDS, chromaprint_frames, chromaprint_tool
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.matchers.program import Frames, Job, Program, own_module

_EVERY, _STACKED = 2, 4  # neighbouring frames are nearly the same, and 32 bits alone say too little
_FRAME_SPAN = 2.72  # seconds of audio that one frame depends on


def program(job: Job) -> Program:
    tool = chromaprint_tool()
    frames = Frames(hop=_EVERY * FRAME_SECONDS, window=_FRAME_SPAN + (_STACKED - 1) * _EVERY * FRAME_SECONDS)
    index = own_module(__name__, "{reference_list}", "{index}", "{threads}")
    query = own_module(__name__, "{query_list}", "{output}", "{threads}")
    return Program("chromaprint", query, index, embeddings=frames, version=tool, needs_probes=False, only_reads=True)


def _embeddings(path: str) -> np.ndarray:
    bits = np.unpackbits(chromaprint_frames(path)[::_EVERY].copy().view(np.uint8).reshape(-1, 1)).reshape(-1, 32)
    rows = max(len(bits) - _STACKED + 1, 0)
    return 2 * np.hstack([bits[first : first + rows] for first in range(_STACKED)]).astype(np.int8) - 1


if __name__ == "__main__":
    paths, folder = Path(sys.argv[1]).read_text(encoding="utf-8").split("\n")[:-1], Path(sys.argv[2])
    folder.mkdir(exist_ok=True)
    for path, embeddings in zip(paths, parallel_map(_embeddings, paths, int(sys.argv[3])), strict=True):
        np.save(folder / f"{id_of(path)}.npy", embeddings)
