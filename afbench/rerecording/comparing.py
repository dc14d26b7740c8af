"""Holding a stretch of a take against the query that was played, for what the marks alone cannot show."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal.windows import tukey

from afbench.common.samples import Audio
from afbench.rerecording import marks
from afbench.rerecording.spool import RATE, Spooled

_FRAME, _BAND = 0.1, 250  # seconds and Hz, in which levels are compared
_FRAMES_AT_ONCE = 200
_SHORTEST_MUTE = 3  # frames
_LOUDEST_BANDS = 3  # a room can swallow one note, but hardly three at once
_MISSING = 0.03  # of the power that a band should have: 15 dB less
_LEAST_RISE = 5  # times the noise, in the mean of the bands; a query that should rise less cannot be missed
_SHARE_OF_THE_RISE = 0.3  # that must be heard
_MOST_RISE_OF_A_BAND = 30  # so that one note cannot make up that rise
_AUDIBLE = 1e-6  # a band's power in the query: 60 dB under full scale

_SEARCH = 0.3  # seconds on each side of where a piece should be
_CLEAR = 6  # a correlation's top over its median; chance gives up to 4.5
_IN_PLACE, _SLIPPED = 0.012, 0.025  # seconds
_LATENESS = np.arange(round(2 * _SEARCH * RATE)) / RATE - _SEARCH
_MOST_PIECES = 30


@dataclass(frozen=True)
class Copy:
    """A stretch of a take that may be one playing of a query."""

    query: Spooled
    take: Spooled
    begin: float  # in seconds of the take
    clock: float  # the take's seconds in one of the query's

    @property
    def end(self) -> float:
        return self.begin + self.query.seconds * self.clock


@dataclass(frozen=True)
class Levels:
    """What a channel does in each band: it multiplies the power by `gains`, and adds `noise`."""

    gains: np.ndarray
    noise: np.ndarray


def levels_at(take: Spooled, played_marks: Mapping[float, Audio]) -> Levels:
    """The lowest gains that some marks show, each given by the time of its sweep, and the mean noise after them."""
    gains, noises = [], []
    for time, mark in played_marks.items():
        heard, played = _band_powers(take.read(time - marks.SILENCE_BEFORE, marks.MARK)), _band_powers(mark)
        is_sounding = played.sum(axis=1) > 0
        noises.append(noise := np.median(heard[-round(1 / _FRAME) :], axis=0))
        # Twice the noise is taken off, so that a band in which the mark is drowned is not taken for a loud one.
        gains.append(np.maximum(heard[is_sounding].mean(axis=0) - 2 * noise, 0) / played[is_sounding].mean(axis=0))
    return Levels(np.min(gains, axis=0), np.mean(noises, axis=0) + 1e-20)


def muted_at(copy: Copy, levels: Levels) -> float | None:
    """The first second of the query at which the take is far quieter than it should be, if there is one."""
    if (frames := int(copy.query.seconds / _FRAME)) < _SHORTEST_MUTE:
        return None
    is_muted = []
    for first in range(0, frames, _FRAMES_AT_ONCE):
        begin, seconds = first * _FRAME, min(_FRAMES_AT_ONCE, frames - first) * _FRAME
        played = _band_powers(copy.query.read(begin, seconds))
        heard = _band_powers(copy.take.read(copy.begin + begin * copy.clock, seconds))
        expected = played * levels.gains
        is_gone = _lacks_loudest_bands(heard, expected) | _is_noise_alone(heard, expected, levels.noise)
        is_muted.append(is_gone & (played.max(axis=1) > _AUDIBLE))
    runs = np.flatnonzero(sliding_window_view(np.concatenate(is_muted), _SHORTEST_MUTE).all(axis=1))
    return float(runs[0] * _FRAME) if len(runs) else None


def _lacks_loudest_bands(heard: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each frame. This finds a recorder that drops out, however noisy the room."""
    loudest = np.argsort(expected, axis=1)[:, -_LOUDEST_BANDS:]
    return np.asarray(np.take_along_axis(heard < _MISSING * expected, loudest, axis=1).all(axis=1))


def _is_noise_alone(heard: np.ndarray, expected: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each frame. This finds a player that falls silent while the room goes on."""
    expected_rise = np.minimum(expected / noise, _MOST_RISE_OF_A_BAND).mean(axis=1)
    return (expected_rise > _LEAST_RISE) & ((heard / noise).mean(axis=1) < _SHARE_OF_THE_RISE * expected_rise)


def _band_powers(audio: Audio) -> np.ndarray:
    """A row for each frame, and a column for each band of the marks' range."""
    window = np.hanning(round(_FRAME * RATE)).astype(np.float32)
    spectra = fft.rfft(audio.reshape(-1, len(window)) * window)
    in_range = spectra[:, round(marks.LOWEST * _FRAME) : round(marks.HIGHEST * _FRAME)]
    power = np.square(np.abs(in_range), dtype=float) * 2 / (len(window) * np.square(window).sum())
    return power.reshape(len(power), -1, round(_BAND * _FRAME)).sum(axis=2)


def is_heard_in_place(copy: Copy, begin: float, seconds: float) -> bool:
    """Whether a piece of the query is clearly in the take where `copy` puts it, and nowhere better close by."""
    fit = _fit(copy, begin, seconds)
    return bool(fit.max() > _CLEAR * np.median(fit) and abs(_LATENESS[fit.argmax()]) <= _IN_PLACE)


def slipped_at(copy: Copy, delay: float) -> float | None:
    """The first second from which the query is clearly heard out of place, as when a player stalls and catches up.

    Two pieces in a row must be off by the same time, and be absent from their places and the room's `delay` after.
    """
    is_in_place = (_LATENESS > -_SLIPPED) & (_SLIPPED + 2 * delay > _LATENESS)
    begins, earlier = np.linspace(0, copy.query.seconds - 1, min(int(copy.query.seconds), _MOST_PIECES)), np.nan
    for at, begin in enumerate(begins):
        fit = _fit(copy, begin, 1)
        is_off = fit.max() > 2 * max(_CLEAR * np.median(fit), fit[is_in_place].max())
        lateness = _LATENESS[fit.argmax()] if is_off else np.nan
        if abs(lateness - earlier) < 0.002:
            return float(begins[at - 1])
        earlier = lateness
    return None


def _fit(copy: Copy, begin: float, seconds: float) -> np.ndarray:
    """How well a piece of the query fits the take at each `_LATENESS`."""
    piece = copy.query.read(begin, seconds)
    nearby = copy.take.read(copy.begin + begin * copy.clock - _SEARCH, seconds + 2 * _SEARCH)
    size = fft.next_fast_len(len(nearby), real=True)
    cross = fft.rfft(nearby, size) * fft.rfft(piece * tukey(len(piece), 0.1), size).conj()
    cross /= (np.abs(cross) + 1e-3 * np.median(np.abs(cross)) + 1e-30) ** 0.8  # so that a long note does not smear it
    return np.abs(fft.ifft(cross, size))[: len(_LATENESS)]
