"""Locate an excerpt of a reference in a query by cross-correlation, without using a matcher."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from afbench.audio.decode import resample
from afbench.common.samples import Audio

RATE = 8000
# The length of a spectrogram frame and the distance between frames, in samples.
_WINDOW, _HOP = 512, 64
# These are the numbers of the FFT bins at the edges of logarithmically spaced bands from 110 Hz to 3,600 Hz.
_BAND_EDGES = np.unique(np.geomspace(7, 230, 90).astype(int))
# A moving average over this many frames is subtracted from the log energy of each band.
_TREND_FRAMES = 41


@dataclass(frozen=True)
class Correlation:
    """A cross-correlation of an excerpt with a query.

    Attributes:
        times: The candidate start times of the excerpt, in seconds from the start of the query.
        similarity: How well the excerpt matches the query at each of those start times.
    """

    times: np.ndarray
    similarity: np.ndarray

    def best(self, around: float = 0, within: float = np.inf) -> tuple[float, float]:
        """Return the highest similarity and its time. Only times from `around - within` to `around + within` count."""
        similarity = np.where(np.abs(self.times - around) <= within, self.similarity, -np.inf)
        return float(similarity.max()), float(self.times[similarity.argmax()])


def _band_energies(audio: Audio, hop: float = _HOP) -> np.ndarray:
    """Return the log energy in each frame and frequency band, minus that band's moving average.

    Subtracting the average removes the overall spectral shape, and leaves only how the sound changes over time.
    """
    starts = np.rint(np.arange(max(int(len(audio) / hop), 1)) * hop).astype(int)
    frames = sliding_window_view(np.pad(audio, _WINDOW // 2), _WINDOW)[starts] * np.hanning(_WINDOW).astype(np.float32)
    power = np.add.reduceat(np.abs(fft.rfft(frames)) ** 2, _BAND_EDGES, axis=1)[:, :-1]
    log_energies = np.log(power + np.float32(1e-3) * power.mean() + np.float32(1e-12))
    return log_energies - uniform_filter1d(log_energies, _TREND_FRAMES, axis=0)


class Spectrogram:
    """A spectrogram of part of a query, in which an excerpt can be located even after a change of tempo or pitch.

    The part starts `begin` seconds into the query.
    """

    def __init__(self, audio: Audio, begin: float) -> None:
        self._log_energies = _band_energies(audio)
        self._begin = begin

    def fit(self, excerpt: Audio, speed: float, pitch: float) -> Correlation:
        """Scale the tempo and the pitch of `excerpt`, and then correlate its spectrogram with that of the query.

        `speed` scales only the tempo, and `pitch` is a frequency ratio. For example, `speed=1.1` means that the query
        is 10% faster than the excerpt, and `pitch=2` means that the query is an octave higher. The similarity is the
        normalised correlation of the two spectrograms.
        """
        excerpt_energies = _band_energies(resample(excerpt, RATE * pitch, RATE), _HOP * speed / pitch)
        sums = fftconvolve(self._log_energies, excerpt_energies[::-1], axes=0).sum(axis=1)
        energy = fftconvolve((self._log_energies.astype(np.float64) ** 2).sum(axis=1), np.ones(len(excerpt_energies)))
        similarity = sums / np.sqrt(np.maximum(energy, 0.3 * energy.max()) * (excerpt_energies**2).sum() + 1e-9)
        return Correlation(self._begin + (np.arange(len(sums)) - len(excerpt_energies) + 1) * _HOP / RATE, similarity)


def spectral_change(excerpt: Audio) -> float:
    """Measure how much the spectrum of `excerpt` varies over time. A steady tone gives a value near 0."""
    log_energies = _band_energies(excerpt)
    if len(log_energies) > 2 * _TREND_FRAMES:
        log_energies = log_energies[_TREND_FRAMES:-_TREND_FRAMES]
    return float(log_energies.std())


def correlate_waveforms(excerpt: Audio, audio: Audio, begin: float) -> Correlation:
    """Correlate the waveform of `excerpt` with `audio`, which is the part of a query that starts at `begin` seconds.

    The result is accurate to one sample, but the method only works if the tempo and the pitch are unchanged. The
    cross-spectrum is partly whitened, so that the bass does not broaden the correlation peak. The envelope of the
    correlation is used, so that the phase response of a filter does not move the peak. The similarity is that envelope
    divided by its median.
    """
    size = fft.next_fast_len(len(audio) + len(excerpt))
    cross_spectrum = fft.rfft(audio, size) * fft.rfft(excerpt, size).conj()
    cross_spectrum /= (np.abs(cross_spectrum) + 1e-3 * np.abs(cross_spectrum).mean() + 1e-20) ** 0.8
    envelope = np.roll(np.abs(fft.ifft(cross_spectrum, size)), len(excerpt))[: len(audio) + len(excerpt)]
    return Correlation(
        begin + (np.arange(len(envelope)) - len(excerpt)) / RATE, envelope / (np.median(envelope) + 1e-20)
    )
