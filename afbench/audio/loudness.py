"""Measure loudness as defined by ITU-R BS.1770."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from afbench.audio.convolution import frequency_response
from afbench.common.samples import Audio, has_one_channel

# The standard's absolute gate, in LUFS. Quieter audio counts as silence.
_ABSOLUTE_GATE_LUFS = -70.0
# The FFT is applied to this many frames at a time, so that they fit in the CPU cache.
_FRAMES_PER_BATCH = 16
# The standard's gating block lasts 400 ms, which is four steps of 100 ms.
_STEPS_IN_BLOCK = 4


def _k_weighting(rate: int) -> NDArray[np.float64]:
    """Return the standard's shelving filter and high-pass filter at `rate` Hz, as two rows of biquad coefficients.

    The filters are derived from the analogue prototypes that reproduce the standard's coefficients at 48 kHz.
    """

    def poles(hertz: float, q: float) -> tuple[float, float, list[float]]:
        """Return a biquad's pre-warped frequency, its normalising factor and its denominator coefficients."""
        k = np.tan(np.pi * hertz / rate)
        a0 = 1 + k / q + k * k
        return k, a0, [1, 2 * (k * k - 1) / a0, (1 - k / q + k * k) / a0]

    q = 0.7071752369554196
    high_gain = 10 ** (3.999843853973347 / 20)
    k, a0, shelf_poles = poles(1681.974450955533, q)
    band_term = high_gain**0.4996667741545416 * k / q
    shelf = [(high_gain + band_term + k * k) / a0, 2 * (k * k - high_gain) / a0, (high_gain - band_term + k * k) / a0]
    _, _, high_pass_poles = poles(38.13547087602444, 0.5003270373238773)
    return np.array([[*shelf, *shelf_poles], [1, -2, 1, *high_pass_poles]])


def k_weighted_powers(audio: Audio, rate: int) -> NDArray[np.float64]:
    """Return the K-weighted power of each 100 ms of `audio`, summed over the channels.

    The power of mono audio is doubled, because mono is played through both loudspeakers. The power is computed in the
    frequency domain, with sine windows that overlap by half and whose squares add up to one.
    """
    step = round(rate / 10)
    size, window, weights = _fft_setup(rate, 2 * step)
    total = np.zeros(max(round(len(audio) / step), 1))
    padded = np.zeros(len(audio) + 3 * step, dtype=np.float32)
    # `frames` shares its memory with `padded`. Copying a channel into `padded`, below, therefore also fills `frames`.
    frames = sliding_window_view(padded, 2 * step)[::step][: len(total)]
    windowed = np.zeros((_FRAMES_PER_BATCH, size), np.float32)
    for channel in audio.T:
        padded[step // 2 :][: len(audio)] = channel
        for start in range(0, len(total), _FRAMES_PER_BATCH):
            batch = frames[start : start + _FRAMES_PER_BATCH]
            np.multiply(batch, window, out=windowed[: len(batch), : 2 * step])
            components = fft.rfft(windowed[: len(batch)]).view(np.float32)
            total[start : start + _FRAMES_PER_BATCH] += np.einsum(
                "ij,j->i", np.square(components, out=components), weights
            )
    return total * (2 if has_one_channel(audio) else 1) / min(step, len(audio))


@functools.cache
def _fft_setup(rate: int, length: int) -> tuple[int, Audio, Audio]:
    """Return the FFT size, the window and the K-weighting power gains for frames of `length` samples.

    Each bin's gain is repeated, as in [g0, g0, g1, g1, ...], to match the spectrum's interleaved real and imaginary
    parts.
    """
    size = fft.next_fast_len(length, real=True)
    gain = np.prod(
        [np.abs(frequency_response(section[:3], section[3:], size)) ** 2 for section in _k_weighting(rate)], axis=0
    )
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return size, window.astype(np.float32), np.repeat(2 * gain / size, 2).astype(np.float32)


def _power_at(lufs: float) -> float:
    """Convert a loudness in LUFS to a K-weighted power."""
    return 10 ** ((lufs + 0.691) / 10)


def integrated_loudness(powers: NDArray[np.float64]) -> float:
    """Return the gated loudness in LUFS. `powers` is the result of `k_weighted_powers`.

    The result is minus infinity if the audio is silent or any power is not finite.
    """
    block_size = min(_STEPS_IN_BLOCK, len(powers))
    blocks = np.convolve(powers, np.ones(block_size) / block_size, "valid")
    blocks = blocks[blocks > _power_at(_ABSOLUTE_GATE_LUFS)]
    if not len(blocks) or not np.isfinite(powers).all():
        return -np.inf
    # The standard's relative gate drops the blocks that are at least 10 dB below the mean.
    gated_blocks = blocks[blocks > blocks.mean() / 10]
    return float(10 * np.log10(gated_blocks.mean()) - 0.691)


def loudness(audio: Audio, rate: int) -> float:
    """Return the integrated loudness of `audio` in LUFS, or minus infinity if it is silent."""
    return integrated_loudness(k_weighted_powers(audio, rate))


def longest_silence(powers: NDArray[np.float64]) -> float:
    """Return the length of the longest silence in seconds. `powers` is the result of `k_weighted_powers`.

    Audio counts as silent while it is below the standard's absolute gate.
    """
    audible_steps = np.flatnonzero(powers > _power_at(_ABSOLUTE_GATE_LUFS))
    return float(np.diff(audible_steps, prepend=-1, append=len(powers)).max() - 1) / 10
