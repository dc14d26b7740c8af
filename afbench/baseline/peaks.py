"""Peaks of a spectrogram with a logarithmic frequency axis."""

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
_LOWEST = 110.0
_WINDOW, _HOP = 1536, 128
_REACH_FRAMES, _REACH_BINS = 5, 3  # a peak is the highest point this far in each direction
_FRAMES_AT_ONCE = 1024
_CONTEXT = 32
_FLOOR = 1e-7
_ONSET, _PAST = 0.4, 6  # how much of the level of the last 2 * _PAST frames is taken off
_Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Peaks:
    """In order of time, which is in seconds. `pitch` is in bins, and `strength` a natural logarithm of power."""

    time: _Floats
    pitch: _Floats
    strength: _Floats

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Peaks":
        return Peaks(self.time[rows], self.pitch[rows], self.strength[rows])

    def between(self, begin: float, end: float) -> "Peaks":
        first, last = np.searchsorted(self.time, np.array([begin, end], dtype=np.float32))
        return self[first:last]

    def rank(self) -> NDArray[np.int16]:
        """For each peak, about how many stronger ones there are in the second around it."""
        rank = np.zeros(len(self), dtype=np.int16)
        for step in range(1, len(self)):
            near = self.time[step:] - self.time[:-step] < 0.5
            if not near.any():
                break
            later_wins = self.strength[step:] > self.strength[:-step]
            rank[:-step] += near & later_wins
            rank[step:] += near & ~later_wins
        return rank


@functools.cache
def _filters() -> sparse.csr_array:
    """Triangles one bin wide on the logarithmic axis, but never narrower than the FFT's own bins.

    They rise by 3 dB an octave, so that the bass does not take all the strongest peaks.
    """
    centres = _LOWEST * 2 ** (np.arange(BINS)[:, None] / BINS_PER_OCTAVE) * _WINDOW / RATE
    widths = np.maximum(centres * (2 ** (1 / BINS_PER_OCTAVE) - 1) * 1.5, 1.5)
    weights = np.maximum(1 - np.abs(np.arange(_WINDOW // 2 + 1) - centres) / widths, 0)
    return sparse.csr_array((weights * centres / centres[0]).astype(np.float32))


def _pieces(blocks: Iterable[_Floats]) -> Iterator[tuple[int, _Floats]]:
    """The audio in pieces of whole frames with context at both ends, and each piece's first frame."""
    size = (_FRAMES_AT_ONCE + 2 * _CONTEXT - 1) * _HOP + _WINDOW
    margin = np.zeros(_CONTEXT * _HOP + _WINDOW // 2, dtype=np.float32)
    waiting, first = margin, -_CONTEXT
    for block in blocks:
        waiting = np.concatenate([waiting, block])
        while len(waiting) >= size:
            yield first, waiting[:size]
            waiting, first = waiting[_FRAMES_AT_ONCE * _HOP :], first + _FRAMES_AT_ONCE
    waiting = np.concatenate([waiting, margin])
    if len(waiting) >= 2 * len(margin):
        yield first, waiting


def find_peaks(blocks: Iterable[_Floats]) -> Peaks:
    """The peaks of mono audio at `RATE`, which may be of any length."""
    found = [np.zeros((3, 0), np.float32), *(_peaks_in(first, piece) for first, piece in _pieces(blocks))]
    time, pitch, strength = np.concatenate(found, axis=1)
    return Peaks(time, pitch, strength)[np.argsort(time, kind="stable")]


def _peaks_in(first: int, audio: _Floats) -> _Floats:
    frames = sliding_window_view(np.nan_to_num(audio), _WINDOW)[::_HOP] * np.hanning(_WINDOW).astype(np.float32)
    spectrum = np.abs(fft.rfft(frames))
    power = np.ascontiguousarray((_filters() @ (spectrum * spectrum).T).T)
    level = np.log(power + np.float32(_FLOOR))
    # Against its recent past, a held note peaks where it starts, which noise moves far less than its loudest moment.
    past = np.roll(_running(np.add, power, _PAST, 0), _PAST + 2, axis=0) / np.float32(2 * _PAST + 1)
    shape = level - np.float32(_ONSET) * np.log(past + power * np.float32(0.3) + np.float32(_FLOOR))
    highest = _running(np.maximum, _running(np.maximum, shape, _REACH_FRAMES, 0), _REACH_BINS, 1)
    inner = np.s_[_CONTEXT:-_CONTEXT, 1:-1]
    frame, bin_ = np.nonzero((shape[inner] == highest[inner]) & (power[inner] > 1000 * _FLOOR))
    frame, bin_ = frame + _CONTEXT, bin_ + 1
    time = (first + frame + _vertex(*(shape[frame + step, bin_] for step in (-1, 0, 1)))) * _HOP / RATE
    pitch = bin_ + _vertex(*(shape[frame, bin_ + step] for step in (-1, 0, 1)))
    return np.array([time, pitch, shape[frame, bin_]], dtype=np.float32)


def _running(combine: np.ufunc, values: _Floats, reach: int, axis: int) -> _Floats:
    """`combine` over the `reach` neighbours on each side."""
    values = np.moveaxis(values, axis, 0)
    result = values.copy(order="K")
    for step in range(1, reach + 1):
        combine(result[step:], values[:-step], out=result[step:])
        combine(result[:-step], values[step:], out=result[:-step])
    return np.moveaxis(result, 0, axis)


def _vertex(before: _Floats, top: _Floats, after: _Floats) -> np.ndarray:
    """Where the parabola through three points has its top, as an offset from the middle one."""
    return 0.5 * (before - after) / np.minimum(before - 2 * top + after, -1e-6)
