"""Apply linear filters with the FFT.

This module avoids `scipy.signal`, because importing it takes about a second.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from afbench.common.samples import Audio


def frequency_response(numerator: Sequence[float], denominator: Sequence[float], size: int) -> np.ndarray:
    """Return the complex gain of a recursive (IIR) filter at each bin of a real FFT of `size` samples."""
    delay = np.exp(-2j * np.pi * fft.rfftfreq(size))
    return np.polyval(numerator[::-1], delay) / np.polyval(denominator[::-1], delay)


def analogue_impulse_response(
    numerator: Sequence[float], denominator: Sequence[float], hertz: float, rate: int
) -> Audio:
    """Convert an analogue filter to a digital one, and return the first quarter of a second of its impulse response.

    `numerator` and `denominator` are the coefficients of polynomials in s, highest power first. Frequencies are
    normalised so that s = 1j at `hertz`. The conversion is the bilinear transform, so a second-order filter becomes the
    usual biquad.
    """
    size = rate // 4
    s = 1j * np.tan(np.pi * fft.rfftfreq(size)) / np.tan(np.pi * hertz / rate)
    return fft.irfft(np.polyval(numerator, s) / np.polyval(denominator, s), size).astype(np.float32)[:, None]


def convolve(audio: Audio, impulse: Audio, direct: int = 0) -> Audio:
    """Convolve `audio` with the impulse response `impulse`, and return a result of the same length as `audio`.

    `direct` is the index of the direct sound in `impulse`. The result is moved earlier by that many samples, so that
    the direct sound is not delayed.
    """
    size = fft.next_fast_len(len(audio) + len(impulse), real=True)
    spectrum = fft.rfft(audio.T, size) * fft.rfft(impulse.T, size)
    return np.ascontiguousarray(fft.irfft(spectrum, size)[:, direct : direct + len(audio)].T, dtype=np.float32)


def without_lows(audio: Audio, hertz: float, rate: int) -> Audio:
    """Remove all frequencies below `hertz` from `audio`.

    The filter uses the discrete cosine transform, which treats the audio as mirrored at both ends. A DC offset
    therefore does not cause a jump at either end.
    """
    size = fft.next_fast_len(len(audio), real=True)
    spectrum = fft.dct(np.pad(audio.T, ((0, 0), (0, size - len(audio))), "symmetric"))
    spectrum[:, : int(2 * hertz * size / rate) + 1] = 0
    return np.ascontiguousarray(fft.idct(spectrum)[:, : len(audio)].T, dtype=np.float32)
