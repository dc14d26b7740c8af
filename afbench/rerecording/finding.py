"""Finding the marks in a take, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d

from afbench.common.errors import AfbenchError
from afbench.common.progress import with_progress
from afbench.rerecording import marks
from afbench.rerecording.arrivals import QUIET, arrivals, sweep_response
from afbench.rerecording.spool import RATE, Spooled

_BLOCK, _MARGIN = 12, 2  # seconds that are searched at once, and that are read on each side of them
_STEP = 0.01  # seconds between the times at which a sweep is tried
_LEAST_RISE = 1.8  # of the sweep's correlation over what came before it. Music passes too, and fails on its tones.

# How many of a tune's 24 own tones must be heard. Chance gets to either about once in 7e10 comparisons.
_LEAST_RIGHT = 14
_LEAST_CLOSE = 20  # right or one pitch off, as a codec that blurs the spectrum may leave them
_MOST_CLOSE_BY_CHANCE = 13
_OPENING = 9  # tones, of which one may be wrong; by chance, once in 5e8
_LEAST_COMMON = 5  # of the 6 tones that all marks share


@dataclass(frozen=True)
class Mark:
    """A mark as it was heard."""

    place: int  # of the query that follows it, in the order of playing
    time: float  # the second of the take at which its sweep first arrives
    delay: float  # the seconds from then until most of the sound has arrived; next to none without a room


def find_marks(take: Spooled, tunes: np.ndarray, dataset: object) -> list[Mark]:
    """The marks of `dataset`, which has these `tunes`, in the take's order. A take with none is refused."""
    places, rough_times, has_foreign_mark = list[int](), list[float](), False
    begins = range(-1, int(take.seconds) + 1, _BLOCK)
    for begin in with_progress(begins, "Finding marks", len(begins)):
        for rough_time in _possible_sweeps(take, begin):
            if rough_times and rough_time < rough_times[-1] + marks.SWEEP:  # found in the block before, too
                continue
            errors = np.abs(tunes - _pitches(take, rough_time).astype(np.int8))
            right, close = ((errors[:, ~marks.IS_COMMON] <= most).sum(axis=1) for most in (0, 1))
            if right.max() >= _LEAST_RIGHT or close.max() >= _LEAST_CLOSE:
                places.append(int((right if right.max() >= _LEAST_RIGHT else close).argmax()))
                rough_times.append(rough_time)
            elif _opens_as(errors, expected := places[-1] + 1 if places else 0):
                places.append(expected)
                rough_times.append(rough_time)
            elif close.max() <= _MOST_CLOSE_BY_CHANCE and (errors[0, marks.IS_COMMON] == 0).sum() >= _LEAST_COMMON:
                has_foreign_mark = True
    if places:
        return [Mark(place, *when) for place, when in zip(places, arrivals(take, rough_times), strict=True)]
    if has_foreign_mark:
        raise AfbenchError(
            f"{take.file.path} is a take of another dataset: its marks are not those of {dataset}. "
            "Name the dataset that 'afbench playback' was given, with its queries unchanged."
        )
    raise AfbenchError(
        f"{take.file.path} has no mark that can be heard. Record the file that 'afbench playback' writes, "
        "at its own speed, and louder or from nearer."
    )


def _opens_as(errors: np.ndarray, place: int) -> bool:
    """Whether the opening of one tune was heard. That is enough for the mark that is due, which a pause may split."""
    return place < len(errors) and int(np.count_nonzero(errors[place, :_OPENING])) <= 1


def _possible_sweeps(take: Spooled, begin: float) -> Iterator[float]:
    """The times in one block at which the response to the sweep has a top, well above what came before."""
    response = sweep_response(take.read(begin - _MARGIN, _BLOCK + 2 * _MARGIN))
    steps = np.square(np.abs(response), dtype=float).reshape(-1, round(_STEP * RATE)).mean(axis=1)
    power = np.convolve(steps, [1 / 4, 1 / 2, 1 / 4], "same")
    quiet, near = round(QUIET / _STEP), round(0.15 / _STEP)
    for top in np.flatnonzero((power == maximum_filter1d(power, 2 * quiet + 1)) & (power > 0)):
        is_in_block = -0.1 <= top * _STEP - _MARGIN < _BLOCK + 0.1
        if is_in_block and power[top] > _LEAST_RISE * np.median(steps[top - quiet : top - near]):
            yield begin - _MARGIN + (top + 0.5) * _STEP


def _pitches(take: Spooled, sweep_time: float) -> np.ndarray:
    """The strongest pitch of each tone's band, while the tone and its first echoes last."""
    length, frames_in_a_tone = round(marks.TONE * RATE), 5
    audio = take.read(sweep_time + marks.SWEEP - marks.TONE / 2, (marks.TONES + 2) * marks.TONE)
    frames = sliding_window_view(audio, length)[:: length // 2] * np.hanning(length).astype(np.float32)
    bins = np.rint((marks.LOWEST + marks.PITCH_STEP * np.arange(marks.BANDS * marks.PITCHES)) * marks.TONE)
    power = np.square(np.abs(fft.rfft(frames)[:, bins.astype(int)]), dtype=float)
    # A steady hum or note must not win every time.
    power /= np.median(power, axis=0) + power.mean() / 10 + 1e-30
    by_tone = sliding_window_view(power, frames_in_a_tone, axis=0)[::2].sum(axis=2)
    turns = np.arange(marks.TONES)
    return by_tone.reshape(marks.TONES, marks.BANDS, marks.PITCHES)[turns, turns % marks.BANDS].argmax(axis=1)
