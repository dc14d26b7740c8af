"""Measure a room's reverberation time and direct-to-reverberant ratio from its impulse response."""

from typing import NamedTuple

import numpy as np

from afbench.common.samples import Audio

# Impulse responses are measured at this sample rate, in Hz, whatever the rate of the file. The results then describe
# the frequency band that matchers use.
MEASURING_RATE = 8000
# The direct sound extends this many seconds on each side of its peak.
_DIRECT_SECONDS = 0.0025
# The direct sound begins where the power first reaches this fraction of its maximum, as in ISO 3382.
_ONSET_FRACTION = 0.01
_SMOOTHING_SECONDS = 0.02
# A response with a direct-to-reverberant ratio of at least this many dB is treated as having no reverberation.
_DRIEST_DB = 60.0


class Acoustics(NamedTuple):
    """A room's acoustic measurements.

    Attributes:
        decay_seconds: The reverberation time, in which the sound decays by 60 dB.
        direct_db: The direct-to-reverberant ratio, in dB.
    """

    decay_seconds: float
    direct_db: float


def acoustics(response: Audio, rate: int) -> Acoustics:
    """Measure the reverberation time and the direct-to-reverberant ratio of an impulse response.

    The direct sound is taken to be the first arrival, not the strongest one. The two can differ, because a reflection
    may be stronger than the direct sound when the source is far from the microphone.
    """
    power = np.square(response, dtype=np.float64).sum(axis=1)
    onset = int(np.argmax(power >= _ONSET_FRACTION * power.max()))
    half_width = round(_DIRECT_SECONDS * rate)
    peak = onset + int(power[onset : onset + half_width].argmax())
    direct = power[max(peak - half_width, 0) : peak + half_width + 1].sum()
    tail = _trim_at_noise_floor(power[peak + half_width + 1 :], rate)
    if not tail.sum() > direct * 10 ** (-_DRIEST_DB / 10):
        return Acoustics(0, _DRIEST_DB)
    return Acoustics(round(_decay_seconds(tail, rate), 2), round(float(10 * np.log10(direct / tail.sum())), 1))


def _trim_at_noise_floor(tail: np.ndarray, rate: int) -> np.ndarray:
    """Cut off the end of a reverberant tail, from the point where its power sinks into the background noise."""
    frame_length = round(_SMOOTHING_SECONDS * rate)
    tail = np.trim_zeros(tail, "b")
    frame_powers = tail[: len(tail) // frame_length * frame_length].reshape(-1, frame_length).mean(axis=1)
    if len(frame_powers) < 10:
        return tail
    noise_floor = max(np.median(frame_powers[-len(frame_powers) // 5 :]), _highest_plateau(frame_powers))
    frames_above_noise = np.flatnonzero(frame_powers > 3 * noise_floor)
    if not len(frames_above_noise):
        return tail
    return tail[: (frames_above_noise[-1] + 1) * frame_length]


def _highest_plateau(frame_powers: np.ndarray) -> float:
    """Return the power of the highest plateau in a decaying response, or 0 if there is no plateau.

    A plateau is a 3 dB range of power that the response stays in for far longer than its initial decay predicts. The
    decay stalls like this when it reaches the noise floor. A plateau therefore reveals the noise floor even if the file
    ends with a fade-out, which makes the last frames quieter than the noise.
    """
    is_loud = frame_powers > frame_powers.max() / 100
    # The loud frames cover the first 20 dB of the decay. A 3 dB decay takes 3/20 as many frames.
    frames_per_3_db = is_loud.sum() * 3 / 20
    quiet = np.sort(frame_powers[~is_loud])
    within_3_db = np.searchsorted(quiet, 2 * quiet) - np.arange(len(quiet))
    plateaus = quiet[within_3_db >= max(8 * frames_per_3_db, 15)]
    return float(plateaus.max(initial=0))


def _decay_seconds(tail: np.ndarray, rate: int) -> float:
    """Estimate the reverberation time from the power of a reverberant tail (T20, by Schroeder's method).

    A line is fitted to the energy decay curve between -5 and -25 dB, and is extrapolated to a decay of 60 dB. If no
    clear decay can be fitted, the length of the tail is returned.
    """
    remaining_energy = np.cumsum(tail[::-1])[::-1] / tail.sum()
    fitted = np.flatnonzero((remaining_energy <= 10**-0.5) & (remaining_energy >= 10**-2.5))
    slope = np.polyfit(fitted / rate, 10 * np.log10(remaining_energy[fitted]), 1)[0] if len(fitted) > 1 else 0
    return float(-60 / slope) if slope < -1 else len(tail) / rate
