"""Read melody files, in which each row has a time, a frequency and optionally a confidence."""

import re
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.files import PathLike
from afbench.tables.label_columns import named_columns
from afbench.tables.labels import check_order, number_rows
from afbench.tables.reader import MAX_ROWS
from afbench.tables.text import name_of, read_text

_NO_PITCH = re.compile(r'(?im)^([ "]*[\d.,:e+-]+"?[,;\t ]+)"?(?:nan|na|n/a|none|null)"?(?=[,;\t ]|$)')
_BLANK_PITCH = re.compile(r"(?m)^( *[\d.]+[,;\t]|[\d,]+[;\t]) *$")


class Melody(NamedTuple):
    """The pitch of a melody over time, with times in seconds and frequencies in Hz.

    Each element describes one frame. A frequency of 0 or less marks a frame as unvoiced, which means that no melody is
    sounding.
    """

    times: np.ndarray
    frequencies: np.ndarray
    confidences: np.ndarray | None = None


def read_melody(path: PathLike) -> Melody:
    """Read a melody file.

    A frequency that is blank or `nan` marks an unvoiced frame. The Sonic Visualiser program leaves unvoiced frames out
    of the files that it exports. This function inserts the missing frames if a file looks like such an export: it has a
    header, a `value` column, and no frequency or confidence column.
    """
    name, text = name_of(path), read_text(path)
    no_melody_error = AfbenchError(f"{name} holds no melody; write a time and a frequency in Hz on each line.")
    if (table := named_columns(name, text)) is None:
        text = _BLANK_PITCH.sub(r"\g<1>0.0", _NO_PITCH.sub(r"\g<1>0.0", text))
        lines, rows = number_rows(name, text, max_columns=3, ascending=True)
        if rows.shape[1] < 2:
            raise no_melody_error
        melody = Melody(*rows.T)
    elif not len(table) or "duration" in table or "end" in table or not {"frequency", "value"} & table.columns.keys():
        raise no_melody_error
    else:
        lines, times = table.lines, table.numbers("time", time=True)
        check_order(name, lines, times)
        frequencies = np.nan_to_num(table.numbers("frequency" if "frequency" in table else "value", optional=True))
        confidences = np.nan_to_num(table.numbers("confidence", optional=True)) if "confidence" in table else None
        melody = Melody(times, frequencies, confidences)
        if "frequency" not in table and confidences is None:
            melody = _with_gaps_unvoiced(name, melody)
    if melody.confidences is None:
        return melody
    is_invalid = (melody.confidences < 0) | (melody.confidences > 1)
    if is_invalid.any():
        raise AfbenchError(
            f"{name}, line {lines[is_invalid.argmax()]}: {melody.confidences[is_invalid][0]:g} is not a valid "
            "confidence; each line must have a time, one frequency, and optionally a confidence from 0 to 1."
        )
    return melody


def _with_gaps_unvoiced(name: str, melody: Melody) -> Melody:
    """Insert unvoiced frames where a melody skips steps of its regular time grid.

    Without these frames, scoring would interpolate a pitch across every rest. A melody whose times are not on a regular
    grid is returned unchanged.
    """
    steps = np.diff(melody.times)
    if not len(steps):
        return melody
    hop = np.median(steps)
    if hop <= 0 or melody.times[-1] / hop > MAX_ROWS:
        return melody
    hops = np.rint(steps / hop).astype(int)
    if hops.min() < 1 or np.abs(steps / hop - hops).max() > 0.25:
        return melody
    frames = int(melody.times[0] / hop + 1e-3) + np.concatenate([[0], np.cumsum(hops)])
    missing = frames[-1] + 1 - len(frames)
    if not missing:
        return melody
    note(f"{name}: reading {plural(missing, 'missing frame')} as unvoiced.")
    times = np.interp(np.arange(frames[-1] + 1), frames, melody.times)
    times[: frames[0]] = np.maximum(melody.times[0] - hop * np.arange(frames[0], 0, -1), 0)
    frequencies = np.zeros(len(times))
    frequencies[frames] = melody.frequencies
    return Melody(times, frequencies)
