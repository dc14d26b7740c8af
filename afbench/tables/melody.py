"""Melodies: a time and a frequency in each row, and perhaps a confidence."""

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
    """A frame is unvoiced if its frequency, in Hz, is 0 or less."""

    times: np.ndarray
    frequencies: np.ndarray
    confidences: np.ndarray | None = None


def read_melody(path: PathLike) -> Melody:
    """A frequency of `nan` or a blank is unvoiced, as are the frames that Sonic Visualiser leaves out."""
    name, text = name_of(path), read_text(path)
    no_melody = AfbenchError(f"{name} holds no melody; write a time and a frequency in Hz on each line.")
    if (table := named_columns(name, text)) is None:
        text = _BLANK_PITCH.sub(r"\g<1>0.0", _NO_PITCH.sub(r"\g<1>0.0", text))
        lines, rows = number_rows(name, text, most=3, ascending=True)
        if rows.shape[1] < 2:
            raise no_melody
        melody = Melody(*rows.T)
    elif not len(table) or "duration" in table or "end" in table or not {"frequency", "value"} & table.columns.keys():
        raise no_melody
    else:
        lines, times = table.lines, table.numbers("time", time=True)
        check_order(name, lines, times)
        frequencies = np.nan_to_num(table.numbers("frequency" if "frequency" in table else "value", optional=True))
        confidences = np.nan_to_num(table.numbers("confidence", optional=True)) if "confidence" in table else None
        melody = Melody(times, frequencies, confidences)
        if "frequency" not in table and confidences is None:
            melody = _with_gaps_unvoiced(name, melody)
    if melody.confidences is not None and (is_odd := (melody.confidences < 0) | (melody.confidences > 1)).any():
        raise AfbenchError(
            f"{name}, line {lines[is_odd.argmax()]}: {melody.confidences[is_odd][0]:g} is no confidence; write one "
            "frequency on each line, and after it a number from 0 to 1 or nothing."
        )
    return melody


def _with_gaps_unvoiced(name: str, melody: Melody) -> Melody:
    """If evenly spaced frames are missing, put them back. Otherwise a pitch would be drawn through each rest."""
    steps = np.diff(melody.times)
    if not len(steps) or (hop := np.median(steps)) <= 0 or melody.times[-1] / hop > MAX_ROWS:
        return melody
    hops = np.rint(steps / hop).astype(int)
    if hops.min() < 1 or np.abs(steps / hop - hops).max() > 0.25:
        return melody
    frames = int(melody.times[0] / hop + 1e-3) + np.concatenate([[0], np.cumsum(hops)])
    if not (missing := frames[-1] + 1 - len(frames)):
        return melody
    note(f"{name}: reading {plural(missing, 'missing frame')} as unvoiced.")
    times = np.interp(np.arange(frames[-1] + 1), frames, melody.times)
    times[: frames[0]] = np.maximum(melody.times[0] - hop * np.arange(frames[0], 0, -1), 0)
    frequencies = np.zeros(len(times))
    frequencies[frames] = melody.frequencies
    return Melody(times, frequencies)
