"""Chromaprint's 32-bit frames, searched as embeddings: the cosine of two rows of ±1 is the share of bits that agree.

Run as a module, this writes the embeddings: LIST FOLDER THREADS.
"""

import sys
from pathlib import Path

import numpy as np

from afbench.audio.chromaprint import FRAME_SECONDS, chromaprint_frames, chromaprint_tool
from afbench.common.files import paths_in
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.matchers.program import Frames, Job, Program, own_module

_FRAME_SPAN = 2.72  # seconds of audio that one frame depends on
_APART = 2  # frames from a row's own to the two beside it; the very next are nearly the same


def program(job: Job) -> Program:
    tool, frames = chromaprint_tool(), Frames(hop=FRAME_SECONDS, window=_FRAME_SPAN)
    index = own_module(__name__, "{reference_list}", "{index}", "{threads}")
    query = own_module(__name__, "{query_list}", "{output}", "{threads}")
    return Program("chromaprint", query, index, embeddings=frames, version=tool, reuse=True, only_reads=True)


def _embeddings(path: str) -> np.ndarray:
    """A row for each frame, between an earlier and a later one, since 32 bits say too little. Past an end are zeros."""
    bits = np.unpackbits(chromaprint_frames(path).view(np.uint8).reshape(-1, 4), axis=1)
    signs = np.pad(2 * bits.astype(np.int8) - 1, ((_APART, _APART), (0, 0)))
    return np.hstack([signs[first : first + len(bits)] for first in (0, _APART, 2 * _APART)])


if __name__ == "__main__":
    paths, folder = paths_in(Path(sys.argv[1])), Path(sys.argv[2])
    folder.mkdir(exist_ok=True)
    for path, embeddings in zip(paths, parallel_map(_embeddings, paths, int(sys.argv[3])), strict=True):
        np.save(folder / f"{id_of(path)}.npy", embeddings)
