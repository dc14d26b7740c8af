"""Audio in memory."""

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[np.float32]  # a column for each channel; or (samples,), where it is said to be mono


def has_one_channel(audio: Audio) -> bool:
    return audio.shape[1] == 1


def fit_to_length(audio: Audio, length: int) -> Audio:
    """`audio` cut, or padded with silence, to `length` samples."""
    return audio[:length] if len(audio) >= length else np.pad(audio, ((0, length - len(audio)), (0, 0)))
