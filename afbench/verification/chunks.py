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
_UNSTRETCHED, _STRETCHED, _RERECORDED = 0.001, 0.025, 0.025  # the promised accuracy, in seconds
_REFLECTIONS = 0.12  # seconds from the direct sound in which a reflection, or the reverberation, may outweigh it
_STANDS_OUT_DB = -9
_DIRECT_SHARE = 0.4  # of the best fit; there real music gives 0.6 or more, and 20 ms too early under 0.3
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
    delay: float = 0  # by how much more a room's echoes may make it seem late

    def holds(self, fit: Correlation) -> bool:
        """The fit has a top here, and none elsewhere is clearly higher."""
        here, time = fit.best(self.time + self.delay / 2, self.tolerance + self.delay / 2 + 0.1)
        return self.allows(time) and here >= _AS_GOOD * fit.best()[0]

    def leads_the_best(self, fit: Correlation, by_at_most: float) -> bool:
        """The fit is high here, and its top follows soon, as when a room's tail outweighs the direct sound."""
        top, time = fit.best()
        return 0 < time - self.time <= by_at_most and fit.best(self.time, self.tolerance)[0] >= _DIRECT_SHARE * top

    def allows(self, time: float) -> bool:
        return -self.tolerance <= time - self.time <= self.tolerance + self.delay

    def missed(self, fit: Correlation, what: str = "it") -> Finding:
        late = fit.best()[1] - self.time
        return Finding(
            "fault", f"{what} fits best {abs(late):.3f} s {'later' if late > 0 else 'earlier'} than annotated"
        )


def inner_range(row: Any, exact: bool) -> tuple[float, float]:
    """The part of the reference that is surely in the query."""
    margin = 0 if exact else 1
    return row.reference_begin + margin, row.reference_end - margin


def check_chunk(row: Any, excerpt: Audio, query: Audio, exact: bool, channel_delay: float | None = None) -> Finding:
    """`row` is an annotation, `excerpt` its `inner_range`, and `query` the whole query; both mono at `RATE`.

    A query that was re-recorded has a `channel_delay`: the seconds over which its room spreads a sound, perhaps 0.
    """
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
    is_rerecorded = channel_delay is not None
    direct_db = getattr(row, "room_direct_db", np.nan)
    reflections = _REFLECTIONS if direct_db < 0 else 0
    place = place._replace(tolerance=place.tolerance + reflections, delay=channel_delay or 0)
    may_be_hidden = is_rerecorded or _may_be_hidden(row)
    spectrogram = Spectrogram(nearby, begin)
    verdict = None
    if speed == pitch == 1 and (fit := correlate_waveforms(excerpt, nearby, begin)).best()[0] > _CLEAR_WAVEFORM:
        # A synthetic room's tail has no sharp reflection, so its direct sound stands out here for longer.
        stands_out = str(getattr(row, "room", "")).startswith("synthetic-") and direct_db >= _STANDS_OUT_DB
        tolerance = (_RERECORDED if is_rerecorded else _UNSTRETCHED) + (0 if stands_out else reflections)
        fine = place._replace(tolerance=tolerance) if exact else place
        is_there = fine.holds(fit) or (stands_out and fine.leads_the_best(fit, reflections))
        verdict = Finding("found") if is_there else fine.missed(fit)
    verdict = verdict or _by_spectrogram(excerpt, spectrogram, place, speed, pitch, exact, may_be_hidden)
    if exact and verdict.kind == "found":
        return _both_halves(excerpt, spectrogram, place, speed, pitch, may_be_hidden or not np.isnan(row.noise_snr))
    return verdict


def _by_spectrogram(
    excerpt: Audio,
    spectrogram: Spectrogram,
    place: _ExpectedStart,
    speed: float,
    pitch: float,
    exact: bool,
    may_be_hidden: bool,
) -> Finding:
    fits = (spectrogram.fit(excerpt, speed + error, pitch) for error in _ROUNDED_TEMPO[: 1 if exact else None])
    fit = max(fits, key=lambda fit: fit.best()[0])
    seconds = len(excerpt) / RATE / speed
    strength = fit.best()[0] * seconds**0.5
    top_is_here = place.allows(fit.best()[1])
    if place.holds(fit) and (strength >= _FAINT or (exact and top_is_here)):
        return Finding("found")
    if strength >= _CLEAR:
        return place.missed(fit)
    if seconds < 3 or may_be_hidden:
        return Finding("unjudged", "it is too short or too distorted to find")
    return Finding("fault", f"it is not in the query within {_SEARCH} s of there")


def _both_halves(
    excerpt: Audio, spectrogram: Spectrogram, place: _ExpectedStart, speed: float, pitch: float, may_be_hidden: bool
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
    if not may_be_hidden and strengths[weaker] < 0.05 * max(strengths.values()) and seconds > 5:
        return Finding("fault", f"its {weaker} half is not in the query")
    return Finding("found")


def _may_be_hidden(row: Any) -> bool:
    """Whether it has a distortion that can be strong enough to hide it."""
    return any(
        column.may_hide(getattr(row, column.name))
        for column in COLUMNS
        if column.may_hide and hasattr(row, column.name)
    )
