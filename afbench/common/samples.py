"""Define the array type for audio in memory, and basic operations on it."""

import numpy as np
from numpy.typing import NDArray

# Audio has the shape (samples, channels). Some functions that work on mono audio use the shape (samples,) instead.
Audio = NDArray[np.float32]


def has_one_channel(audio: Audio) -> bool:
    return audio.shape[1] == 1


def fit_to_length(audio: Audio, length: int) -> Audio:
    """Truncate `audio`, or pad its end with silence, so that it has exactly `length` samples."""
    return audio[:length] if len(audio) >= length else np.pad(audio, ((0, length - len(audio)), (0, 0)))
