"""Compute the exact query and reference times for each row of a truth table.

A truth table is a user's ground truth for real recordings. Each row says that a query (a recording) contains part of a
reference track, but it may leave out some of the times. A row defines a linear mapping between the two files:

    reference time = reference_begin + (query time - query_begin) * speed

The row's annotation is clipped so that both its query times and its reference times lie inside their files. Impossible
rows raise an error, and unlikely rows cause a warning.

The functions work on whole columns, as arrays with one element per row, in which NaN stands for a missing value.
afbench identifies each column by a standard name, such as `query_begin`, even if the user's table has another heading.
Variables called `meaning` hold a standard name.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afbench.common.errors import note, plural
from afbench.tables.truth_table import QUERY, REFERENCE, TruthTable

Numbers = NDArray[np.float64]
Rows = NDArray[np.bool_]

# A time range can be too long by up to this many seconds, if its begin was rounded down and its end was rounded up.
ROUNDING = 2.0
SAME_TIME = 0.05  # Times within this many seconds count as equal, to allow for codec padding and manual rounding.
# These are the limits of an acceptable speed factor.
_SLOWEST, _FASTEST = 0.25, 4
# If a row states no tempo, the lengths of its query range and its reference range may differ by up to this factor. A
# larger difference is assumed to be a mistake.
_MAX_IMPLIED_SPEED_FACTOR = 1.5
# A tempo change of at least this fraction causes a warning, because the value may really be in beats per minute.
_USUAL_TEMPO_CHANGE = 0.2
# A pitch shift of at least this many cents causes a warning, because the value may really be in hertz.
_USUAL_PITCH_CHANGE = 400
# An excerpt of fewer seconds than this causes a warning, because its times may really be in minutes.
_SHORTEST_EXCERPT = 0.5
_UNITS = "Times are seconds from the start of the file, not milliseconds or samples."
_END_NOT_AFTER_BEGIN = (
    "which is not after the begin time. Check that it is an end time, not a length, and that the two are not swapped."
)


def compute_row_times(
    truth: TruthTable, gaps: pd.DataFrame, query_seconds: Numbers, reference_seconds: Numbers
) -> pd.DataFrame:
    """Return the exact times, tempo and pitch of each row of a truth table.

    `query_seconds` and `reference_seconds` hold the durations of each row's query file and reference file. `gaps` holds
    the time ranges in the queries that the table marks as containing no music. If the table has no reference times, as
    in BAF (a dataset of TV broadcasts), the result has none either.
    """
    speed, pitch = _speed_and_pitch(truth)
    begin, end = stated_query_range(truth, query_seconds)
    reference_begin, reference_end = _stated_reference_range(truth, reference_seconds)
    has_reference_times = not np.isnan(reference_begin).all()
    if has_reference_times:
        # A reference range may be shorter than the query range simply because the track ends. That does not imply a
        # change of tempo, so treat the end of such a range as missing.
        ends_with_track = np.abs(reference_end - reference_seconds) <= SAME_TIME
        is_shorter_than_query = (end - begin) * np.nan_to_num(speed, nan=1) > reference_end - reference_begin
        reference_end[ends_with_track & is_shorter_than_query] = np.nan
        lengths_disagree = np.isnan(speed) & (np.abs(reference_end - reference_begin - (end - begin)) > ROUNDING)
        _refuse_outside(
            truth,
            lengths_disagree & (reference_end > reference_seconds + ROUNDING),
            "reference_end",
            "reference",
            reference_seconds,
        )
        speed, end = _fit_ranges(truth, speed, begin, end, reference_end - reference_begin, query_seconds)
    speed = np.nan_to_num(speed, nan=1)
    end = np.where(np.isnan(end), _open_ends(truth, gaps, begin, np.isnan(end), query_seconds), end)
    clipped_begin, clipped_end = np.maximum(begin, 0), np.minimum(end, query_seconds)
    exceeds_recording = (clipped_begin - begin > SAME_TIME) | (end - clipped_end > SAME_TIME)
    note_rows(
        truth, exceeds_recording, "the row extends beyond its recording, so it is cut to the length of the recording"
    )
    columns = {}
    if has_reference_times:
        # These are the query times at which the whole reference track would begin and end.
        track_begin = begin - reference_begin / speed
        track_end = begin + (reference_seconds - reference_begin) / speed
        problem = f"so the track would start playing only after this row's part of the recording has ended. {_UNITS}"
        truth.refuse(track_begin >= clipped_end, "reference_begin", problem)
        truth.refuse(
            track_end <= clipped_begin,
            "query_begin",
            "so the track would finish playing before the recording starts; correct the times.",
        )
        exceeds_track = (track_begin - clipped_begin > SAME_TIME) | (clipped_end - track_end > SAME_TIME)
        note_rows(
            truth,
            exceeds_track,
            "the recording runs past the start or end of its reference, so only the part within the reference is "
            "annotated",
        )
        clipped_begin, clipped_end = np.maximum(clipped_begin, track_begin), np.minimum(clipped_end, track_end)
        columns = {
            "reference_begin": (clipped_begin - track_begin) * speed,
            "reference_end": (clipped_end - track_begin) * speed,
        }
    truth.rows.refuse(
        clipped_end - clipped_begin < 0.001,
        "no part of this row's time range is inside both the recording and the reference; fix its times.",
    )
    _refuse_overlap_with_gaps(truth, gaps, clipped_begin, clipped_end)
    _warn_of_implausible_rows(truth, clipped_begin, clipped_end)
    columns |= {"query_begin": clipped_begin, "query_end": clipped_end, "tempo": 100 * speed}
    if not np.isnan(pitch).all():
        columns["pitch"] = pitch
    return pd.DataFrame(columns).round(6)


def stated_query_range(truth: TruthTable, seconds: Numbers) -> tuple[Numbers, Numbers]:
    """Return the start and end time that each row states for its query, after checking that they are valid.

    `seconds` holds the duration of each row's query. The end is NaN if the table does not determine it.
    """
    begin = np.nan_to_num(truth.numbers("query_begin"))
    end = truth.numbers("query_end")
    duration = truth.numbers("duration")
    query_duration = truth.numbers("query_duration")
    _refuse_outside(truth, (begin >= seconds) | (begin < -ROUNDING), "query_begin", "recording", seconds)
    for meaning, length in (("duration", duration), ("query_duration", query_duration)):
        truth.refuse(length <= 0, meaning, "but must be more than 0.")
    for meaning, stated_end in (("query_end", end), ("duration", begin + duration), ("query_duration", query_duration)):
        _refuse_outside(truth, (stated_end > seconds + ROUNDING) | (stated_end <= 0), meaning, "recording", seconds)
    truth.refuse(end <= begin, "query_end", _END_NOT_AFTER_BEGIN)
    if "query_begin" in truth and "query_end" in truth:
        has_one_bound = np.isnan(truth.numbers("query_begin")) != np.isnan(end)
        note_rows(
            truth,
            has_one_bound,
            "only one of the query's begin and end is given; a missing begin is 0, and a missing end is inferred",
        )
    is_inconsistent = np.abs(begin + duration - end) > SAME_TIME
    truth.refuse(
        is_inconsistent,
        "duration",
        "which is not the time from the query's begin to its end; remove either the duration or the end.",
    )
    end = np.where(np.isnan(end), begin + duration, end)
    # In the SD-RR format, `query_duration` is the duration of the whole file. A smaller value must mean something else:
    # either the time at which the music ends, or the duration of the music. Those two interpretations agree only if the
    # music begins at 0.
    ends_early = np.isnan(end) & np.isnan(truth.numbers("reference_end")) & (query_duration < seconds - SAME_TIME)
    problem = (
        "which is shorter than the recording, so it could be either the time at which the music ends or the music's "
        "length; give query_end instead."
    )
    truth.refuse(ends_early & (begin != 0), "query_duration", problem)
    return begin, np.where(ends_early, query_duration, end)


def _stated_reference_range(truth: TruthTable, seconds: Numbers) -> tuple[Numbers, Numbers]:
    """Return the start and end time that each row states for its reference, after checking them.

    `seconds` holds the duration of each row's reference.
    """
    begin, end = truth.numbers("reference_begin"), truth.numbers("reference_end")
    has_query_times_only = np.isnan([begin, end]).all() and ("query_end" in truth or "reference_begin" not in truth)
    if not has_query_times_only:
        hint = (
            "Enter the time in the reference at which the excerpt begins. If the recording contains none of your "
            "tracks, leave both this cell and the cell that names the reference blank."
        )
        truth.rows.refuse(
            np.isnan(begin), f"{truth.headings.get('reference_begin', 'reference_begin')} is empty. {hint}"
        )
    _refuse_outside(truth, begin >= seconds, "reference_begin", "reference", seconds)
    truth.refuse(end <= begin, "reference_end", _END_NOT_AFTER_BEGIN)
    return begin, end


def _speed_and_pitch(truth: TruthTable) -> tuple[Numbers, Numbers]:
    """Return each row's speed factor and its pitch shift in cents, with NaN where the table states none.

    The speed factor is the number of seconds of the reference that play in one second of the query.
    """
    tempo = _factors(truth, "tempo")
    speed = _factors(truth, "speed")
    pitch = truth.numbers("pitch")
    is_inconsistent = (tempo != 1) & (speed != 1) & (np.abs(tempo - speed) > 1e-6)
    truth.refuse(is_inconsistent, "speed", "but the tempo is different; give tempo and pitch, or speed alone.")
    truth.refuse(np.abs(pitch) > 2400, "pitch", "beyond two octaves; write cents, with 0 for no change.")
    problem = (
        "but pitches are read as cents, and this column looks like semitones because no value exceeds 12; "
        "write 100 for a semitone, or 0 for no change."
    )
    truth.refuse((np.abs(pitch) > 0) & ~(np.abs(pitch) > 12).any(), "pitch", problem)
    pitch = np.where(np.isnan(pitch), 1200 * np.log2(speed), pitch)  # A change of speed also shifts the pitch.
    uses_speed_column = np.isnan(tempo) | ((tempo == 1) & ~np.isnan(speed))
    return np.where(uses_speed_column, speed, tempo), pitch


def _factors(truth: TruthTable, meaning: str) -> Numbers:
    """Return a column as factors (such as 1.05), converting it if it is written as percentages (such as 105)."""
    values = truth.numbers(meaning)
    factors = values / 100 if (values >= 100 * _SLOWEST).any() else values
    problem = (
        f"but the column must hold percentages from {100 * _SLOWEST:g} to {100 * _FASTEST}, "
        f"or factors from {_SLOWEST} to {_FASTEST}; no change is 100, or 1."
    )
    truth.refuse((factors < _SLOWEST) | (factors > _FASTEST), meaning, problem)
    return factors


def _fit_ranges(
    truth: TruthTable, speed: Numbers, begin: Numbers, end: Numbers, reference_length: Numbers, query_seconds: Numbers
) -> tuple[Numbers, Numbers]:
    """Reconcile each row's query range with the length of its reference range, and return the speed and query end.

    If a row states no speed and its two ranges differ in length, the speed is the ratio of their lengths. If a row
    states no query end, the end is computed from the length of the reference range. If the two ranges still disagree
    slightly after allowing for the speed, the longer range is shortened.
    """
    implied_speed = reference_length / (end - begin)
    is_in_whole_seconds = (begin % 1 == 0) & (end % 1 == 0) & (reference_length % 1 == 0)
    tolerance = np.where(is_in_whole_seconds, 1, SAME_TIME)
    implies_speed = np.isnan(speed) & (np.abs(reference_length - (end - begin)) > tolerance)
    speed = np.where(implies_speed, implied_speed, speed)
    implied_end = begin + reference_length / np.nan_to_num(speed, nan=1)
    is_unlikely = implies_speed & (np.maximum(implied_speed, 1 / implied_speed) > _MAX_IMPLIED_SPEED_FACTOR)
    problem = (
        "so the query range and the reference range differ in length; correct the times, or give a tempo that "
        f"accounts for the difference. {_UNITS}"
    )
    truth.refuse(is_unlikely | (np.abs(implied_end - end) > ROUNDING / np.minimum(speed, 1)), "reference_end", problem)
    problem = f"so the excerpt would run on past the end of its recording. {_UNITS}"
    truth.refuse(np.isnan(end) & (implied_end > query_seconds + ROUNDING), "reference_end", problem)
    note_rows(
        truth, implies_speed, "the query and reference ranges differ in length, which is read as a change of tempo"
    )
    note_rows(
        truth,
        np.abs(implied_end - end) > SAME_TIME,
        "the query and reference ranges differ in length, even allowing for the tempo; the longer is cut",
    )
    return speed, np.fmin(end, implied_end)


def _open_ends(truth: TruthTable, gaps: pd.DataFrame, begin: Numbers, is_open: Rows, query_seconds: Numbers) -> Numbers:
    """Return a default end time for each row.

    By default, a row ends where the next row of the same query begins, even if that is one of the `gaps` without music.
    The last row ends with the query. `is_open` marks the rows that state no end. A warning is logged if such a row
    takes its end from the start of the next row, or starts at the same time as a row above it.
    """
    starts = pd.DataFrame({"query": np.asarray(truth.rows.text(QUERY)), "begin": begin})
    distinct = pd.concat([starts, gaps[["query", "begin"]]]).drop_duplicates().sort_values("begin")
    distinct["next"] = distinct.groupby("query")["begin"].shift(-1)
    next_begin = starts.merge(distinct, how="left")["next"].to_numpy()
    note_rows(
        truth,
        is_open & ~np.isnan(next_begin),
        "the row has no query_end, so its excerpt is assumed to end where the next row for the same recording begins",
    )
    is_simultaneous = is_open & starts.duplicated().to_numpy()
    note_rows(
        truth,
        is_simultaneous,
        "the row has no query_end and starts at the same time as a row above it, so both excerpts are assumed to play "
        "at once",
    )
    return np.fmin(next_begin, query_seconds)


def _refuse_overlap_with_gaps(truth: TruthTable, gaps: pd.DataFrame, query_begin: Numbers, query_end: Numbers) -> None:
    """Raise an error if more than a second of an annotation lies in one of the `gaps`, which have no music."""
    spans = pd.DataFrame({"query": np.asarray(truth.rows.text(QUERY)), "first": query_begin, "last": query_end})
    pairs = spans.reset_index().merge(gaps)
    overlap = np.minimum(pairs["last"], pairs["end"]) - np.maximum(pairs["first"], pairs["begin"])
    overlaps_gap = np.isin(spans.index, pairs["index"][overlap > ROUNDING / 2])
    truth.rows.refuse(
        overlaps_gap,
        "another row, which has no reference, says that there is no music in part of this row's time range; fix one "
        "of the two rows.",
    )


def _warn_of_implausible_rows(truth: TruthTable, query_begin: Numbers, query_end: Numbers) -> None:
    """Warn about rows that are valid but are probably mistakes, such as times in the wrong unit."""
    for meaning in ("tempo", "speed"):
        is_large = np.abs(_factors(truth, meaning) - 1).round(6) >= _USUAL_TEMPO_CHANGE
        message = f"the {meaning} is read as a change of {_USUAL_TEMPO_CHANGE:.0%} or more"
        note_rows(
            truth, is_large, f"{message}; if the column holds something else, such as beats per minute, rename it"
        )
    message = (
        f"the pitch is read as a shift of {_USUAL_PITCH_CHANGE} cents or more; if the column holds hertz, rename it"
    )
    note_rows(truth, np.abs(truth.numbers("pitch")) >= _USUAL_PITCH_CHANGE, message)
    reference_begin = truth.numbers("reference_begin")
    if len(set(reference_begin[reference_begin > 0])) > 2 and not (reference_begin >= 1).any():
        message = (
            "every reference time is under 1 s; check that the times are in seconds, because spreadsheets often "
            "store times as fractions of a day"
        )
        note_rows(truth, reference_begin > 0, message)
    has_same_name = np.asarray(truth.rows.text(QUERY)) == np.asarray(truth.rows.text(REFERENCE))
    message = "the recording's name is the same as the name of its reference; check that they are different files"
    note_rows(truth, has_same_name & (reference_begin > SAME_TIME + query_begin), message)
    # A table with an `x_tag` column comes from the BAF dataset. BAF splits a row wherever its annotators disagree, so
    # short and overlapping rows are normal there.
    if "x_tag" in truth:
        return
    message = f"the excerpt lasts under {_SHORTEST_EXCERPT} s; check that its times are seconds, and not minutes"
    note_rows(truth, query_end - query_begin < _SHORTEST_EXCERPT, message)
    message = "most of this excerpt overlaps another row of its query; check the times, unless both play at once"
    note_rows(truth, _mostly_overlapped(truth, query_begin, query_end), message)


def _mostly_overlapped(truth: TruthTable, query_begin: Numbers, query_end: Numbers) -> Rows:
    """Return a mask of the rows that overlap another row of the same query for more than half of their length.

    Only a row that begins earlier, or at the same time, counts as the other row. Duplicate rows and rows that state no
    end are excluded, because they are reported by other warnings.
    """
    rows = pd.DataFrame({name: truth.rows.text(name).codes for name in (QUERY, REFERENCE)})
    rows = rows.assign(first=query_begin, last=query_end, begin=truth.numbers("reference_begin")).drop_duplicates()
    rows = rows.sort_values("first", kind="stable")
    covered_until = rows.groupby(QUERY)["last"].cummax().groupby(rows[QUERY]).shift()
    midpoints = (rows["first"] + rows["last"]) / 2
    is_overlapped = (covered_until > midpoints).reindex(range(len(query_begin)), fill_value=False)
    is_open = np.isnan([truth.numbers(meaning) for meaning in ("query_end", "duration", "reference_end")]).all(axis=0)
    return is_overlapped.to_numpy() & ~is_open


def _refuse_outside(truth: TruthTable, rows: Rows, meaning: str, file_kind: str, seconds: Numbers) -> None:
    """Raise an error if the mask `rows` selects any row. The error says that a time lies outside the audio file."""
    if rows.any():
        truth.refuse(rows, meaning, f"but the {file_kind} lasts {seconds[rows.argmax()]:.2f} s. {_UNITS}")


def note_rows(truth: TruthTable, rows: Rows, message: str) -> None:
    """Warn with `message` if the mask `rows` selects any row. The warning locates the first row and counts them all."""
    if rows.any():
        note(f"{truth.rows.place(rows)}: {message} ({plural(rows.sum(), 'such row')}).")
