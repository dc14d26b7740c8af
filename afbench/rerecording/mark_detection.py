"""Detect the synchronisation marks in a recording.

`afbench playback` joins a dataset's queries into one long file. A *take* is the user's recording of that file.

A mark precedes each query. It consists of a sine sweep, followed by a sequence of tones (its *tune*) that identifies
the query. The take is searched in blocks, to limit memory use. Correlation with the sweep gives candidate times, and a
candidate is accepted if the tones after it match one of the dataset's tunes. `marks.py` defines the signal.
"""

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

_BLOCK, _MARGIN = 12, 2  # Each block lasts 12 s, and is read with 2 s of context on each side.
_STEP = 0.01  # The coarse search for sweeps has a resolution of this many seconds.
# At a candidate time, the power of the correlation with the sweep must be this many times its median shortly before
# that time. Music can also pass this test, but is then rejected because its tones match no tune.
_MIN_RISE = 1.8

# A tune has 30 tones, of which 6 are common to all marks and 24 identify the mark. A tone is *exact* if it has the
# right pitch, and *close* if it is at most one step (`marks.PITCH_STEP`) away. A codec that blurs the spectrum can
# cause such an error. A tune matches if enough of its 24 identifying tones are exact, or enough are close. Random tones
# match a tune about once in 7e10 comparisons.
_MIN_EXACT_TONES = 14
_MIN_CLOSE_TONES = 20
# The mark that should come next in the playback order is also accepted if its first `_OPENING` tones match, with at
# most one error. Random tones pass this test about once in 5e8 comparisons.
_OPENING = 9
# A candidate is a mark from another dataset if it has the common tones but resembles none of this dataset's tunes. At
# least `_MIN_COMMON_TONES` of its common tones must be exact, and no tune may have more than `_MAX_CLOSE_BY_CHANCE`
# close tones.
_MAX_CLOSE_BY_CHANCE = 13
_MIN_COMMON_TONES = 5


@dataclass(frozen=True)
class Mark:
    """A mark that was detected in a take.

    Attributes:
        position: The position, in the playback order, of the query that follows the mark.
        time: The time in the take at which the mark's sweep first arrives, in seconds.
        delay: The number of seconds from `time` until most of the sweep's energy, including echoes, has arrived. It is
            close to zero if there is no reverberation.
    """

    position: int
    time: float
    delay: float


def find_marks(take: Spooled, tunes: np.ndarray, dataset: object) -> list[Mark]:
    """Return the marks in `take` that match one of the dataset's `tunes`, in order of time.

    Raise an error if there are none. `dataset` is used only to name the dataset in that error.
    """
    positions: list[int] = []
    rough_times: list[float] = []
    has_foreign_mark = False
    block_begins = range(-1, int(take.seconds) + 1, _BLOCK)
    for begin in with_progress(block_begins, "Finding markers", len(block_begins)):
        for rough_time in _possible_sweeps(take, begin):
            # This sweep was also found in the previous block.
            if rough_times and rough_time < rough_times[-1] + marks.SWEEP:
                continue
            pitch_errors = np.abs(tunes - _pitches(take, rough_time).astype(np.int8))
            # For each tune, count the identifying tones that are exactly right, and those within one pitch step.
            identifying_errors = pitch_errors[:, ~marks.IS_COMMON]
            exact_counts = (identifying_errors <= 0).sum(axis=1)
            close_counts = (identifying_errors <= 1).sum(axis=1)
            next_position = positions[-1] + 1 if positions else 0
            if exact_counts.max() >= _MIN_EXACT_TONES or close_counts.max() >= _MIN_CLOSE_TONES:
                counts = exact_counts if exact_counts.max() >= _MIN_EXACT_TONES else close_counts
                positions.append(int(counts.argmax()))
                rough_times.append(rough_time)
            elif _opening_matches(pitch_errors, next_position):
                positions.append(next_position)
                rough_times.append(rough_time)
            elif (
                close_counts.max() <= _MAX_CLOSE_BY_CHANCE
                and (pitch_errors[0, marks.IS_COMMON] == 0).sum() >= _MIN_COMMON_TONES
            ):
                has_foreign_mark = True
    if positions:
        timings = arrivals(take, rough_times)
        return [Mark(position, time, delay) for position, (time, delay) in zip(positions, timings, strict=True)]
    if has_foreign_mark:
        raise AfbenchError(
            f"{take.file.path} is a take of another dataset: its markers are not those of {dataset}. "
            "Pass the same dataset that you passed to 'afbench playback', with its queries unchanged."
        )
    raise AfbenchError(
        f"{take.file.path} has no marker that can be heard. Record the file that 'afbench playback' writes, "
        "at its original speed, and either louder or with the microphone closer."
    )


def _opening_matches(pitch_errors: np.ndarray, position: int) -> bool:
    """Return whether the opening tones match the tune at `position`, with at most one error.

    This weaker test is used only for the next expected mark, so that the mark is still found if playback was paused in
    the middle of its tune.
    """
    return position < len(pitch_errors) and int(np.count_nonzero(pitch_errors[position, :_OPENING])) <= 1


def _possible_sweeps(take: Spooled, begin: float) -> Iterator[float]:
    """Yield the candidate sweep times in the block of `take` that starts at `begin` seconds.

    A candidate is a peak in the correlation with the sweep that is well above the correlation just before it.
    """
    response = sweep_response(take.read(begin - _MARGIN, _BLOCK + 2 * _MARGIN))
    step_powers = np.square(np.abs(response), dtype=float).reshape(-1, round(_STEP * RATE)).mean(axis=1)
    power = np.convolve(step_powers, [1 / 4, 1 / 2, 1 / 4], "same")
    quiet_steps, guard_steps = round(QUIET / _STEP), round(0.15 / _STEP)
    for peak in np.flatnonzero((power == maximum_filter1d(power, 2 * quiet_steps + 1)) & (power > 0)):
        is_in_block = -0.1 <= peak * _STEP - _MARGIN < _BLOCK + 0.1
        if is_in_block and power[peak] > _MIN_RISE * np.median(step_powers[peak - quiet_steps : peak - guard_steps]):
            yield begin - _MARGIN + (peak + 0.5) * _STEP


def _pitches(take: Spooled, sweep_time: float) -> np.ndarray:
    """Return the detected pitch index of each tone in the mark whose sweep starts at `sweep_time`.

    Each tone is one of several pitches in a known frequency band. The power at each pitch is summed over the duration
    of the tone and its early echoes, and the strongest pitch is chosen.
    """
    frame_length = round(marks.TONE * RATE)
    frames_per_tone = 5
    audio = take.read(sweep_time + marks.SWEEP - marks.TONE / 2, (marks.TONES + 2) * marks.TONE)
    window = np.hanning(frame_length).astype(np.float32)
    frames = sliding_window_view(audio, frame_length)[:: frame_length // 2] * window
    bins = np.rint((marks.LOWEST + marks.PITCH_STEP * np.arange(marks.BANDS * marks.PITCHES)) * marks.TONE)
    power = np.square(np.abs(fft.rfft(frames)[:, bins.astype(int)]), dtype=float)
    # Normalise each frequency by its median power, so that a steady hum or note is not mistaken for every tone.
    power /= np.median(power, axis=0) + power.mean() / 10 + 1e-30
    power_by_tone = sliding_window_view(power, frames_per_tone, axis=0)[::2].sum(axis=2)
    tone_indices = np.arange(marks.TONES)
    power_by_band = power_by_tone.reshape(marks.TONES, marks.BANDS, marks.PITCHES)
    return power_by_band[tone_indices, tone_indices % marks.BANDS].argmax(axis=1)
