"""Apply the distortion of a lossy codec by encoding audio and decoding it again."""

import tempfile
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable, resample
from afbench.audio.encode import FFMPEG_OPTIONS, encode_by_ffmpeg
from afbench.audio.excerpts import read_freshly_encoded
from afbench.audio.mp3 import mp3_bytes
from afbench.common.errors import AfbenchError
from afbench.common.samples import Audio, fit_to_length

# Encoders usually lower the sample rate at low bit rates, and afbench does the same before it encodes. For example, the
# entry `16: 12000` means that 12,000 Hz is used above 8 kb/s and up to 16 kb/s. Opus does not need this table, because
# it limits its bandwidth by itself.
_SAMPLE_RATE_BY_KILOBITS = {8: 8000, 16: 12000, 24: 16000, 48: 22050, 64: 32000, 320: 44100}
# AAC's first frame cannot be decoded without the frame before it, and the encoder takes several more frames to reach
# its bit rate. A lead-in of this many seconds is therefore added before encoding, and removed after decoding. The
# lead-in is the start of the audio in reverse.
_AAC_LEAD_SECONDS = 1


def through_codec(audio: Audio, rate: int, codec: str, kilobits: int) -> Audio:
    """Encode `audio` with `codec` at `kilobits` kb/s and decode it again, preserving its timing and its length."""
    if codec == "opus":
        codec_rate = 48000
    else:
        codec_rate = next(
            sample_rate for max_kilobits, sample_rate in _SAMPLE_RATE_BY_KILOBITS.items() if kilobits <= max_kilobits
        )
    lead_samples = _AAC_LEAD_SECONDS * rate if codec == "aac" else 0
    audio = np.pad(audio, ((lead_samples, 0), (0, 0)), mode="reflect")
    encoder_input = resample(fit_to_length(audio, len(audio) + rate // 4), rate, codec_rate)
    with tempfile.TemporaryDirectory(prefix="afbench-") as folder:
        path = Path(folder, f"pass.{codec}")
        if codec == "mp3":
            path.write_bytes(mp3_bytes(encoder_input, codec_rate, kilobits))
        else:
            encode_by_ffmpeg(encoder_input, codec_rate, path, FFMPEG_OPTIONS[codec] | {"b:a": f"{kilobits}k"})
        try:
            return read_freshly_encoded(path, len(audio), rate, audio.shape[1])[lead_samples:]
        except Unreadable as error:
            raise AfbenchError(
                f"FFmpeg cannot decode the {codec} file that afbench has just encoded ({error.reason}); "
                "run 'afbench doctor'."
            ) from error
