"""Loudness as ITU-R BS.1770 defines it."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from afbench.audio.convolution import frequency_response
from afbench.common.samples import Audio, has_one_channel

_GATE = -70.0
_AT_ONCE = 16  # frames, which then stay in the processor's cache
_STEPS_IN_BLOCK = 4  # of 100 ms each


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


def k_weighted_powers(audio: Audio, rate: int) -> NDArray[np.float64]:
    """K-weighted power, summed over the channels, of each 100 ms. A single channel counts twice, as it is played
    through both loudspeakers.

    It is summed in the spectrum, under half-overlapping sine windows whose squares add up to one.
    """
    step = round(rate / 10)
    size, window, weights = _analysis(rate, 2 * step)
    total = np.zeros(max(round(len(audio) / step), 1))
    padded = np.zeros(len(audio) + 3 * step, dtype=np.float32)
    frames, windowed = (
        sliding_window_view(padded, 2 * step)[::step][: len(total)],
        np.zeros((_AT_ONCE, size), np.float32),
    )
    for channel in audio.T:
        padded[step // 2 :][: len(audio)] = channel
        for at in range(0, len(total), _AT_ONCE):
            own = frames[at : at + _AT_ONCE]
            np.multiply(own, window, out=windowed[: len(own), : 2 * step])
            parts = fft.rfft(windowed[: len(own)]).view(np.float32)
            total[at : at + _AT_ONCE] += np.einsum("ij,j->i", np.square(parts, out=parts), weights)
    return total * (2 if has_one_channel(audio) else 1) / min(step, len(audio))


@functools.cache
def _analysis(rate: int, length: int) -> tuple[int, Audio, Audio]:
    """The FFT's size, the window, and the weight of the real and the imaginary part of each bin."""
    size = fft.next_fast_len(length, real=True)
    gain = np.prod(
        [np.abs(frequency_response(section[:3], section[3:], size)) ** 2 for section in _k_weighting(rate)], axis=0
    )
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return size, window.astype(np.float32), np.repeat(2 * gain / size, 2).astype(np.float32)


def _power_at(lufs: float) -> float:
    return 10 ** ((lufs + 0.691) / 10)


def integrated_loudness(steps: NDArray[np.float64]) -> float:
    """Gated loudness in LUFS of these `powers`; minus infinity for silence."""
    blocks = np.convolve(steps, np.ones(size := min(_STEPS_IN_BLOCK, len(steps))) / size, "valid")
    blocks = blocks[blocks > _power_at(_GATE)]
    if not len(blocks) or not np.isfinite(steps).all():
        return -np.inf
    return float(10 * np.log10(blocks[blocks > blocks.mean() / 10].mean()) - 0.691)


def loudness(audio: Audio, rate: int) -> float:
    return integrated_loudness(k_weighted_powers(audio, rate))


def longest_silence(steps: NDArray[np.float64]) -> float:
    """Seconds, in these `powers`, of the longest stretch below the standard's absolute gate."""
    sounding = np.flatnonzero(steps > _power_at(_GATE))
    return float(np.diff(sounding, prepend=-1, append=len(steps)).max() - 1) / 10
