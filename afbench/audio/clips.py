"""Make the short MP3 clips that can be played from an HTML report."""

import warnings

import numpy as np

from afbench.audio.excerpts import read_excerpt
from afbench.audio.mp3 import mp3_bytes
from afbench.common.files import PathLike

# On import, pydub warns if it cannot find FFmpeg. That does not matter here, because afbench never uses pydub to run
# FFmpeg.
with warnings.catch_warnings(action="ignore"):
    from pydub import AudioSegment

_RATE, _KILOBITS = 22050, 48
_FADE_MS = 40
_HEADROOM_DB = 3


def listening_clip(path: PathLike, begin: float, seconds: float) -> bytes:
    """Return an excerpt of a file as a small MP3. The excerpt starts at `begin` seconds and lasts `seconds`.

    Every clip is faded in and out and normalised to the same peak, so that two clips can be compared by ear.
    """
    audio = read_excerpt(path, round(begin * _RATE), round(seconds * _RATE), _RATE)
    samples = (np.nan_to_num(audio).clip(-1, 1) * 32767).astype(np.int16)
    sound = AudioSegment(samples.tobytes(), sample_width=2, frame_rate=_RATE, channels=2)
    sound = sound.normalize(_HEADROOM_DB).fade_in(_FADE_MS).fade_out(_FADE_MS)
    faded = (np.frombuffer(sound.raw_data, np.int16).reshape(-1, 2) / 32768).astype(np.float32)
    return mp3_bytes(faded, _RATE, _KILOBITS)
