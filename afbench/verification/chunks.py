"""Is this annotated chunk where the annotation says?

The thresholds lie between what chunks of real music score in their place, down to 0 dB SNR, and what unrelated
music scores by chance.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from afbench.common.samples import Audio
from afbench.distortions import COLUMNS
from afbench.verification.correlation import RATE, Correlation, Spectrogram, correlate_waveforms, spectral_change

_SEARCH = 10  # seconds on each side of the annotation
_UNSTRETCHED, _STRETCHED = 0.001, 0.025  # the promised accuracy, in seconds
_REFLECTIONS = 0.12  # seconds from the direct sound in which a reflection, or the reverberation, may outweigh it
_FRAME = 0.008  # of the spectrogram, which cannot judge more finely
_CLEAR_WAVEFORM = 20  # chance gives up to 10
_FAINT, _CLEAR = 0.22, 0.4  # a spectrogram's likeness times the root of its seconds; chance gives up to 0.2
_AS_GOOD = 0.8  # music repeats, so another place may fit about as well as the true one
_STEADY = 0.1
_ROUNDED_TEMPO = (0, -0.002, 0.002, -0.004, 0.004)


class Finding(NamedTuple):
    kind: Literal["found", "fault", "unjudged"]
    why: str = ""


class _ExpectedStart(NamedTuple):
    """Where in the query an excerpt should begin."""

    time: float
    tolerance: float

    def holds(self, fit: Correlation) -> bool:
        """The fit has a top here, and none elsewhere is clearly higher."""
        here, time = fit.best(self.time, self.tolerance + 0.1)
        return abs(time - self.time) <= self.tolerance and here >= _AS_GOOD * fit.best()[0]

    def missed(self, fit: Correlation, what: str = "it") -> Finding:
        late = fit.best()[1] - self.time
        return Finding(
            "fault", f"{what} fits best {abs(late):.3f} s {'later' if late > 0 else 'earlier'} than annotated"
        )


def inner_range(row: Any, exact: bool) -> tuple[float, float]:
    """The part of the reference that is surely in the query."""
    margin = 0 if exact else 1
    return row.reference_begin + margin, row.reference_end - margin


def check_chunk(row: Any, excerpt: Audio, query: Audio, exact: bool) -> Finding:
    """`row` is an annotation, `excerpt` its `inner_range`, and `query` the whole query; both mono at `RATE`."""
    if len(excerpt) < RATE // 2:
        return Finding("unjudged", "it is too short")
    if not np.abs(excerpt).max() > 1e-5:
        return Finding("fault", "the reference is silent there")
    speed, pitch = row.tempo / 100, 2 ** (np.nan_to_num(row.pitch) / 1200)
    begin = int(max(row.query_begin - _SEARCH, 0))
    nearby = query[begin * RATE : int((row.query_end + _SEARCH) * RATE)]
    if not np.abs(query[int(row.query_begin * RATE) : int(row.query_end * RATE)]).max(initial=0) > 1e-5:
        return Finding("fault", "the query is silent there")
    if spectral_change(excerpt) < _STEADY:
        return Finding("unjudged", "the sound is too steady to place")
    rounding = 0.5 + 0.5 / speed
    place = (
        _ExpectedStart(row.query_begin, _STRETCHED + _FRAME)
        if exact
        else _ExpectedStart(row.query_begin + rounding, rounding + 0.5)
    )
    reflections = _REFLECTIONS if getattr(row, "room_direct_db", np.nan) < 0 else 0
    place = place._replace(tolerance=place.tolerance + reflections)
    spectrogram = Spectrogram(nearby, begin)
    verdict = None
    if speed == pitch == 1 and (fit := correlate_waveforms(excerpt, nearby, begin)).best()[0] > _CLEAR_WAVEFORM:
        fine = place._replace(tolerance=_UNSTRETCHED + reflections) if exact else place
        verdict = Finding("found") if fine.holds(fit) else fine.missed(fit)
    verdict = verdict or _by_spectrogram(row, excerpt, spectrogram, place, speed, pitch, exact)
    return (
        _both_halves(row, excerpt, spectrogram, place, speed, pitch) if exact and verdict.kind == "found" else verdict
    )


def _by_spectrogram(
    row: Any, excerpt: Audio, spectrogram: Spectrogram, place: _ExpectedStart, speed: float, pitch: float, exact: bool
) -> Finding:
    fits = (spectrogram.fit(excerpt, speed + error, pitch) for error in _ROUNDED_TEMPO[: 1 if exact else None])
    fit = max(fits, key=lambda fit: fit.best()[0])
    seconds = len(excerpt) / RATE / speed
    strength = fit.best()[0] * seconds**0.5
    top_is_here = abs(fit.best()[1] - place.time) <= place.tolerance
    if place.holds(fit) and (strength >= _FAINT or (exact and top_is_here)):
        return Finding("found")
    if strength >= _CLEAR:
        return place.missed(fit)
    if seconds < 3 or _may_be_hidden(row):
        return Finding("unjudged", "it is too short or too distorted to find")
    return Finding("fault", f"it is not in the query within {_SEARCH} s of there")


def _both_halves(
    row: Any, excerpt: Audio, spectrogram: Spectrogram, place: _ExpectedStart, speed: float, pitch: float
) -> Finding:
    """A wrong tempo, or a chunk that stops early, can fit as a whole but not in each half."""
    half = len(excerpt) // 2
    seconds = half / RATE / speed
    strengths = {}
    for name, part, time in (("first", excerpt[:half], place.time), ("second", excerpt[half:], place.time + seconds)):
        if seconds < 2 or spectral_change(part) < _STEADY:
            return Finding("found")
        own, fit = place._replace(time=time), spectrogram.fit(part, speed, pitch)
        close = np.abs(fit.times - time) < 0.3
        fit = Correlation(fit.times[close], fit.likeness[close])
        strengths[name] = fit.best()[0] * seconds**0.5
        if strengths[name] > 2 * _CLEAR and not own.holds(fit):
            return own.missed(fit, f"its {name} half")
    weaker = min(strengths, key=strengths.__getitem__)
    if (
        np.isnan(row.noise_snr)
        and not _may_be_hidden(row)
        and strengths[weaker] < 0.05 * max(strengths.values())
        and seconds > 5
    ):
        return Finding("fault", f"its {weaker} half is not in the query")
    return Finding("found")


def _may_be_hidden(row: Any) -> bool:
    """Whether it has a distortion that can be strong enough to hide it."""
    return any(
        column.may_hide(getattr(row, column.name))
        for column in COLUMNS
        if column.may_hide and hasattr(row, column.name)
    )
