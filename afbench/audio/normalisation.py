"""Normalise the loudness of chunks, and reject audio that would not be audible in a query.

A chunk is an excerpt of a track that is placed in a query. Audio is rejected if it is too quiet, contains a long
silence, or is dominated by a spike, which is a brief peak far above the rest of the signal.
"""

from collections.abc import Iterable

import numpy as np

from afbench.audio.loudness import integrated_loudness, k_weighted_powers, longest_silence
from afbench.common.samples import Audio

CHUNK_LUFS = -24.0
# The highest allowed peak, as a fraction of full scale. The rest is headroom for the overshoot of lossy codecs.
CEILING = 0.7
# Audio that contains a silence of at least this many seconds is rejected.
LONGEST_SILENCE = 2.0
# These are the possible values of `Inaudible.reason`. `SILENT` also covers audio that is too quiet or has a long
# silence.
SILENT, SPIKE = "silent", "drowned by a spike"
_QUIETEST_LUFS = -60.0


class Inaudible(Exception):
    """An error for audio that would be inaudible in a query, so that no matcher could be expected to identify it.

    If a noise recording or an impulse response is the cause, `recording` names it.
    """

    def __init__(self, reason: str, recording: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.recording = reason, recording


def at_loudness(audio: Audio, rate: int, lufs: float, *, allow_spikes: bool) -> Audio:
    """Scale `audio` by a constant gain so that its loudness is `lufs`.

    Raise `Inaudible` if the audio is too quiet or contains a long silence. Unless `allow_spikes` is true, also raise it
    if the audio is dominated by a spike.
    """
    powers = k_weighted_powers(audio, rate)
    measured = integrated_loudness(powers)
    if measured < _QUIETEST_LUFS or longest_silence(powers) >= LONGEST_SILENCE:
        raise Inaudible(SILENT)
    factor = gain(measured, lufs)
    if not allow_spikes and _has_spike(audio, rate, factor):
        raise Inaudible(SPIKE)
    return audio * factor


def gain_for_blocks(blocks: Iterable[Audio], rate: int, lufs: float, *, allow_spikes: bool) -> np.float32:
    """Return the constant gain that gives a stream of blocks the loudness `lufs`.

    Raise `Inaudible` as `at_loudness` does, except that silences are allowed.
    """
    powers = []
    highest_peak, block_with_peak = -1.0, np.zeros((1, 1), np.float32)
    for block in blocks:
        powers.append(k_weighted_powers(block, rate))
        if (peak := max(block.max(), -block.min())) > highest_peak:
            highest_peak, block_with_peak = peak, block
    measured = integrated_loudness(np.concatenate(powers))
    if measured < _QUIETEST_LUFS:
        raise Inaudible(SILENT)
    factor = gain(measured, lufs)
    if not allow_spikes and _has_spike(block_with_peak, rate, factor):
        raise Inaudible(SPIKE)
    return factor


def gain(lufs: float, target: float) -> np.float32:
    """Return the factor that changes a loudness of `lufs` to `target`. Raise `Inaudible` if `lufs` is not finite."""
    if not np.isfinite(lufs):
        raise Inaudible(SILENT)
    return np.float32(10 ** ((target - lufs) / 20))


def _has_spike(audio: Audio, rate: int, factor: np.float32) -> bool:
    """Return whether `audio` has a spike that would make the rest of the audio too quiet.

    A spike can dominate the loudness measurement, or force the whole query to be attenuated. The audio's highest peak
    is a spike only if it exceeds `CEILING` by more than 6 dB after scaling by `factor`. At least one of the following
    must also be true before that scaling:

    1. The peak is more than ten times the median peak of the audio's sections. The audio is split into sections of
       about two seconds, or into three sections if that gives shorter ones.

    2. The peak is more than twice full scale, and more than ten times the 99th percentile of the amplitudes.
    """
    peak = max(audio.max(), -audio.min())
    if peak * factor <= 2 * CEILING:
        return False
    amplitudes = np.abs(audio).max(axis=1)
    is_far_beyond_full_scale = peak > 2 and peak > 10 * np.quantile(amplitudes, 0.99)
    sections = np.array_split(amplitudes, max(int(len(amplitudes) / rate / LONGEST_SILENCE), 3))
    is_isolated = peak > 10 * np.median([section.max(initial=0) for section in sections])
    return bool(is_far_beyond_full_scale or is_isolated)
