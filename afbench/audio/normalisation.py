"""How loud a chunk is made, and which audio cannot be brought there."""

import numpy as np

from afbench.audio.loudness import integrated_loudness, k_weighted_powers, longest_silence
from afbench.common.samples import Audio

CHUNK_LUFS = -24.0
CEILING = 0.7  # of full scale; the rest is room for a lossy codec's overshoot
LONGEST_SILENCE = 2.0  # seconds
SILENT, SPIKE = "silent", "drowned by a spike"
_QUIETEST_LUFS = -60.0


class Inaudible(Exception):
    """Audio that was to be annotated would not be heard. `recording` names the noise or response, if it is to blame."""

    def __init__(self, reason: str, recording: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.recording = reason, recording


def at_loudness(audio: Audio, rate: int, lufs: float, *, allow_spikes: bool) -> Audio:
    """`audio` brought to `lufs` by one gain, if all of it can then be heard."""
    steps = k_weighted_powers(audio, rate)
    measured = integrated_loudness(steps)
    if measured < _QUIETEST_LUFS or longest_silence(steps) >= LONGEST_SILENCE:
        raise Inaudible(SILENT)
    factor = gain(measured, lufs)
    if not allow_spikes and _has_spike(audio, rate, factor):
        raise Inaudible(SPIKE)
    return audio * factor


def gain(lufs: float, target: float) -> np.float32:
    if not np.isfinite(lufs):
        raise Inaudible(SILENT)
    return np.float32(10 ** ((target - lufs) / 20))


def _has_spike(audio: Audio, rate: int, factor: np.float32) -> bool:
    """Whether stray samples set the loudness in place of the music, or would turn the whole query down by over 6 dB."""
    peak = max(audio.max(), -audio.min())
    if peak * factor <= 2 * CEILING:
        return False
    sizes = np.abs(audio).max(axis=1)
    is_far_beyond_full_scale = peak > 2 and peak > 10 * np.quantile(sizes, 0.99)
    stretches = np.array_split(sizes, max(int(len(sizes) / rate / LONGEST_SILENCE), 3))
    stands_alone = peak > 10 * np.median([stretch.max(initial=0) for stretch in stretches])
    return bool(is_far_beyond_full_scale or stands_alone)
