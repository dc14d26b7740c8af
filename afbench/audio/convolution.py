"""Linear filters, applied by FFT. Importing `scipy.signal` for them would add a second to every run."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from afbench.common.samples import Audio


def frequency_response(numerator: Sequence[float], denominator: Sequence[float], size: int) -> np.ndarray:
    """A recursive filter's gain at each bin of a real FFT of `size` samples."""
    delay = np.exp(-2j * np.pi * fft.rfftfreq(size))
    return np.polyval(numerator[::-1], delay) / np.polyval(denominator[::-1], delay)


def analogue_impulse_response(
    numerator: Sequence[float], denominator: Sequence[float], hertz: float, rate: int
) -> Audio:
    """The first quarter second of the impulse response of a filter in s, with s = 1j at `hertz`, made digital.

    This is the bilinear transform, so a second-order filter comes out as the usual biquad.
    """
    s = 1j * np.tan(np.pi * fft.rfftfreq(size := rate // 4)) / np.tan(np.pi * hertz / rate)
    return fft.irfft(np.polyval(numerator, s) / np.polyval(denominator, s), size).astype(np.float32)[:, None]


def convolve(audio: Audio, impulse: Audio, direct: int = 0) -> Audio:
    """`audio` through `impulse`, whose sample `direct` is the direct sound and so adds no delay."""
    size = fft.next_fast_len(len(audio) + len(impulse), real=True)
    spectrum = fft.rfft(audio.T, size) * fft.rfft(impulse.T, size)
    return np.ascontiguousarray(fft.irfft(spectrum, size)[:, direct : direct + len(audio)].T, dtype=np.float32)


def without_lows(audio: Audio, hertz: float, rate: int) -> Audio:
    """`audio` with nothing below `hertz`. Its ends are mirrored, so that an offset makes no step there."""
    size = fft.next_fast_len(len(audio), real=True)
    spectrum = fft.dct(np.pad(audio.T, ((0, 0), (0, size - len(audio))), "symmetric"))
    spectrum[:, : int(2 * hertz * size / rate) + 1] = 0
    return np.ascontiguousarray(fft.idct(spectrum)[:, : len(audio)].T, dtype=np.float32)
