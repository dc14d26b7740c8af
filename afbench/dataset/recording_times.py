"""Where a truth table's rows lie in their two files.

A row is a straight line: reference time = reference_begin + (query time - query_begin) * speed. Its annotation is the
part of that line which lies in both files.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afbench.common.errors import note, plural
from afbench.tables.truth_table import QUERY, REFERENCE, TruthTable

Numbers = NDArray[np.float64]
Rows = NDArray[np.bool_]

ROUNDING = 2.0  # seconds by which a range can be off when both its ends were rounded outward
SAME_TIME = 0.05  # seconds; a smaller difference is a codec's padding or a typist's rounding
_SLOWEST, _FASTEST = 0.25, 4
_MOST_IMPLIED_CHANGE = 1.5  # two ranges that differ by a larger factor are taken for a slip, unless a tempo is given
_USUAL_TEMPO_CHANGE = 0.2  # from this fraction on, a tempo is as likely to be in beats per minute
_USUAL_PITCH_CHANGE = 400  # cents; from here on, a pitch is as likely to be in hertz
_SHORTEST_EXCERPT = 0.5  # seconds
_UNITS = "Times are seconds from the start of the file, not milliseconds or samples."


def place_rows(
    truth: TruthTable, gaps: pd.DataFrame, query_seconds: Numbers, reference_seconds: Numbers
) -> pd.DataFrame:
    """The exact times, tempo and pitch of each row, given how long its two files are.

    A table with no reference times, such as BAF's, gets none. `gaps` are the stretches that are said to have no music.
    """
    speed, pitch = _speed_and_pitch(truth)
    begin, end = stated_query_range(truth, query_seconds)
    reference_begin, reference_end = _stated_reference_range(truth, reference_seconds)
    if has_reference_times := not np.isnan(reference_begin).all():
        # A range that stops with its reference is shorter than the query's for that reason, and implies no tempo.
        stops_with_it = np.abs(reference_end - reference_seconds) <= SAME_TIME
        reference_end[
            stops_with_it & ((end - begin) * np.nan_to_num(speed, nan=1) > reference_end - reference_begin)
        ] = np.nan
        is_overrun = np.isnan(speed) & (np.abs(reference_end - reference_begin - (end - begin)) > ROUNDING)
        _refuse_outside(
            truth,
            is_overrun & (reference_end > reference_seconds + ROUNDING),
            "reference_end",
            "reference",
            reference_seconds,
        )
        speed, end = _fit_ranges(truth, speed, begin, end, reference_end - reference_begin, query_seconds)
    speed = np.nan_to_num(speed, nan=1)
    end = np.where(np.isnan(end), _open_ends(truth, gaps, begin, np.isnan(end), query_seconds), end)
    first, last = np.maximum(begin, 0), np.minimum(end, query_seconds)
    _note_rows(truth, (first - begin > SAME_TIME) | (end - last > SAME_TIME), "cut to the length of the recording")
    columns = {}
    if has_reference_times:
        song_begins, song_ends = begin - reference_begin / speed, begin + (reference_seconds - reference_begin) / speed
        problem = f"so the recording is over before its reference begins. {_UNITS}"
        truth.refuse(song_begins >= last, "reference_begin", problem)
        truth.refuse(
            song_ends <= first, "query_begin", "so the reference is over before the recording begins; mend it."
        )
        is_cut = (song_begins - first > SAME_TIME) | (last - song_ends > SAME_TIME)
        _note_rows(
            truth, is_cut, "the recording runs past the start or end of its reference, and is annotated up to it"
        )
        first, last = np.maximum(first, song_begins), np.minimum(last, song_ends)
        columns = {"reference_begin": (first - song_begins) * speed, "reference_end": (last - song_begins) * speed}
    truth.rows.refuse(last - first < 0.001, "nothing of this row lies in both of its files; mend its times.")
    _refuse_gaps_in_songs(truth, gaps, first, last)
    _warn_of_implausible_rows(truth, first, last)
    columns |= {"query_begin": first, "query_end": last, "tempo": 100 * speed}
    if not np.isnan(pitch).all():
        columns["pitch"] = pitch
    return pd.DataFrame(columns).round(6)


def stated_query_range(truth: TruthTable, seconds: Numbers) -> tuple[Numbers, Numbers]:
    """Each row's begin and end in a query that lasts `seconds`. The end is NaN where the table leaves it open."""
    begin, end = np.nan_to_num(truth.numbers("query_begin")), truth.numbers("query_end")
    duration, whole = truth.numbers("duration"), truth.numbers("query_duration")
    _refuse_outside(truth, (begin >= seconds) | (begin < -ROUNDING), "query_begin", "recording", seconds)
    for meaning, length in (("duration", duration), ("query_duration", whole)):
        truth.refuse(length <= 0, meaning, "but must be more than 0.")
    for meaning, last in (("query_end", end), ("duration", begin + duration), ("query_duration", whole)):
        _refuse_outside(truth, (last > seconds + ROUNDING) | (last <= 0), meaning, "recording", seconds)
    truth.refuse(end <= begin, "query_end", "which is not after the begin; give the end, not the length, or swap them.")
    if "query_begin" in truth and "query_end" in truth:
        is_half_given = np.isnan(truth.numbers("query_begin")) != np.isnan(end)
        _note_rows(truth, is_half_given, "only one of the query's begin and end is given; the other is left open")
    is_at_odds = np.abs(begin + duration - end) > SAME_TIME
    truth.refuse(is_at_odds, "duration", "which is not the time from the query's begin to its end; remove one of them.")
    end = np.where(np.isnan(end), begin + duration, end)
    # SD-RR gives the length of the whole file. One that is shorter can only be where the music ends, or how long it is.
    ends_early = np.isnan(end) & np.isnan(truth.numbers("reference_end")) & (whole < seconds - SAME_TIME)
    problem = "which could count from the start of the file or from the row's begin; give query_end instead."
    truth.refuse(ends_early & (begin != 0), "query_duration", problem)
    return begin, np.where(ends_early, whole, end)


def _stated_reference_range(truth: TruthTable, seconds: Numbers) -> tuple[Numbers, Numbers]:
    begin, end = truth.numbers("reference_begin"), truth.numbers("reference_end")
    has_query_times_only = np.isnan([begin, end]).all() and ("query_end" in truth or "reference_begin" not in truth)
    if not has_query_times_only:
        cure = "Give the second of the reference at which the excerpt begins, or no reference if it has none."
        truth.rows.refuse(
            np.isnan(begin), f"{truth.headings.get('reference_begin', 'reference_begin')} is empty. {cure}"
        )
    _refuse_outside(truth, begin >= seconds, "reference_begin", "reference", seconds)
    problem = "which is not after the begin; give the end, not the length, or swap them."
    truth.refuse(end <= begin, "reference_end", problem)
    return begin, end


def _speed_and_pitch(truth: TruthTable) -> tuple[Numbers, Numbers]:
    """The seconds of reference in a second of query, and the shift in cents; NaN where the table does not say."""
    tempo, speed, pitch = _factors(truth, "tempo"), _factors(truth, "speed"), truth.numbers("pitch")
    is_at_odds = (tempo != 1) & (speed != 1) & (np.abs(tempo - speed) > 1e-6)
    truth.refuse(is_at_odds, "speed", "but the tempo is another; give tempo and pitch, or speed alone.")
    truth.refuse(np.abs(pitch) > 2400, "pitch", "beyond two octaves; write cents, with 0 for no change.")
    problem = "but a pitch is read as cents, and none here is more than 12; write 100 for a semitone, or 0 for none."
    truth.refuse((np.abs(pitch) > 0) & ~(np.abs(pitch) > 12).any(), "pitch", problem)
    pitch = np.where(np.isnan(pitch), 1200 * np.log2(speed), pitch)  # playing faster raises the pitch too
    return np.where(np.isnan(tempo) | ((tempo == 1) & ~np.isnan(speed)), speed, tempo), pitch


def _factors(truth: TruthTable, meaning: str) -> Numbers:
    """A column of factors such as 1.05, or of percentages such as 105, as factors."""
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
    """The speed and the query's end, where the length of the reference's range settles one of them."""
    implied_speed = reference_length / (end - begin)
    is_in_whole_seconds = (begin % 1 == 0) & (end % 1 == 0) & (reference_length % 1 == 0)
    by_rounding = np.where(is_in_whole_seconds, 1, SAME_TIME)
    implies_speed = np.isnan(speed) & (np.abs(reference_length - (end - begin)) > by_rounding)
    speed = np.where(implies_speed, implied_speed, speed)
    implied_end = begin + reference_length / np.nan_to_num(speed, nan=1)
    is_unlikely = implies_speed & (np.maximum(implied_speed, 1 / implied_speed) > _MOST_IMPLIED_CHANGE)
    problem = f"so the row's two ranges differ in length; mend one, or give the tempo that explains it. {_UNITS}"
    truth.refuse(is_unlikely | (np.abs(implied_end - end) > ROUNDING / np.minimum(speed, 1)), "reference_end", problem)
    problem = f"so the excerpt would run on past the end of its recording. {_UNITS}"
    truth.refuse(np.isnan(end) & (implied_end > query_seconds + ROUNDING), "reference_end", problem)
    _note_rows(truth, implies_speed, "the two ranges differ in length, which is read as a change of tempo")
    _note_rows(truth, np.abs(implied_end - end) > SAME_TIME, "the two ranges differ at their tempo; the longer is cut")
    return speed, np.fmin(end, implied_end)


def _open_ends(truth: TruthTable, gaps: pd.DataFrame, begin: Numbers, is_open: Rows, query_seconds: Numbers) -> Numbers:
    """A row with no end lasts until the next one of its query begins, or else to the end of the query."""
    starts = pd.DataFrame({"query": np.asarray(truth.rows.text(QUERY)), "begin": begin})
    distinct = pd.concat([starts, gaps[["query", "begin"]]]).drop_duplicates().sort_values("begin")
    distinct["next"] = distinct.groupby("query")["begin"].shift(-1)
    following = starts.merge(distinct, how="left")["next"].to_numpy()
    _note_rows(truth, is_open & ~np.isnan(following), "with no query_end, it ends where its query's next row begins")
    is_at_once = is_open & starts.duplicated().to_numpy()
    _note_rows(
        truth, is_at_once, "with no query times of its own, it is heard at once with an earlier row of its query"
    )
    return np.fmin(following, query_seconds)


def _refuse_gaps_in_songs(truth: TruthTable, gaps: pd.DataFrame, first: Numbers, last: Numbers) -> None:
    songs = pd.DataFrame({"query": np.asarray(truth.rows.text(QUERY)), "first": first, "last": last})
    pairs = songs.reset_index().merge(gaps)
    shared = np.minimum(pairs["last"], pairs["end"]) - np.maximum(pairs["first"], pairs["begin"])
    is_denied = np.isin(songs.index, pairs["index"][shared > ROUNDING / 2])
    truth.rows.refuse(is_denied, "a row with no reference says that there is no music in part of this one; mend one.")


def _warn_of_implausible_rows(truth: TruthTable, first: Numbers, last: Numbers) -> None:
    """Warn about rows that are possible, but more often come from a slip. They span `first` to `last` in the query."""
    for meaning in ("tempo", "speed"):
        is_large = np.abs(_factors(truth, meaning) - 1).round(6) >= _USUAL_TEMPO_CHANGE
        what = f"the {meaning} is read as a change of {_USUAL_TEMPO_CHANGE:.0%} or more"
        _note_rows(truth, is_large, f"{what}; if the column holds something else, such as beats per minute, rename it")
    what = f"the pitch is read as a shift of {_USUAL_PITCH_CHANGE} cents or more; if the column holds hertz, rename it"
    _note_rows(truth, np.abs(truth.numbers("pitch")) >= _USUAL_PITCH_CHANGE, what)
    begin = truth.numbers("reference_begin")
    if len(set(begin[begin > 0])) > 2 and not (begin >= 1).any():
        what = "every reference time is under 1 s; check that they are seconds, and not a spreadsheet's days"
        _note_rows(truth, begin > 0, what)
    is_own_answer = np.asarray(truth.rows.text(QUERY)) == np.asarray(truth.rows.text(REFERENCE))
    what = "the recording has the name of its reference; check that they are different files"
    _note_rows(truth, is_own_answer & (begin > SAME_TIME + first), what)
    if "x_tag" in truth:  # BAF cuts a row wherever its annotators disagree, so short and overlapping rows are usual
        return
    what = f"the excerpt lasts under {_SHORTEST_EXCERPT} s; check that its times are seconds, and not minutes"
    _note_rows(truth, last - first < _SHORTEST_EXCERPT, what)
    what = "most of this excerpt overlaps another row of its query; check the times, unless both are heard at once"
    _note_rows(truth, _mostly_overlapped(truth, first, last), what)


def _mostly_overlapped(truth: TruthTable, first: Numbers, last: Numbers) -> Rows:
    """Find the rows of which over half lies under a row that begins no later, except those reported otherwise."""
    rows = pd.DataFrame({name: truth.rows.text(name).codes for name in (QUERY, REFERENCE)})
    rows = rows.assign(first=first, last=last, begin=truth.numbers("reference_begin")).drop_duplicates()
    rows = rows.sort_values("first", kind="stable")
    covered_until = rows.groupby(QUERY)["last"].cummax().groupby(rows[QUERY]).shift()
    is_overlapped = (covered_until > (rows["first"] + rows["last"]) / 2).reindex(range(len(first)), fill_value=False)
    is_open = np.isnan([truth.numbers(meaning) for meaning in ("query_end", "duration", "reference_end")]).all(axis=0)
    return is_overlapped.to_numpy() & ~is_open


def _refuse_outside(truth: TruthTable, rows: Rows, meaning: str, file: str, seconds: Numbers) -> None:
    if rows.any():
        truth.refuse(rows, meaning, f"but the {file} lasts {seconds[rows.argmax()]:.2f} s. {_UNITS}")


def _note_rows(truth: TruthTable, rows: Rows, what: str) -> None:
    if rows.any():
        note(f"{truth.rows.place(rows)}: {what} ({plural(rows.sum(), 'such row')}).")
