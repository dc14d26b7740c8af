"""What an impulse response says of its room: how long it rings, and how much of the sound comes straight."""

from typing import NamedTuple

import numpy as np

from afbench.common.samples import Audio

MEASURING_RATE = 8000  # so the figures are those of the band that matchers listen to, whatever the file's rate
_DIRECT_SECONDS = 0.0025  # on each side of the direct sound's peak
_ONSET = 0.01  # of the highest power, where the direct sound begins, as in ISO 3382
_SMOOTHING_SECONDS = 0.02
_DRIEST_DB = 60.0


class Acoustics(NamedTuple):
    """The seconds in which the sound falls by 60 dB, and the direct-to-reverberant ratio in dB."""

    decay_seconds: float
    direct_db: float


def acoustics(response: Audio, rate: int) -> Acoustics:
    """The direct sound is the first arrival, which in a far room is not the strongest."""
    power = np.square(response, dtype=np.float64).sum(axis=1)
    onset, reach = int(np.argmax(power >= _ONSET * power.max())), round(_DIRECT_SECONDS * rate)
    peak = onset + int(power[onset : onset + reach].argmax())
    direct = power[max(peak - reach, 0) : peak + reach + 1].sum()
    tail = _above_the_noise(power[peak + reach + 1 :], rate)
    if not tail.sum() > direct * 10 ** (-_DRIEST_DB / 10):
        return Acoustics(0, _DRIEST_DB)
    return Acoustics(round(_decay_seconds(tail, rate), 2), round(float(10 * np.log10(direct / tail.sum())), 1))


def _above_the_noise(tail: np.ndarray, rate: int) -> np.ndarray:
    """The power up to where it sinks into the recording's own noise, if the file goes on for that long."""
    step = round(_SMOOTHING_SECONDS * rate)
    tail = np.trim_zeros(tail, "b")
    levels = tail[: len(tail) // step * step].reshape(-1, step).mean(axis=1)
    if len(levels) < 10:
        return tail
    noise = max(np.median(levels[-len(levels) // 5 :]), _highest_plateau(levels))
    if not len(above := np.flatnonzero(levels > 3 * noise)):
        return tail
    return tail[: (above[-1] + 1) * step]


def _highest_plateau(levels: np.ndarray) -> float:
    """A level at which the response stays far longer than its decay explains, or 0. A fade-out may follow it."""
    is_loud = levels > levels.max() / 100
    usual = is_loud.sum() * 3 / 20  # steps in which the first 20 dB fall by 3
    quiet = np.sort(levels[~is_loud])
    within_3_db = np.searchsorted(quiet, 2 * quiet) - np.arange(len(quiet))
    plateaus = quiet[within_3_db >= max(8 * usual, 15)]
    return float(plateaus.max(initial=0))


def _decay_seconds(tail: np.ndarray, rate: int) -> float:
    """From the slope of the energy that is yet to come, from 5 to 25 dB down (T20, by Schroeder's method)."""
    to_come = np.cumsum(tail[::-1])[::-1] / tail.sum()
    fitted = np.flatnonzero((to_come <= 10**-0.5) & (to_come >= 10**-2.5))
    slope = np.polyfit(fitted / rate, 10 * np.log10(to_come[fitted]), 1)[0] if len(fitted) > 1 else 0
    return float(-60 / slope) if slope < -1 else len(tail) / rate
