"""Check that a chunk occurs in its query at the time that its annotation states.

A chunk is an excerpt of a reference that was distorted and placed in a query. The check reads the same excerpt from the
reference and cross-correlates it with the query. Waveforms are compared if the tempo and the pitch are unchanged and
the waveforms correlate clearly. Otherwise, spectrograms are compared.

The minimum correlations in this module were chosen by measuring real music. Correctly placed chunks exceed them, even
with noise at 0 dB SNR, and unrelated music stays below them.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from afbench.common.samples import Audio
from afbench.distortions import COLUMNS
from afbench.tables.columns import QUERY_COLUMNS
from afbench.verification.correlation import RATE, Correlation, Spectrogram, correlate_waveforms, spectral_change

# The query is searched this many seconds before and after the annotated range, or less far if the excerpt is repeated.
_SEARCH_SECONDS, _SHORTEST_SEARCH_SECONDS = 10, 0.25
# afbench guarantees that annotated times are accurate to this many seconds. The tolerance is larger if the chunk's
# tempo or pitch was changed, or if the query was played and recorded again.
_UNSTRETCHED_TOLERANCE = 0.001
_STRETCHED_TOLERANCE = 0.025
_RERECORDED_TOLERANCE = 0.025
# A room's reflections may correlate with the excerpt more strongly than the direct sound does. The highest correlation
# can then be up to this many seconds late.
_REFLECTION_SECONDS = 0.12
# In a synthetic room, the direct sound can be located if the direct-to-reverberant ratio is at least this many dB.
_MIN_DIRECT_DB = -9
# The correlation at the direct sound must reach this fraction of the highest correlation. With real music, the fraction
# is at least 0.6 when the direct sound arrives, and below 0.3 at a position 20 ms too early.
_MIN_DIRECT_FRACTION = 0.4
# The time between spectrogram frames, in seconds, which limits the precision of a comparison of spectrograms.
_FRAME_SECONDS = 0.008
# A waveform correlation is conclusive if its peak is more than this many times its median. With unrelated music, the
# peak is at most 10 times the median.
_MIN_WAVEFORM_PEAK = 20
# The strength of a spectrogram correlation is its peak multiplied by the square root of the excerpt's length in
# seconds. Unrelated music has a strength of up to 0.2. A strength of `_FAINT_STRENGTH` is enough to confirm the
# annotated position. A strength of `_CLEAR_STRENGTH` is needed to report that the chunk is somewhere else.
_FAINT_STRENGTH = 0.22
_CLEAR_STRENGTH = 0.4
# Music repeats, so another position may correlate as well as the true one. The annotated position is accepted if the
# correlation there reaches this fraction of the highest correlation.
_MIN_FRACTION_OF_BEST = 0.8
# Audio whose `spectral_change` is below this value is too steady to be located in time.
_MIN_SPECTRAL_CHANGE = 0.1
# Annotations are either exact or rounded. A rounded annotation gives the tempo only to the nearest percent, so each of
# these corrections is added to the speed in turn, and the best correlation is used.
_SPEED_CORRECTIONS = (0, -0.002, 0.002, -0.004, 0.004)


class Finding(NamedTuple):
    """A result of one check.

    Attributes:
        kind: "found" if the chunk is at its annotated position, "fault" if the dataset has an error, or "unjudged" if
            the check was inconclusive.
        message: The explanation of an error or of an inconclusive check.
    """

    kind: Literal["found", "fault", "unjudged"]
    message: str = ""


class _ExpectedStart(NamedTuple):
    """A time at which an excerpt should begin in the query, with the allowed error.

    Attributes:
        time: The expected time, in seconds.
        tolerance: The allowed error in either direction, in seconds.
        delay: The additional seconds by which a room's echoes may make the excerpt appear late.
    """

    time: float
    tolerance: float
    delay: float = 0

    def is_confirmed_by(self, fit: Correlation) -> bool:
        """Return whether the correlation peaks at the expected time, with no clearly higher peak elsewhere."""
        local_peak, time = fit.best(self.time + self.delay / 2, self.tolerance + self.delay / 2 + 0.1)
        return self.allows(time) and local_peak >= _MIN_FRACTION_OF_BEST * fit.best()[0]

    def precedes_peak(self, fit: Correlation, max_seconds: float) -> bool:
        """Return whether the correlation is high at the expected time and peaks at most `max_seconds` later.

        This happens when a room's reverberation is stronger than the direct sound.
        """
        peak, time = fit.best()
        return (
            0 < time - self.time <= max_seconds
            and fit.best(self.time, self.tolerance)[0] >= _MIN_DIRECT_FRACTION * peak
        )

    def allows(self, time: float) -> bool:
        """Return whether `time` is within the allowed error of the expected time."""
        return -self.tolerance <= time - self.time <= self.tolerance + self.delay

    def timing_error(self, fit: Correlation, subject: str = "the chunk") -> Finding:
        """Build the finding that says how far the correlation's peak is from the expected time."""
        offset = fit.best()[1] - self.time
        direction = "later" if offset > 0 else "earlier"
        return Finding("fault", f"{subject} was found {abs(offset):.3f} s {direction} than annotated")


def inner_range(row: Any, exact: bool) -> tuple[float, float]:
    """Return the part of the annotation's reference range, in seconds, that is certain to be in the query.

    `row` is the annotation. If `exact` is false, its start was rounded down and its end was rounded up to whole
    seconds, so one second is removed from each end.
    """
    margin = 0 if exact else 1
    return row.reference_begin + margin, row.reference_end - margin


def search_seconds(row: Any, rows: Iterable[Any]) -> float:
    """Return how many seconds to search on either side of the annotation `row`, which is one of a query's `rows`.

    If another annotation plays the same audio nearby, as in a loop, the search covers only half the way to it. The
    other copy could otherwise correlate better, and would be taken for the chunk.
    """
    distances = (
        abs(other.query_begin - row.query_begin - (other.reference_begin - row.reference_begin) * 100 / row.tempo)
        for other in rows
        if other is not row
        and other.reference_id == row.reference_id
        and min(other.reference_end, row.reference_end) - max(other.reference_begin, row.reference_begin) > 0.1
    )
    return min(max(min(distances, default=np.inf) / 2, _SHORTEST_SEARCH_SECONDS), _SEARCH_SECONDS)


def check_chunk(
    row: Any,
    excerpt: Audio,
    query: Audio,
    exact: bool,
    channel_delay: float | None = None,
    search: float = _SEARCH_SECONDS,
) -> Finding:
    """Check that the chunk which an annotation describes occurs in the query at the annotated time.

    Args:
        row: The annotation.
        excerpt: The reference's audio in the annotation's `inner_range`, as mono at `RATE`.
        query: The whole query, as mono at `RATE`.
        exact: Whether the annotation's times are exact, rather than rounded to whole seconds.
        channel_delay: For a query that was played and recorded again, the longest time in seconds (0 or more) by which
            room echoes can delay the correlation peak. It is None for other queries. "Channel" means the path from
            loudspeaker to microphone.
        search: The number of seconds to search before and after the annotated range.
    """
    if len(excerpt) < RATE // 2:
        return Finding("unjudged", "the chunk is too short to locate")
    if not np.abs(excerpt).max() > 1e-5:
        return Finding("fault", "the reference is silent in the annotated range")
    speed = row.tempo / 100
    pitch = 2 ** (np.nan_to_num(row.pitch) / 1200)
    begin = max(row.query_begin - search, 0)
    begin = int(begin) if search == _SEARCH_SECONDS else round(begin * RATE) / RATE
    nearby = query[round(begin * RATE) : int((row.query_end + search) * RATE)]
    if not np.abs(query[int(row.query_begin * RATE) : int(row.query_end * RATE)]).max(initial=0) > 1e-5:
        return Finding("fault", "the query is silent in the annotated range")
    if spectral_change(excerpt) < _MIN_SPECTRAL_CHANGE:
        return Finding("unjudged", "the sound is too steady to locate in time")
    half_range = 0.5 + 0.5 / speed
    if exact:
        expected = _ExpectedStart(row.query_begin, _STRETCHED_TOLERANCE + _FRAME_SECONDS)
    else:
        # The start times in the query and in the reference were both rounded down, and `inner_range` skips one second
        # of the reference. The excerpt therefore begins up to `1 + 1 / speed` seconds after `query_begin`. The expected
        # time is the middle of that range.
        expected = _ExpectedStart(row.query_begin + half_range, half_range + 0.5)
    is_rerecorded = channel_delay is not None
    direct_db = getattr(row, "room_direct_db", np.nan)
    reflections = _REFLECTION_SECONDS if direct_db < 0 else 0
    expected = expected._replace(tolerance=expected.tolerance + reflections, delay=channel_delay or 0)
    may_be_masked = is_rerecorded or _may_be_masked(row)
    spectrogram = Spectrogram(nearby, begin)
    finding = None
    fit = correlate_waveforms(excerpt, nearby, begin) if speed == pitch == 1 else None
    if fit is not None and fit.best()[0] > _MIN_WAVEFORM_PEAK:
        # The tail of a synthetic room has no distinct reflections. The direct sound can therefore be located at a lower
        # direct-to-reverberant ratio in a synthetic room than in a recorded one.
        has_clear_direct_sound = str(getattr(row, "room", "")).startswith("synthetic-") and direct_db >= _MIN_DIRECT_DB
        tolerance = _RERECORDED_TOLERANCE if is_rerecorded else _UNSTRETCHED_TOLERANCE
        effects = (getattr(row, column, "") for column in ("custom_effect", "ladspa"))
        if any(isinstance(effect, str) and effect for effect in effects):  # An empty cell may be NaN.
            tolerance = _STRETCHED_TOLERANCE  # An effect such as a chorus has no single delay.
        tolerance += 0 if has_clear_direct_sound else reflections
        precise = expected._replace(tolerance=tolerance) if exact else expected
        is_confirmed = precise.is_confirmed_by(fit) or (
            has_clear_direct_sound and precise.precedes_peak(fit, reflections)
        )
        finding = Finding("found") if is_confirmed else precise.timing_error(fit)
    finding = finding or _check_by_spectrogram(
        excerpt, spectrogram, expected, speed, pitch, exact, may_be_masked, search
    )
    if exact and finding.kind == "found":
        return _check_halves(excerpt, spectrogram, expected, speed, pitch, may_be_masked or not np.isnan(row.noise_snr))
    return finding


def _check_by_spectrogram(
    excerpt: Audio,
    spectrogram: Spectrogram,
    expected: _ExpectedStart,
    speed: float,
    pitch: float,
    exact: bool,
    may_be_masked: bool,
    search: float,
) -> Finding:
    """Check a chunk's position by correlating spectrograms, which also works after a change of tempo or pitch.

    A chunk that is not found anywhere is normally an error. The check is inconclusive instead if the chunk is short, or
    if `may_be_masked` says that its distortions could hide it.
    """
    corrections = (0,) if exact else _SPEED_CORRECTIONS
    fits = (spectrogram.fit(excerpt, speed + correction, pitch) for correction in corrections)
    fit = max(fits, key=lambda fit: fit.best()[0])
    seconds = len(excerpt) / RATE / speed
    strength = fit.best()[0] * seconds**0.5
    is_peak_in_tolerance = expected.allows(fit.best()[1])
    if expected.is_confirmed_by(fit) and (strength >= _FAINT_STRENGTH or (exact and is_peak_in_tolerance)):
        return Finding("found")
    if strength >= _CLEAR_STRENGTH:
        return expected.timing_error(fit)
    if seconds < 3 or may_be_masked:
        return Finding("unjudged", "the chunk is too short or too distorted to locate")
    return Finding("fault", f"the chunk was not found within {search:.2g} s of its annotated position")


def _check_halves(
    excerpt: Audio, spectrogram: Spectrogram, expected: _ExpectedStart, speed: float, pitch: float, may_be_masked: bool
) -> Finding:
    """Check each half of a chunk separately, after the chunk as a whole has been found.

    A chunk that has the wrong tempo or stops early can correlate well as a whole, but not in both of its halves.
    """
    half = len(excerpt) // 2
    seconds = half / RATE / speed
    strengths = {}
    for name, part, time in (
        ("first", excerpt[:half], expected.time),
        ("second", excerpt[half:], expected.time + seconds),
    ):
        if seconds < 2 or spectral_change(part) < _MIN_SPECTRAL_CHANGE:
            return Finding("found")
        expected_half = expected._replace(time=time)
        fit = spectrogram.fit(part, speed, pitch)
        close = np.abs(fit.times - time) < 0.3
        fit = Correlation(fit.times[close], fit.similarity[close])
        strengths[name] = fit.best()[0] * seconds**0.5
        if strengths[name] > 2 * _CLEAR_STRENGTH and not expected_half.is_confirmed_by(fit):
            return expected_half.timing_error(fit, f"the {name} half of the chunk")
    weaker = min(strengths, key=strengths.__getitem__)
    if not may_be_masked and strengths[weaker] < 0.05 * max(strengths.values()) and seconds > 5:
        return Finding("fault", f"the {weaker} half of the chunk was not found in the query")
    return Finding("found")


def _may_be_masked(row: Any) -> bool:
    """Return whether an annotation lists a distortion that may be strong enough to make the chunk undetectable."""
    is_under_speech = getattr(row, "play", None) == "bed"
    return is_under_speech or any(
        column.may_fail_verify(getattr(row, column.name))
        for column in (*COLUMNS, *QUERY_COLUMNS)
        if column.may_fail_verify and hasattr(row, column.name)
    )
