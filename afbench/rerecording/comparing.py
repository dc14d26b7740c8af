"""Holding a stretch of a take against the query that was played, for what the marks alone cannot show."""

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
_AUDIBLE = 1e-6  # a band's power in the query: 60 dB under full scale

_SEARCH = 0.3  # seconds on each side of where a piece should be
_CLEAR = 6  # a correlation's top over its median; chance gives up to 4.5
_IN_PLACE = 0.012  # seconds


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


def band_gains(take: Spooled, sweep_time: float, played_mark: Audio) -> np.ndarray:
    """By how much the channel multiplies the power of each band, judged by one mark."""
    heard = _band_powers(take.read(sweep_time - marks.SILENCE_BEFORE, marks.MARK))
    played = _band_powers(played_mark)
    is_sounding = played.sum(axis=1) > 0
    noise = np.median(heard[-round(1 / _FRAME) :], axis=0)
    # Twice the noise is taken off, so that a band in which the mark is drowned is not taken for a loud one.
    return np.maximum(heard[is_sounding].mean(axis=0) - 2 * noise, 0) / played[is_sounding].mean(axis=0)


def muted_at(copy: Copy, gains: np.ndarray) -> float | None:
    """The first second of the query at which the take is far quieter than `gains` would make it, if there is one."""
    frames, is_muted = int(copy.query.seconds / _FRAME), [np.zeros(0, bool)]
    for first in range(0, frames, _FRAMES_AT_ONCE):
        begin, seconds = first * _FRAME, min(_FRAMES_AT_ONCE, frames - first) * _FRAME
        played = _band_powers(copy.query.read(begin, seconds))
        heard = _band_powers(copy.take.read(copy.begin + begin * copy.clock, seconds))
        loudest = np.argsort(played * gains, axis=1)[:, -_LOUDEST_BANDS:]
        is_missing = np.take_along_axis(heard < _MISSING * played * gains, loudest, axis=1)
        is_muted.append(is_missing.all(axis=1) & (played.max(axis=1) > _AUDIBLE))
    if frames < _SHORTEST_MUTE:
        return None
    runs = np.flatnonzero(sliding_window_view(np.concatenate(is_muted), _SHORTEST_MUTE).all(axis=1))
    return float(runs[0] * _FRAME) if len(runs) else None


def _band_powers(audio: Audio) -> np.ndarray:
    """A row for each frame, and a column for each band of the marks' range."""
    window = np.hanning(round(_FRAME * RATE)).astype(np.float32)
    spectra = fft.rfft(audio.reshape(-1, len(window)) * window)
    in_range = spectra[:, round(marks.LOWEST * _FRAME) : round(marks.HIGHEST * _FRAME)]
    power = np.square(np.abs(in_range), dtype=float) * 2 / (len(window) * np.square(window).sum())
    return power.reshape(len(power), -1, round(_BAND * _FRAME)).sum(axis=2)


def is_heard_in_place(copy: Copy, begin: float, seconds: float) -> bool:
    """Whether a piece of the query is clearly in the take where `copy` puts it, and nowhere better close by."""
    piece = copy.query.read(begin, seconds)
    nearby = copy.take.read(copy.begin + begin * copy.clock - _SEARCH, seconds + 2 * _SEARCH)
    size = fft.next_fast_len(len(nearby), real=True)
    cross = fft.rfft(nearby, size) * fft.rfft(piece * tukey(len(piece), 0.1), size).conj()
    cross /= (np.abs(cross) + 1e-3 * np.median(np.abs(cross)) + 1e-30) ** 0.8  # so that a long note does not smear it
    fit = np.abs(fft.ifft(cross, size))[: round(2 * _SEARCH * RATE)]
    return bool(fit.max() > _CLEAR * np.median(fit) and abs(fit.argmax() / RATE - _SEARCH) <= _IN_PLACE)
