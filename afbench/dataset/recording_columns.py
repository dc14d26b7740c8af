"""Judge a truth table's doubtful columns by comparing their values with the lengths of the audio files.

A table in the form of SD-RR or pfann needs no other column, and its other columns often describe the track or the
recording session. Such a table is refused only if a column that is not read seems to place the music in the query.
"""

import numpy as np

from afbench.common.errors import note
from afbench.dataset.recording_times import ROUNDING, SAME_TIME, Numbers, Rows
from afbench.tables.reader import header_key
from afbench.tables.truth_table import WHAT_IS_READ, TruthTable, lenient_numbers, words_in

_UNITS_PER_SECOND = (1000, 8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000, 96000)  # milliseconds, or samples
_WORDS_OF_MILLISECONDS = {"ms", "msec", "millis", "milliseconds"}
_WORDS_OF_SAMPLES = {"sample", "samples", "frame", "frames"}
_WORDS_OF_CHANGE = {"tempo", "speed", "stretch", "pitch", "semitones", "cents"}
_WORDS_OF_FACTOR = {"tempo", "speed", "stretch", "factor", "ratio", "rate", "scale"}
_WORDS_OF_SESSION = {"recording", "playback", "file", "timestamp", "stamp", "delay", "lag"}
_WORDS_OF_REFERENCE = {"reference", "ref", "r", "answer", "song", "track"}
_SAME_SPEED = 0.002  # the most that the clocks of a player and a recorder plausibly differ by
_LARGEST_DRIFT = 0.02  # beyond this, a factor is refused and not merely mentioned


def settle_columns(truth: TruthTable, query_seconds: Numbers, reference_seconds: Numbers) -> TruthTable:
    """Return the table without the columns that cannot mean what their names say, and check the unread ones."""
    if truth.is_self_sufficient:
        truth = _without_misnamed_columns(truth, query_seconds, reference_seconds)
    for name in truth.unread_places:
        could_move = _could_move_annotation(truth, name, query_seconds)
        if not truth.is_self_sufficient or _places_music_in_query(truth, name, query_seconds):
            problem = "in a column that is not read, and could move the annotation."
            truth.rows.refuse(could_move, f"{problem} Remove it, or give {WHAT_IS_READ}.", name)
        elif could_move.any():
            note(
                f"{truth.rows.place(could_move)}: {name} is taken to describe how the query was recorded, and is not "
                f"read. If it should move the annotation, give {WHAT_IS_READ}."
            )
    return truth


def _without_misnamed_columns(truth: TruthTable, query_seconds: Numbers, reference_seconds: Numbers) -> TruthTable:
    def leave_out(reason: str, *meanings: str) -> TruthTable:
        note(f"{truth.rows.name}: not using {' and '.join(truth.headings[meaning] for meaning in meanings)}, {reason}.")
        return truth.without(*meanings)

    def numbers(meaning: str) -> Numbers:
        if meaning not in truth:
            return np.full(len(truth.rows), np.nan)
        return lenient_numbers(truth.rows, truth.headings[meaning])

    for meaning in ("tempo", "speed", "pitch", "duration"):
        cells = truth.rows.text(truth.headings.get(meaning, "")).categories
        if np.isinf(numbers(meaning)).any() and not any(character.isdigit() for character in "".join(cells)):
            truth = leave_out("which holds words", meaning)
    for meaning in ("duration", "query_duration"):
        lengths = numbers(meaning)
        is_unambiguous = header_key(truth.headings.get(meaning, "")) == "querydurationseconds"
        if is_unambiguous or not (lengths > query_seconds + ROUNDING).any():
            continue
        if _agree(lengths, reference_seconds, ROUNDING):
            truth = leave_out("which is the length of the reference", meaning)
        elif any(_agree(lengths / units, query_seconds, SAME_TIME) for units in _UNITS_PER_SECOND):
            truth = leave_out("which is the length of the recording in milliseconds or samples", meaning)
    begin, end = numbers("query_begin"), numbers("query_end")
    is_outside = np.isfinite([begin, end]).all() and (end > query_seconds + ROUNDING).any()
    if is_outside and _agree(end - begin, query_seconds, SAME_TIME):
        truth = leave_out("which say where the whole query was cut from a longer recording", "query_begin", "query_end")
    return truth


def _agree(values: Numbers, expected: Numbers, tolerance: float) -> bool:
    """Check that every value which is not blank is within `tolerance` of the expected one."""
    return not (np.abs(values - expected) > tolerance).any()


def _in_seconds(truth: TruthTable, name: str) -> Numbers:
    is_in_milliseconds = not _WORDS_OF_MILLISECONDS.isdisjoint(words_in(name))
    return lenient_numbers(truth.rows, name) / (1000 if is_in_milliseconds else 1)


def _could_move_annotation(truth: TruthTable, name: str, query_seconds: Numbers) -> Rows:
    """Find the rows in which an unread column is not blank, neutral, or a repetition of what is already known."""
    words, values = set(words_in(name)), _in_seconds(truth, name)
    if not truth.is_self_sufficient:
        return truth.rows.columns[name].where(bool)
    if words & _WORDS_OF_FACTOR:
        is_neutral = (values == 0) | (np.abs(values - 1) <= _SAME_SPEED) | (np.abs(values / 100 - 1) <= _SAME_SPEED)
    elif words & _WORDS_OF_CHANGE:
        is_neutral = values == 0
    else:
        begin = truth.numbers("reference_begin")
        known = (query_seconds, begin, begin + query_seconds)
        rates = _UNITS_PER_SECOND if words & _WORDS_OF_SAMPLES else (1,)
        repeats = (any(_agree(values / rate, seconds, SAME_TIME) for rate in rates) for seconds in known)
        is_neutral = (values == 0) | any(repeats)
    return ~is_neutral & ~np.isnan(values)


def _places_music_in_query(truth: TruthTable, name: str, query_seconds: Numbers) -> bool:
    """Check whether an unread column seems to hold a change of tempo or pitch, or times inside the query."""
    words, values = set(words_in(name)), _in_seconds(truth, name)
    if np.isinf(values).any():  # dates, or other text
        return False
    if words & _WORDS_OF_CHANGE:
        return True
    if words & _WORDS_OF_FACTOR:  # A sample rate, or the drift of a clock, is no change of speed.
        factors = np.where(values > 10, values / 100, values)
        return bool(((factors >= 0.1) & (factors <= 10) & (np.abs(factors - 1) > _LARGEST_DRIFT)).any())
    if words & _WORDS_OF_REFERENCE:
        return not words.isdisjoint({"end", "stop"})
    if words & _WORDS_OF_SESSION:
        return False
    longest = query_seconds * (max(_UNITS_PER_SECOND) if words & _WORDS_OF_SAMPLES else 1)
    return bool(((values != 0) & (np.abs(values) < longest)).any())
