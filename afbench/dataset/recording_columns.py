"""Check the ambiguous columns of a truth table, by comparing their values with the durations of the audio files.

A truth table is a user's ground truth for real recordings, which `recordings.py` converts into annotations. Two kinds
of column need checking:

- A *misnamed* column has a heading that afbench recognises, but holds something else. For example, `duration` might be
  the length of the whole track instead of the excerpt.
- An *unread* column has a heading that afbench does not recognise, but that suggests a time, a tempo or a pitch.
  Ignoring such a column might make the annotations wrong.

Two formats of table are called *self-sufficient*: that of SD-RR (a dataset of phone recordings) and that of pfann (a
neural matcher). Their usual columns fully define each annotation, and extra columns often just describe the track or
the recording session. Such a table is rejected only if an unread column appears to say where, or at what tempo or
pitch, the music occurs in the query. A table in any other format is rejected if an unread column contains any value.

afbench identifies each column by a standard name, such as `query_begin`, even if the user's table has another heading.
Variables called `meaning` hold a standard name.
"""

import numpy as np

from afbench.common.errors import note
from afbench.dataset.recording_times import ROUNDING, SAME_TIME, Numbers, Rows
from afbench.tables.reader import header_key
from afbench.tables.truth_table import READABLE_COLUMNS, TruthTable, lenient_numbers, words_in

# A time that is not in seconds may be in milliseconds, or in samples at one of these common sample rates.
_UNITS_PER_SECOND = (1000, 8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
# The words in a column's heading suggest what the column contains.
_WORDS_OF_MILLISECONDS = {"ms", "msec", "millis", "milliseconds"}
_WORDS_OF_SAMPLES = {"sample", "samples", "frame", "frames"}
_WORDS_OF_CHANGE = {"tempo", "speed", "stretch", "pitch", "semitones", "cents"}
_WORDS_OF_FACTOR = {"tempo", "speed", "stretch", "factor", "ratio", "rate", "scale"}
_WORDS_OF_SESSION = {"recording", "playback", "file", "timestamp", "stamp", "delay", "lag"}
_WORDS_OF_REFERENCE = {"reference", "ref", "r", "answer", "song", "track"}
_SAME_SPEED = 0.002  # The clocks of a player and a recorder can plausibly differ by up to this fraction.
# If an unread column holds a speed factor that differs from 1 by more than this, the factor is too large to be clock
# drift. The column then causes an error instead of a warning.
_LARGEST_DRIFT = 0.02


def check_ambiguous_columns(truth: TruthTable, query_seconds: Numbers, reference_seconds: Numbers) -> TruthTable:
    """Return the table without its misnamed columns, and raise an error if an unread column cannot be ignored.

    `query_seconds` and `reference_seconds` hold the durations of each row's query file and reference file.
    """
    if truth.is_self_sufficient:
        truth = _without_misnamed_columns(truth, query_seconds, reference_seconds)
    for name in truth.unread_position_columns:
        could_move = _could_move_annotation(truth, name, query_seconds)
        if not truth.is_self_sufficient or _describes_music_in_query(truth, name, query_seconds):
            problem = "in a column that is not read, although it could change the annotation."
            truth.rows.refuse(
                could_move,
                f"{problem} Remove that column, or use the columns that afbench reads: {READABLE_COLUMNS}.",
                name,
            )
        elif could_move.any():
            note(
                f"{truth.rows.place(could_move)}: {name} is taken to describe how the query was recorded, and is not "
                f"read. If it should change the annotation, use the columns that afbench reads: {READABLE_COLUMNS}."
            )
    return truth


def _without_misnamed_columns(truth: TruthTable, query_seconds: Numbers, reference_seconds: Numbers) -> TruthTable:
    """Drop, with a warning, each recognised column whose values show that it means something else."""

    def leave_out(reason: str, *meanings: str) -> TruthTable:
        """Warn that the columns with these standard names are ignored, and return the table without them."""
        headings = " and ".join(truth.headings[meaning] for meaning in meanings)
        note(f"{truth.rows.name}: not using {headings}, {reason}.")
        return truth.without(*meanings)

    def numbers(meaning: str) -> Numbers:
        """Return a column as numbers, with NaN for blank or absent cells and infinity for other text."""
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
    """Return whether every value that is not NaN is within `tolerance` of the expected value."""
    return not (np.abs(values - expected) > tolerance).any()


def _in_seconds(truth: TruthTable, name: str) -> Numbers:
    """Return the column `name` as numbers, converted to seconds if its heading mentions milliseconds."""
    is_in_milliseconds = not _WORDS_OF_MILLISECONDS.isdisjoint(words_in(name))
    return lenient_numbers(truth.rows, name) / (1000 if is_in_milliseconds else 1)


def _could_move_annotation(truth: TruthTable, name: str, query_seconds: Numbers) -> Rows:
    """Return a mask of the rows in which the unread column `name` might change the annotation.

    In a self-sufficient table, a cell is harmless if it is blank or means "no change", such as a speed of 1. The whole
    column is harmless if it only repeats a known time, such as the query's duration. In any other table, only a blank
    cell is harmless.
    """
    words = set(words_in(name))
    values = _in_seconds(truth, name)
    if not truth.is_self_sufficient:
        return truth.rows.columns[name].where(bool)
    if words & _WORDS_OF_FACTOR:
        is_neutral = (values == 0) | (np.abs(values - 1) <= _SAME_SPEED) | (np.abs(values / 100 - 1) <= _SAME_SPEED)
    elif words & _WORDS_OF_CHANGE:
        is_neutral = values == 0
    else:
        begin = truth.numbers("reference_begin")
        known_times = (query_seconds, begin, begin + query_seconds)
        rates = _UNITS_PER_SECOND if words & _WORDS_OF_SAMPLES else (1,)
        repeats_known_time = any(_agree(values / rate, seconds, SAME_TIME) for seconds in known_times for rate in rates)
        is_neutral = (values == 0) | repeats_known_time
    return ~is_neutral & ~np.isnan(values)


def _describes_music_in_query(truth: TruthTable, name: str, query_seconds: Numbers) -> bool:
    """Return whether an unread column appears to hold a change of tempo or pitch, or times within the query."""
    words = set(words_in(name))
    values = _in_seconds(truth, name)
    if np.isinf(values).any():  # The column holds dates or other text.
        return False
    if words & _WORDS_OF_CHANGE:
        return True
    if words & _WORDS_OF_FACTOR:  # A sample rate or a small clock drift does not count as a change of speed.
        factors = np.where(values > 10, values / 100, values)
        return bool(((factors >= 0.1) & (factors <= 10) & (np.abs(factors - 1) > _LARGEST_DRIFT)).any())
    if words & _WORDS_OF_REFERENCE:
        return not words.isdisjoint({"end", "stop"})
    if words & _WORDS_OF_SESSION:
        return False
    longest = query_seconds * (max(_UNITS_PER_SECOND) if words & _WORDS_OF_SAMPLES else 1)
    return bool(((values != 0) & (np.abs(values) < longest)).any())
