"""Finding an excerpt of a reference in a query, by signal alone."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from afbench.audio.decode import resample
from afbench.common.samples import Audio

RATE = 8000
_WINDOW, _HOP = 512, 64
_EDGES = np.unique(np.geomspace(7, 230, 90).astype(int))  # FFT bins, so bands from 110 to 3,600 Hz
_TREND_FRAMES = 41


@dataclass(frozen=True)
class Correlation:
    """How well the excerpt fits if it begins at each of `times`, in seconds of the query."""

    times: np.ndarray
    likeness: np.ndarray

    def best(self, around: float = 0, within: float = np.inf) -> tuple[float, float]:
        """The likeness and the time of the best fit."""
        likeness = np.where(np.abs(self.times - around) <= within, self.likeness, -np.inf)
        return float(likeness.max()), float(self.times[likeness.argmax()])


def _band_energies(audio: Audio, hop: float = _HOP) -> np.ndarray:
    """Band levels in nepers, less their trend, so that what is left is how the sound moves."""
    starts = np.rint(np.arange(max(int(len(audio) / hop), 1)) * hop).astype(int)
    frames = sliding_window_view(np.pad(audio, _WINDOW // 2), _WINDOW)[starts] * np.hanning(_WINDOW).astype(np.float32)
    power = np.add.reduceat(np.abs(fft.rfft(frames)) ** 2, _EDGES, axis=1)[:, :-1]
    levels = np.log(power + np.float32(1e-3) * power.mean() + np.float32(1e-12))
    return levels - uniform_filter1d(levels, _TREND_FRAMES, axis=0)


class Spectrogram:
    """A stretch of a query, in which excerpts are sought whatever their tempo and pitch."""

    def __init__(self, audio: Audio, begin: float) -> None:
        self._levels, self._begin = _band_energies(audio), begin

    def fit(self, excerpt: Audio, speed: float, pitch: float) -> Correlation:
        """`likeness` is the correlation of the two spectrograms."""
        own = _band_energies(resample(excerpt, RATE * pitch, RATE), _HOP * speed / pitch)
        sums = fftconvolve(self._levels, own[::-1], axes=0).sum(axis=1)
        energy = fftconvolve((self._levels.astype(np.float64) ** 2).sum(axis=1), np.ones(len(own)))
        likeness = sums / np.sqrt(np.maximum(energy, 0.3 * energy.max()) * (own**2).sum() + 1e-9)
        return Correlation(self._begin + (np.arange(len(sums)) - len(own) + 1) * _HOP / RATE, likeness)


def spectral_change(excerpt: Audio) -> float:
    """How much the spectrum moves. A steady tone gives nothing to align."""
    levels = _band_energies(excerpt)
    return float(levels[_TREND_FRAMES:-_TREND_FRAMES].std()) if len(levels) > 2 * _TREND_FRAMES else float(levels.std())


def correlate_waveforms(excerpt: Audio, audio: Audio, begin: float) -> Correlation:
    """For an excerpt at its own tempo and pitch, to the sample. `audio` is the query from second `begin`.

    The correlation is whitened, so that bass does not smear it, and its envelope is taken, so that a filter's
    phase does not move it. `likeness` is in units of its own median.
    """
    size = fft.next_fast_len(len(audio) + len(excerpt))
    cross = fft.rfft(audio, size) * fft.rfft(excerpt, size).conj()
    cross /= (np.abs(cross) + 1e-3 * np.abs(cross).mean() + 1e-20) ** 0.8
    envelope = np.roll(np.abs(fft.ifft(cross, size)), len(excerpt))[: len(audio) + len(excerpt)]
    return Correlation(
        begin + (np.arange(len(envelope)) - len(excerpt)) / RATE, envelope / (np.median(envelope) + 1e-20)
    )
