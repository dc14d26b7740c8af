"""Measure exactly when each synchronisation signal first reaches the microphone.

`afbench playback` joins the queries into one long file, with a sine sweep before each query. In this module, "sweep"
always means that signal. The user plays the file and records it, and the recording is called a *take*. Correlating a
take with the sweep gives the impulse response of the room. The query must be aligned with the first arrival in that
response, which is the direct sound. The highest peak is not a reliable guide, because far from the loudspeaker it is
often an echo.
"""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import fftconvolve

from afbench.common.samples import Audio
from afbench.rerecording import marks
from afbench.rerecording.spool import RATE, Spooled

# An *arrival* is a copy of the sweep that reaches the microphone, directly or as an echo. These three durations are in
# seconds, measured from a sweep's strongest arrival.
QUIET = 0.45  # The previous query has stopped playing at least this long before the arrival.
_EARLIEST = 0.25  # The direct sound is searched for up to this long before the arrival.
_LATEST = 0.4  # Echoes are included up to this long after the arrival.

# To count as distinct, an arrival must have this many times the power of the noise. Noise alone reaches that power
# about once in 70 million samples.
_CLEAR_ARRIVAL = 18
# An arrival must have at least this fraction of the strongest arrival's power. A weaker peak could be just a side lobe
# of the strongest arrival.
_FAINTEST_ARRIVAL = 0.02
_DENSE_ARRIVALS = 4  # Many closely spaced echoes are assumed to have this many times the power of the noise.
_LOCAL_WINDOW = 0.016  # The local power around a sample is measured over this many seconds.
# Power below this fraction of the highest local power is treated as noise, because lossy codecs cause pre-echo.
_PRE_ECHO_FRACTION = 0.2
_MEDIAN_OF_NOISE = np.log(2)  # For complex Gaussian noise, this is the median power divided by the mean power.
_PEAK_WIDTH = 0.003  # The top of a peak is searched for within this many seconds after its onset.
_DELAY_ENERGY_FRACTION = 0.7  # `_Response.delay` is the time until this fraction of the energy has arrived.
_NEIGHBOURS = 3  # Each sweep is compared with this many sweeps on each side of it.
# If the correlation of two impulse responses exceeds this value, they are taken to come from the same microphone
# position. Responses from different positions in one room correlate less.
_SAME_ROOM = 0.35


@dataclass(frozen=True)
class _Response:
    """The impulse response of the loudspeaker, room and microphone, as measured from one sweep.

    Attributes:
        begin: The time in the take at which `samples` begins, in seconds.
        samples: The complex-valued response.
        first: The index of the first arrival in `samples`.
        delay: The time from the first arrival until most of the energy has arrived, in seconds.
    """

    begin: float
    samples: np.ndarray
    first: int
    delay: float


def sweep_response(audio: Audio) -> np.ndarray:
    """Return the complex cross-correlation of `audio` with the sweep, which peaks wherever a sweep starts.

    The spectrum is whitened first, so that loud frequency bands do not dominate the result.
    """
    fft_size = fft.next_fast_len(len(audio) + round(marks.SWEEP * RATE), real=True)
    spectrum = fft.rfft(audio, fft_size)
    # Smooth the power spectrum over a width of 200 Hz.
    smoothed_power = np.abs(uniform_filter1d(np.square(np.abs(spectrum), dtype=float), fft_size * 200 // RATE))
    median_power = np.median(smoothed_power[fft_size * marks.LOWEST // RATE : fft_size * marks.HIGHEST // RATE])
    weights = ((smoothed_power + 0.1 * median_power + 1e-20) ** -0.5).astype(np.float32)
    return fft.ifft(spectrum * fft.rfft(marks.sweep(RATE), fft_size).conj() * weights, fft_size)[: len(audio)]


def arrivals(take: Spooled, rough_times: Sequence[float]) -> Iterator[tuple[float, float]]:
    """Yield the time of each sweep's first arrival, and the delay until most of its energy has arrived.

    `rough_times` holds the approximate time of each sweep in `take`. All times are in seconds.

    A single sweep is unreliable: a voice can be mistaken for an early arrival, and noise can hide a faint one. However,
    neighbouring sweeps have the same pattern of echoes unless the microphone has moved. The responses of neighbouring
    sweeps are therefore aligned by their echoes. Each neighbour's first arrival then gives another estimate for the
    current sweep, and the median of these estimates is used.
    """

    @lru_cache(2 * _NEIGHBOURS + 1)
    def response(index: int) -> _Response:
        return _response(take, rough_times[index])

    for index in range(len(rough_times)):
        window_begin = max(index - _NEIGHBOURS, 0)
        window_end = min(window_begin + 2 * _NEIGHBOURS + 1, len(rough_times))
        neighbours = [response(neighbour_index) for neighbour_index in range(window_begin, window_end)]
        current = response(index)
        estimates = []
        for neighbour in neighbours:
            lag = _lag(current, neighbour)
            if lag is not None:
                estimates.append(neighbour.first + lag)
        first_arrival = statistics.median_high(estimates or [current.first])
        yield current.begin + first_arrival / RATE, current.delay


def _lag(current: _Response, neighbour: _Response) -> int | None:
    """Return how many samples later the echoes occur in `current` than in `neighbour`.

    Return None if the two patterns of echoes are not alike, as when the microphone has moved.
    """
    current_onset = current.first - round(_PEAK_WIDTH * RATE)
    neighbour_onset = neighbour.first - round(_PEAK_WIDTH * RATE)
    echoes = neighbour.samples[neighbour_onset:]
    correlation = np.abs(fftconvolve(current.samples, echoes[::-1].conj()))
    is_alike = correlation.max() > _SAME_ROOM * np.linalg.norm(current.samples[current_onset:]) * np.linalg.norm(echoes)
    return int(correlation.argmax()) - (len(echoes) - 1) - neighbour_onset if is_alike else None


def _response(take: Spooled, rough_time: float) -> _Response:
    """Measure the impulse response, and find its first arrival, for the sweep near `rough_time` seconds in `take`."""
    begin = round((rough_time - QUIET) * RATE) / RATE
    samples = sweep_response(take.read(begin, QUIET + _LATEST + marks.SWEEP))[: round((QUIET + _LATEST) * RATE)]
    power = np.square(np.abs(samples), dtype=float)
    noise = np.median(power[: round((QUIET - 0.1) * RATE)]) / _MEDIAN_OF_NOISE + 1e-30
    earliest = round((QUIET - _EARLIEST) * RATE)
    search_window = power[earliest : round((QUIET + 0.02) * RATE)]
    first = earliest + min(_first_distinct_arrival(search_window, noise), _dense_onset(search_window, noise))
    for _ in range(2):  # Search twice, because the first search may end on the slope of the peak.
        first += int(power[first:][: round(_PEAK_WIDTH * RATE)].argmax())
    cumulative_energy = np.cumsum(power[first:] - noise)
    delay_samples = int(np.argmax(cumulative_energy >= _DELAY_ENERGY_FRACTION * cumulative_energy.max()))
    return _Response(begin, samples, first, delay_samples / RATE)


def _first_distinct_arrival(power: np.ndarray, noise: float) -> int:
    """Return the index of the first sample that stands out from both the noise and its surroundings.

    If no sample does, return the index of the strongest one.
    """
    local_power = median_filter(power, round(_LOCAL_WINDOW * RATE)) / _MEDIAN_OF_NOISE
    is_clear = (power > _CLEAR_ARRIVAL * np.maximum(noise, local_power)) & (power > _FAINTEST_ARRIVAL * power.max())
    return int(is_clear.argmax() if is_clear.any() else power.argmax())


def _dense_onset(power: np.ndarray, noise: float) -> int:
    """Return the index at which a dense series of arrivals begins, none of which stands out individually.

    This is the maximum-likelihood estimate of the point at which the power rises above the noise floor.
    """
    floor = max(noise, _PRE_ECHO_FRACTION * uniform_filter1d(power, round(_LOCAL_WINDOW * RATE)).max())
    # Compute each sample's log-likelihood ratio of "arrivals" to "noise only".
    log_likelihood_ratio = power / floor * (1 - 1 / _DENSE_ARRIVALS) - np.log(_DENSE_ARRIVALS)
    return int(np.argmin(np.cumsum(log_likelihood_ratio[: power.argmax() + 1])))
