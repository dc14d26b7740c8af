"""Compare a recorded query with the original, to detect muting and timing slips.

`afbench playback` joins the queries into one long file, and separates them with synchronisation signals called *marks*.
A *take* is the user's recording of that file. The *channel* is everything between the file and the take, such as a
loudspeaker, a room and a microphone.

Correctly spaced marks do not prove that the query between them is intact: the sound may have dropped out, or the player
may have stalled and then caught up. A dropout is called *muting*, and a stall is called a *slip*. This module detects
muting by comparing the power in frequency bands, and detects slips by cross-correlation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal.windows import tukey

from afbench.common.samples import Audio
from afbench.rerecording import marks
from afbench.rerecording.spool import RATE, Spooled

# These constants control the detection of muting.
_FRAME, _BAND = 0.1, 250  # Power is compared in frames of this many seconds and in bands of this many hertz.
_FRAMES_AT_ONCE = 200  # Frames are processed in batches of this size, to limit memory use.
_SHORTEST_MUTE = 3  # Muting is reported only if it lasts for at least this many consecutive frames.
# In each frame, this many bands with the highest expected power are checked. The frame is muted if all of them are
# missing. A room's reflections can cancel one band, but rarely three.
_LOUDEST_BANDS = 3
_MISSING = 0.03  # A band is missing if it has less than this fraction of its expected power (15 dB less).
# A frame's "rise" is the ratio of its power to the noise power, averaged over the bands. If the expected rise is below
# this value, the query is so faint that muting cannot be detected.
_MIN_RISE = 5
_MIN_RISE_FRACTION = 0.3  # A frame is also muted if it has less than this fraction of the expected rise.
_MAX_BAND_RISE = 30  # Each band's expected rise is capped, so that one loud note cannot dominate the average.
_AUDIBLE = 1e-6  # Frames of the original in which no band exceeds this power (-60 dB full scale) are ignored.

# These constants control the detection of timing slips.
_SEARCH = 0.3  # A piece of the query is searched for within this many seconds of its expected position.
_MIN_PEAK_RATIO = 6  # A clear peak is this many times the median correlation. Unrelated audio reaches 4.5.
# A piece is aligned if it is found within `_ALIGNED` seconds of its expected position. It can count as a slip only if
# it is more than `_SLIPPED` seconds away.
_ALIGNED, _SLIPPED = 0.012, 0.025
_OFFSETS = np.arange(round(2 * _SEARCH * RATE)) / RATE - _SEARCH  # These are the searched offsets, in seconds.
_MAX_PIECES = 30  # At most this many one-second pieces of each query are checked.


@dataclass(frozen=True)
class Copy:
    """A span of a take that may contain one query."""

    query: Spooled
    take: Spooled
    begin: float  # The span begins at this time in the take, in seconds.
    clock: float  # This is the number of seconds in the take for each second of the original query.

    @property
    def end(self) -> float:
        return self.begin + self.query.seconds * self.clock


@dataclass(frozen=True)
class ChannelModel:
    """A model of the path from player to recorder. It multiplies each band's power by `gains`, and adds `noise`."""

    gains: np.ndarray
    noise: np.ndarray


def estimate_channel(take: Spooled, played_marks: Mapping[float, Audio]) -> ChannelModel:
    """Estimate the channel's gain and noise in each band from the marks in `take`.

    `played_marks` holds the original audio of each mark, keyed by the time in the take at which the mark's sine sweep
    starts. Each mark gives an estimate of the gain, and the lowest estimate is used. The noise is measured in the
    silence after each mark, and averaged.
    """
    gains, noises = [], []
    for time, mark in played_marks.items():
        recorded = _band_powers(take.read(time - marks.SILENCE_BEFORE, marks.MARK))
        played = _band_powers(mark)
        is_sounding = played.sum(axis=1) > 0
        noise = np.median(recorded[-round(1 / _FRAME) :], axis=0)
        noises.append(noise)
        # Subtract twice the noise, so that a band in which noise masks the mark does not appear to have a high gain.
        gains.append(np.maximum(recorded[is_sounding].mean(axis=0) - 2 * noise, 0) / played[is_sounding].mean(axis=0))
    return ChannelModel(np.min(gains, axis=0), np.mean(noises, axis=0) + 1e-20)


def muted_at(copy: Copy, channel: ChannelModel) -> float | None:
    """Return the first time in the query, in seconds, at which the take is much quieter than expected, or None."""
    frame_count = int(copy.query.seconds / _FRAME)
    if frame_count < _SHORTEST_MUTE:
        return None
    is_muted = []
    for first_frame in range(0, frame_count, _FRAMES_AT_ONCE):
        begin = first_frame * _FRAME
        seconds = min(_FRAMES_AT_ONCE, frame_count - first_frame) * _FRAME
        played = _band_powers(copy.query.read(begin, seconds))
        recorded = _band_powers(copy.take.read(copy.begin + begin * copy.clock, seconds))
        expected = played * channel.gains
        is_missing = _lacks_loudest_bands(recorded, expected) | _is_noise_alone(recorded, expected, channel.noise)
        is_muted.append(is_missing & (played.max(axis=1) > _AUDIBLE))
    mute_starts = np.flatnonzero(sliding_window_view(np.concatenate(is_muted), _SHORTEST_MUTE).all(axis=1))
    return float(mute_starts[0] * _FRAME) if len(mute_starts) else None


def _lacks_loudest_bands(recorded: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return, for each frame, whether the bands that should be loudest are all missing from the recording.

    This detects a dropout in the recorder, however noisy the room is.
    """
    loudest = np.argsort(expected, axis=1)[:, -_LOUDEST_BANDS:]
    return np.asarray(np.take_along_axis(recorded < _MISSING * expected, loudest, axis=1).all(axis=1))


def _is_noise_alone(recorded: np.ndarray, expected: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return, for each frame, whether the recording is close to the noise floor when it should be well above it.

    This detects a player that falls silent while the recorder continues to capture the room's noise.
    """
    expected_rise = np.minimum(expected / noise, _MAX_BAND_RISE).mean(axis=1)
    return (expected_rise > _MIN_RISE) & ((recorded / noise).mean(axis=1) < _MIN_RISE_FRACTION * expected_rise)


def _band_powers(audio: Audio) -> np.ndarray:
    """Return the power of `audio`, with one row per frame and one column per band in the marks' frequency range."""
    window = np.hanning(round(_FRAME * RATE)).astype(np.float32)
    spectra = fft.rfft(audio.reshape(-1, len(window)) * window)
    in_range = spectra[:, round(marks.LOWEST * _FRAME) : round(marks.HIGHEST * _FRAME)]
    power = np.square(np.abs(in_range), dtype=float) * 2 / (len(window) * np.square(window).sum())
    return power.reshape(len(power), -1, round(_BAND * _FRAME)).sum(axis=2)


def is_aligned(copy: Copy, begin: float, seconds: float) -> bool:
    """Return whether a piece of the query has a clear correlation peak at its expected position in the take.

    The piece starts `begin` seconds into the query and lasts `seconds`.
    """
    correlation = _cross_correlation(copy, begin, seconds)
    is_clear_peak = correlation.max() > _MIN_PEAK_RATIO * np.median(correlation)
    return bool(is_clear_peak and abs(_OFFSETS[correlation.argmax()]) <= _ALIGNED)


def slipped_at(copy: Copy, delay: float) -> float | None:
    """Return the time in the query, in seconds, at which the recording first runs early or late, or None.

    This happens when a player stalls and later catches up. To count as a slip, two consecutive pieces must be displaced
    by the same offset. Each piece must also correlate much better at that offset than at its expected position. An echo
    is not a slip, so a piece may be late by an extra `2 * delay` seconds and still count as being at its expected
    position. `delay` is the time within which most of the room's echoes arrive.
    """
    is_expected_offset = (_OFFSETS > -_SLIPPED) & (_SLIPPED + 2 * delay > _OFFSETS)
    begins = np.linspace(0, copy.query.seconds - 1, min(int(copy.query.seconds), _MAX_PIECES))
    previous_offset = np.nan
    for index, begin in enumerate(begins):
        correlation = _cross_correlation(copy, begin, 1)
        baseline = max(_MIN_PEAK_RATIO * np.median(correlation), correlation[is_expected_offset].max())
        is_displaced = correlation.max() > 2 * baseline
        offset = _OFFSETS[correlation.argmax()] if is_displaced else np.nan
        if abs(offset - previous_offset) < 0.002:
            return float(begins[index - 1])
        previous_offset = offset
    return None


def _cross_correlation(copy: Copy, begin: float, seconds: float) -> np.ndarray:
    """Return the cross-correlation between a piece of the query and the take, at each offset in `_OFFSETS`."""
    piece = copy.query.read(begin, seconds)
    nearby = copy.take.read(copy.begin + begin * copy.clock - _SEARCH, seconds + 2 * _SEARCH)
    fft_size = fft.next_fast_len(len(nearby), real=True)
    cross_spectrum = fft.rfft(nearby, fft_size) * fft.rfft(piece * tukey(len(piece), 0.1), fft_size).conj()
    # Partly whiten the cross-spectrum, so that a sustained note does not broaden the correlation peak.
    cross_spectrum /= (np.abs(cross_spectrum) + 1e-3 * np.median(np.abs(cross_spectrum)) + 1e-30) ** 0.8
    return np.abs(fft.ifft(cross_spectrum, fft_size))[: len(_OFFSETS)]
