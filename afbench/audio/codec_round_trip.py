"""Audio through a lossy codec and back, in its own place and at its own length."""

import tempfile
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable, resample
from afbench.audio.encode import FFMPEG_OPTIONS, encode_by_ffmpeg
from afbench.audio.excerpts import start_of_own_file
from afbench.audio.mp3 import mp3_bytes
from afbench.common.errors import AfbenchError
from afbench.common.samples import Audio, fit_to_length

# The sample rate at which an encoder would work at up to so many kb/s. Opus narrows its band by itself.
_RATES = {8: 8000, 16: 12000, 24: 16000, 48: 22050, 64: 32000}
# AAC's first frame cannot be decoded without the frame before it, and its encoder takes several more to reach its bit
# rate. So the audio is preceded by its own mirror image for this long, which is cut off again after decoding.
_AAC_LEAD_SECONDS = 1


def through_codec(audio: Audio, rate: int, codec: str, kilobits: int) -> Audio:
    own_rate = 48000 if codec == "opus" else next(own for most, own in _RATES.items() if kilobits <= most)
    lead = _AAC_LEAD_SECONDS * rate if codec == "aac" else 0
    audio = np.pad(audio, ((lead, 0), (0, 0)), mode="reflect")
    coded = resample(fit_to_length(audio, len(audio) + rate // 4), rate, own_rate)
    with tempfile.TemporaryDirectory(prefix="afbench-") as folder:
        path = Path(folder, f"pass.{codec}")
        if codec == "mp3":
            path.write_bytes(mp3_bytes(coded, own_rate, kilobits))
        else:
            encode_by_ffmpeg(coded, own_rate, path, FFMPEG_OPTIONS[codec] | {"b:a": f"{kilobits}k"})
        try:
            return start_of_own_file(path, len(audio), rate, audio.shape[1])[lead:]
        except Unreadable as fault:
            raise AfbenchError(
                f"FFmpeg cannot read back its own {codec} ({fault.reason}); run 'afbench doctor'."
            ) from fault
