"""Find the peaks of a spectrogram that has a logarithmic frequency axis.

These peaks are the features from which the baseline matcher builds its fingerprints. Long audio is processed in
overlapping pieces, so the whole spectrogram is never held in memory.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, sparse

RATE = 8000
BINS_PER_OCTAVE = 36
BINS = 180
# The centre frequency of the lowest bin, in Hz.
_LOWEST_HERTZ = 110.0
# The length of a frame and the distance between frames, in samples.
_WINDOW, _HOP = 1536, 128
# A peak must be the highest point within this many frames and bins in each direction.
_RADIUS_FRAMES, _RADIUS_BINS = 5, 3
_FRAMES_AT_ONCE = 1024
# Each piece includes this many extra frames at both ends, so that peaks near its edges are found correctly.
_CONTEXT_FRAMES = 32
# This power is added before a logarithm is taken, so that silence gives a finite value.
_POWER_FLOOR = 1e-7
# To emphasise onsets, this fraction of the recent log power is subtracted from each frame's log power. The recent power
# is averaged over `2 * _PAST_RADIUS + 1` earlier frames.
_ONSET_WEIGHT = 0.4
_PAST_RADIUS = 6
_Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Peaks:
    """A table of spectrogram peaks, sorted by time.

    Attributes:
        time: The time of each peak, in seconds.
        pitch: The position of each peak on the logarithmic frequency axis, in bins.
        strength: The height of each peak, as a natural logarithm of power with onsets emphasised.
    """

    time: _Floats
    pitch: _Floats
    strength: _Floats

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Peaks":
        return Peaks(self.time[rows], self.pitch[rows], self.strength[rows])

    def between(self, begin: float, end: float) -> "Peaks":
        """Return the peaks from `begin` seconds up to, but not including, `end` seconds."""
        first, last = np.searchsorted(self.time, np.array([begin, end], dtype=np.float32))
        return self[first:last]

    def rank(self) -> NDArray[np.int16]:
        """Return, for each peak, the number of stronger peaks within half a second of it.

        Selecting the peaks with a rank below n therefore keeps about the n strongest peaks per second.
        """
        rank = np.zeros(len(self), dtype=np.int16)
        for step in range(1, len(self)):
            near = self.time[step:] - self.time[:-step] < 0.5
            if not near.any():
                break
            is_later_stronger = self.strength[step:] > self.strength[:-step]
            rank[:-step] += near & is_later_stronger
            rank[step:] += near & ~is_later_stronger
        return rank


@functools.cache
def _filter_bank() -> sparse.csr_array:
    """Return the matrix of triangular filters that maps FFT bins to the logarithmic frequency axis.

    Each filter extends 1.5 logarithmic bins to either side of its centre, or 1.5 FFT bins if that is wider. The gains
    rise by 3 dB per octave, so that the strongest peaks are not all in the bass.
    """
    centres = _LOWEST_HERTZ * 2 ** (np.arange(BINS)[:, None] / BINS_PER_OCTAVE) * _WINDOW / RATE
    widths = np.maximum(centres * (2 ** (1 / BINS_PER_OCTAVE) - 1) * 1.5, 1.5)
    weights = np.maximum(1 - np.abs(np.arange(_WINDOW // 2 + 1) - centres) / widths, 0)
    return sparse.csr_array((weights * centres / centres[0]).astype(np.float32))


def _pieces(blocks: Iterable[_Floats]) -> Iterator[tuple[int, _Floats]]:
    """Regroup audio blocks into overlapping pieces. For each piece, yield its first frame number and its audio."""
    size = (_FRAMES_AT_ONCE + 2 * _CONTEXT_FRAMES - 1) * _HOP + _WINDOW
    margin = np.zeros(_CONTEXT_FRAMES * _HOP + _WINDOW // 2, dtype=np.float32)
    buffer = margin
    first_frame = -_CONTEXT_FRAMES
    for block in blocks:
        buffer = np.concatenate([buffer, block])
        while len(buffer) >= size:
            yield first_frame, buffer[:size]
            buffer = buffer[_FRAMES_AT_ONCE * _HOP :]
            first_frame += _FRAMES_AT_ONCE
    buffer = np.concatenate([buffer, margin])
    if len(buffer) >= 2 * len(margin):
        yield first_frame, buffer


def find_peaks(blocks: Iterable[_Floats]) -> Peaks:
    """Return the spectrogram peaks of a stream of mono blocks at `RATE`. The stream may be of any length."""
    found = [np.zeros((3, 0), np.float32), *(_peaks_in(first, piece) for first, piece in _pieces(blocks))]
    time, pitch, strength = np.concatenate(found, axis=1)
    return Peaks(time, pitch, strength)[np.argsort(time, kind="stable")]


def _peaks_in(first_frame: int, audio: _Floats) -> _Floats:
    """Find the peaks in one piece of audio, and return their times, pitches and strengths as three rows."""
    frames = sliding_window_view(np.nan_to_num(audio), _WINDOW)[::_HOP] * np.hanning(_WINDOW).astype(np.float32)
    spectrum = np.abs(fft.rfft(frames))
    power = np.ascontiguousarray((_filter_bank() @ (spectrum * spectrum).T).T)
    log_power = np.log(power + np.float32(_POWER_FLOOR))
    # Comparing each frame with the frames before it makes a sustained note peak at its onset. This helps because the
    # time of a note's onset is far less affected by noise than the time of its loudest moment.
    recent_power = np.roll(_sliding_reduce(np.add, power, _PAST_RADIUS, 0), _PAST_RADIUS + 2, axis=0) / np.float32(
        2 * _PAST_RADIUS + 1
    )
    salience = log_power - np.float32(_ONSET_WEIGHT) * np.log(
        recent_power + power * np.float32(0.3) + np.float32(_POWER_FLOOR)
    )
    local_maximum = _sliding_reduce(
        np.maximum, _sliding_reduce(np.maximum, salience, _RADIUS_FRAMES, 0), _RADIUS_BINS, 1
    )
    inner = np.s_[_CONTEXT_FRAMES:-_CONTEXT_FRAMES, 1:-1]
    frame, bin_ = np.nonzero((salience[inner] == local_maximum[inner]) & (power[inner] > 1000 * _POWER_FLOOR))
    frame, bin_ = frame + _CONTEXT_FRAMES, bin_ + 1
    # Interpolate between neighbouring frames and bins to locate each peak more precisely.
    frame_offset = _vertex(salience[frame - 1, bin_], salience[frame, bin_], salience[frame + 1, bin_])
    bin_offset = _vertex(salience[frame, bin_ - 1], salience[frame, bin_], salience[frame, bin_ + 1])
    time = (first_frame + frame + frame_offset) * _HOP / RATE
    pitch = bin_ + bin_offset
    return np.array([time, pitch, salience[frame, bin_]], dtype=np.float32)


def _sliding_reduce(combine: np.ufunc, values: _Floats, radius: int, axis: int) -> _Floats:
    """Combine each value with its `radius` neighbours on both sides along `axis`, as in a moving sum or maximum."""
    values = np.moveaxis(values, axis, 0)
    result = values.copy(order="K")
    for step in range(1, radius + 1):
        combine(result[step:], values[:-step], out=result[step:])
        combine(result[:-step], values[step:], out=result[:-step])
    return np.moveaxis(result, 0, axis)


def _vertex(before: _Floats, top: _Floats, after: _Floats) -> np.ndarray:
    """Fit a parabola through three equally spaced values, and return the offset of its top from the middle one."""
    return 0.5 * (before - after) / np.minimum(before - 2 * top + after, -1e-6)
