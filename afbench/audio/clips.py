"""Short clips to listen to."""

import warnings

import numpy as np

from afbench.audio.excerpts import read_excerpt
from afbench.audio.mp3 import mp3_bytes
from afbench.common.files import PathLike

with warnings.catch_warnings(action="ignore"):  # pydub looks for an FFmpeg of its own, which it is never asked to run
    from pydub import AudioSegment

_RATE, _KILOBITS = 22050, 48
_FADE_MS = 40
_HEADROOM_DB = 3


def listening_clip(path: PathLike, begin: float, seconds: float) -> bytes:
    """A small MP3, with soft edges and at one level, so that two clips can be compared by ear."""
    audio = read_excerpt(path, round(begin * _RATE), round(seconds * _RATE), _RATE)
    samples = (np.nan_to_num(audio).clip(-1, 1) * 32767).astype(np.int16)
    sound = AudioSegment(samples.tobytes(), sample_width=2, frame_rate=_RATE, channels=2)
    sound = sound.normalize(_HEADROOM_DB).fade_in(_FADE_MS).fade_out(_FADE_MS)
    return mp3_bytes(
        (np.frombuffer(sound.raw_data, np.int16).reshape(-1, 2) / 32768).astype(np.float32), _RATE, _KILOBITS
    )
