"""Loudness as ITU-R BS.1770 defines it."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt

from afbench.audio.graphs import Audio

_GATE = -70.0
_STEPS_IN_BLOCK = 4  # of 100 ms each


@functools.cache
def _k_weighting(rate: int) -> NDArray[np.float64]:
    """The standard's shelf and high-pass, from the analogue prototypes that give its coefficients at 48 kHz."""

    def poles(hertz: float, q: float) -> tuple[float, float, list[float]]:
        k = np.tan(np.pi * hertz / rate)
        a0 = 1 + k / q + k * k
        return k, a0, [1, 2 * (k * k - 1) / a0, (1 - k / q + k * k) / a0]

    q, high = 0.7071752369554196, 10 ** (3.999843853973347 / 20)
    k, a0, shelf_poles = poles(1681.974450955533, q)
    band = high**0.4996667741545416 * k / q
    shelf = [(high + band + k * k) / a0, 2 * (k * k - high) / a0, (high - band + k * k) / a0]
    return np.array([[*shelf, *shelf_poles], [1, -2, 1, *poles(38.13547087602444, 0.5003270373238773)[2]]])


def powers(audio: Audio, rate: int) -> NDArray[np.float64]:
    """K-weighted power, summed over the channels, of each 100 ms."""
    step = min(round(rate / 10), len(audio))
    whole = audio[: len(audio) // step * step]
    total = np.zeros(len(whole) // step)
    for channel in whole.T:
        # The offset keeps a filter that decays through digital silence out of slow, denormal numbers.
        weighted = sosfilt(_k_weighting(rate), channel.astype(np.float64) + 1e-12).reshape(-1, step)
        total += np.einsum("ij,ij->i", weighted, weighted) / step
    return total


def _power_at(lufs: float) -> float:
    return 10 ** ((lufs + 0.691) / 10)


def integrated(steps: NDArray[np.float64]) -> float:
    """Gated loudness in LUFS of these `powers`; minus infinity for silence."""
    blocks = np.convolve(steps, np.ones(size := min(_STEPS_IN_BLOCK, len(steps))) / size, "valid")
    blocks = blocks[blocks > _power_at(_GATE)]
    if not len(blocks) or not np.isfinite(steps).all():
        return -np.inf
    return float(10 * np.log10(blocks[blocks > blocks.mean() / 10].mean()) - 0.691)


def loudness(audio: Audio, rate: int) -> float:
    return integrated(powers(audio, rate))


def longest_silence(steps: NDArray[np.float64]) -> float:
    """Seconds, in these `powers`, of the longest stretch below the standard's absolute gate."""
    sounding = np.flatnonzero(steps > _power_at(_GATE))
    return float(np.diff(sounding, prepend=-1, append=len(steps)).max() - 1) / 10
