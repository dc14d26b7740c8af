"""When a sweep first reaches the microphone. Far from the loudspeaker, its strongest arrival is an echo."""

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

# In seconds, from a sweep's strongest arrival.
QUIET = 0.45  # before it, in which the query that came earlier plays no part
_EARLIEST = 0.25  # before it, in which the direct sound is sought
_LATEST = 0.4  # after it, in which echoes are counted

_CLEAR_ARRIVAL = 18  # times the noise's power; noise alone gets there once in 7e7 samples
_FAINTEST_ARRIVAL = 0.02  # of the strongest one's power. Anything fainter could be a side of its peak.
_DENSE_ARRIVALS = 4  # times the noise's power, for many arrivals in a row
_AROUND = 0.016  # seconds over which the level near an arrival is taken
_BLUR = 0.2  # of the highest such level. A codec smears sound backwards in time, and that is no arrival.
_MEDIAN_OF_NOISE = np.log(2)  # of its power, as a share of the mean
_PEAK_WIDTH = 0.003  # seconds in which to climb from where an arrival stands out towards its top
_MOST_OF_THE_SOUND = 0.7
_NEIGHBOURS = 3  # on each side
_SAME_ROOM = 0.35  # the correlation of two responses; of two places in a room it is less


@dataclass(frozen=True)
class _Response:
    """The channel's impulse response, as one sweep shows it."""

    begin: float  # in seconds of the take
    samples: np.ndarray  # complex
    first: int  # the sample of the first arrival
    delay: float


def sweep_response(audio: Audio) -> np.ndarray:
    """For each sample, the complex amplitude of a sweep that begins there. The louder a band, the less it counts."""
    size = fft.next_fast_len(len(audio) + round(marks.SWEEP * RATE), real=True)
    spectrum = fft.rfft(audio, size)
    level = np.abs(uniform_filter1d(np.square(np.abs(spectrum), dtype=float), size * 200 // RATE))  # over 200 Hz
    usual = np.median(level[size * marks.LOWEST // RATE : size * marks.HIGHEST // RATE])
    weights = ((level + 0.1 * usual + 1e-20) ** -0.5).astype(np.float32)
    return fft.ifft(spectrum * fft.rfft(marks.sweep(RATE), size).conj() * weights, size)[: len(audio)]


def arrivals(take: Spooled, rough_times: Sequence[float]) -> Iterator[tuple[float, float]]:
    """For each sweep, the time of its first arrival, and the seconds from then until most of it has arrived.

    A voice can pass for an early arrival, and noise can hide a faint one. But the neighbouring sweeps have the same
    echoes, unless the microphone has moved. So each is laid over this one, and has a vote on where it begins.
    """

    @lru_cache(2 * _NEIGHBOURS + 1)
    def response(at: int) -> _Response:
        return _response(take, rough_times[at])

    for at in range(len(rough_times)):
        others = [response(near) for near in range(max(at - _NEIGHBOURS, 0), len(rough_times))[: 2 * _NEIGHBOURS + 1]]
        own = response(at)
        votes = [other.first + lag for other in others if (lag := _lag(own, other)) is not None]
        yield own.begin + statistics.median_high(votes or [own.first]) / RATE, own.delay


def _lag(own: _Response, other: _Response) -> int | None:
    """By how many samples the echoes come later in `own`, if they are the same echoes."""
    own_rise, other_rise = (one.first - round(_PEAK_WIDTH * RATE) for one in (own, other))
    echoes = other.samples[other_rise:]
    fit = np.abs(fftconvolve(own.samples, echoes[::-1].conj()))
    is_alike = fit.max() > _SAME_ROOM * np.linalg.norm(own.samples[own_rise:]) * np.linalg.norm(echoes)
    return int(fit.argmax()) - (len(echoes) - 1) - other_rise if is_alike else None


def _response(take: Spooled, rough_time: float) -> _Response:
    begin = round((rough_time - QUIET) * RATE) / RATE
    samples = sweep_response(take.read(begin, QUIET + _LATEST + marks.SWEEP))[: round((QUIET + _LATEST) * RATE)]
    power = np.square(np.abs(samples), dtype=float)
    noise = np.median(power[: round((QUIET - 0.1) * RATE)]) / _MEDIAN_OF_NOISE + 1e-30
    earliest = round((QUIET - _EARLIEST) * RATE)
    rise = power[earliest : round((QUIET + 0.02) * RATE)]
    first = earliest + min(_first_clear(rise, noise), _first_of_many(rise, noise))
    for _ in range(2):  # the first climb may end on a side of the peak
        first += int(power[first:][: round(_PEAK_WIDTH * RATE)].argmax())
    arrived = np.cumsum(power[first:] - noise)
    return _Response(begin, samples, first, int(np.argmax(arrived >= _MOST_OF_THE_SOUND * arrived.max())) / RATE)


def _first_clear(power: np.ndarray, noise: float) -> int:
    """The first sample that stands out from the noise and from those around it, or else the strongest."""
    around = median_filter(power, round(_AROUND * RATE)) / _MEDIAN_OF_NOISE
    is_clear = (power > _CLEAR_ARRIVAL * np.maximum(noise, around)) & (power > _FAINTEST_ARRIVAL * power.max())
    return int(is_clear.argmax() if is_clear.any() else power.argmax())


def _first_of_many(power: np.ndarray, noise: float) -> int:
    """Where arrivals begin that are too dense to stand out: the likeliest place for the power to have risen."""
    floor = max(noise, _BLUR * uniform_filter1d(power, round(_AROUND * RATE)).max())
    evidence = power / floor * (1 - 1 / _DENSE_ARRIVALS) - np.log(_DENSE_ARRIVALS)  # each sample's log-likelihood ratio
    return int(np.argmin(np.cumsum(evidence[: power.argmax() + 1])))
