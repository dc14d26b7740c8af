"""How loud a chunk is made, and what counts as silence."""

import numpy as np

from afbench.audio.graphs import Audio
from afbench.audio.loudness import integrated, longest_silence, powers

CHUNK_LUFS = -24.0
CEILING = 0.7  # of full scale; the rest is room for a lossy codec's overshoot
_QUIETEST_LUFS = -60.0
_LONGEST_SILENCE = 2.0  # seconds


class Silent(Exception):
    """Audio that was to be annotated cannot be heard."""


def audible_loudness(audio: Audio, rate: int) -> float:
    steps = powers(audio, rate)
    if (lufs := integrated(steps)) < _QUIETEST_LUFS or longest_silence(steps) >= _LONGEST_SILENCE:
        raise Silent
    return lufs


def gain(lufs: float, target: float) -> np.float32:
    if not np.isfinite(lufs):
        raise Silent
    return np.float32(10 ** ((target - lufs) / 20))
