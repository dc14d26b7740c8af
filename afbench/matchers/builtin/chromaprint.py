"""Run Chromaprint as a matcher, by treating its 32-bit fingerprint frames as embeddings.

Each bit becomes +1 or -1, so the cosine similarity of two embeddings rises linearly with the fraction of bits that
agree. afbench's embedding search then finds the matches.

Usage: python -m afbench.matchers.builtin.chromaprint LIST FOLDER THREADS

LIST is a text file of paths to audio files. For each audio file, the script writes the embeddings to `FOLDER/ID.npy`,
where ID is the audio file's name without its extension.
"""

import sys
from pathlib import Path

import numpy as np

from afbench.audio.chromaprint import FRAME_SECONDS, chromaprint_frames, chromaprint_tool
from afbench.common.files import paths_in
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.matchers.program import Frames, Job, Program, module_step

_FRAME_SPAN = 2.72  # One Chromaprint frame depends on this many seconds of audio.
# The embedding of frame `i` also includes the frames `i - _CONTEXT_OFFSET` and `i + _CONTEXT_OFFSET`. The adjacent
# frames would add little, because they are nearly identical to frame `i`.
_CONTEXT_OFFSET = 2


def program(job: Job) -> Program:
    """Return the `Program` that writes Chromaprint embeddings, or raise an error if Chromaprint is not installed."""
    tool, frames = chromaprint_tool(), Frames(hop=FRAME_SECONDS, window=_FRAME_SPAN)
    index = module_step(__name__, "{reference_list}", "{index}", "{threads}")
    query = module_step(__name__, "{query_list}", "{output}", "{threads}")
    return Program("chromaprint", query, index, embeddings=frames, version=tool, reuse=True, only_reads=True)


def _embeddings(path: str) -> np.ndarray:
    """Return one 96-dimensional embedding per Chromaprint frame of an audio file.

    A single frame of 32 bits is not distinctive enough, so each frame is concatenated with an earlier and a later one.
    Frames beyond the ends of the file are filled with zeros.
    """
    bits = np.unpackbits(chromaprint_frames(path).view(np.uint8).reshape(-1, 4), axis=1)
    signs = np.pad(2 * bits.astype(np.int8) - 1, ((_CONTEXT_OFFSET, _CONTEXT_OFFSET), (0, 0)))
    return np.hstack([signs[first : first + len(bits)] for first in (0, _CONTEXT_OFFSET, 2 * _CONTEXT_OFFSET)])


if __name__ == "__main__":
    paths, folder = paths_in(Path(sys.argv[1])), Path(sys.argv[2])
    folder.mkdir(exist_ok=True)
    for path, embeddings in zip(paths, parallel_map(_embeddings, paths, int(sys.argv[3])), strict=True):
        np.save(folder / f"{id_of(path)}.npy", embeddings)
