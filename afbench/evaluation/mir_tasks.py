"""Beats, chords, melody and patterns: read as afbench reads, and scored by mir_eval.

The files are those of Raffel et al., "mir_eval: A Transparent Implementation of Common MIR Metrics".
"""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError, note
from afbench.common.files import PathLike
from afbench.tables.labels import numbers_in_line, read_labels, read_number_rows
from afbench.tables.melody import read_melody
from afbench.tables.sections import are_named_times, from_beginnings, without_overlaps
from afbench.tables.text import read_text


def _beats(path: PathLike) -> tuple[Any, ...]:
    """Anything after a beat's time, such as its place in the bar, is passed over."""
    return (read_number_rows(path, most=1, ignore_the_rest=True, ascending=True)[:, 0],)


def _chords(path: PathLike) -> tuple[Any, ...]:
    import mir_eval

    placed = read_labels(path)
    placed = without_overlaps(from_beginnings(placed) if are_named_times(placed) else placed)
    if not placed:
        raise AfbenchError(f"{path} holds no chords; write 'begin end chord' on each line.")
    first_places: dict[str, str] = {}
    for place, label in placed:
        first_places.setdefault(label.text, place)
    for chord, place in first_places.items():
        try:
            mir_eval.chord.encode(chord)
        except mir_eval.chord.InvalidChordException:
            raise AfbenchError(f"{place}: {chord!r} is no chord; write it as in C:maj7, or N for none.") from None
    return np.array([label.time for _, label in placed]), [label.text for _, label in placed]


def _melody(path: PathLike, threshold: float | None = None) -> tuple[Any, ...]:
    """A frame whose confidence is under `threshold` is unvoiced. Its pitch is kept, negated, as MIREX has it."""
    times, frequencies, confidences = read_melody(path)
    if threshold is None:
        if confidences is not None:
            note(f"{path}: the confidence is not used. In an estimate, --threshold makes the frames under it unvoiced.")
        return times, frequencies
    if confidences is None:
        raise AfbenchError(f"{path} has no confidence beside its frequencies; add one, or leave out --threshold.")
    return times, np.where(confidences < threshold, -np.abs(frequencies), frequencies)


def _patterns(path: PathLike) -> tuple[Any, ...]:
    patterns: list[list[list[tuple[float, ...]]]] = []
    for number, line in enumerate(read_text(path).lower().split("\n"), 1):
        place = f"{path}, line {number}"
        if re.match(r"\W*pattern", line):
            patterns.append([])
        elif re.match(r"\W*occurrence", line) and patterns:
            patterns[-1].append([])
        elif line.strip(" ,;\t"):
            if not (patterns and patterns[-1]):
                raise AfbenchError(f"{place}: this comes before 'pattern1' and 'occurrence1'; begin with those lines.")
            if len(note_ := numbers_in_line(line, place)) != 2:
                raise AfbenchError(
                    f"{place}: {line[:40]!r} is not a note; write its onset, a comma and its MIDI number."
                )
            patterns[-1][-1].append(tuple(note_))
    filled = [[occurrence for occurrence in pattern if occurrence] for pattern in patterns]
    return ([pattern for pattern in filled if pattern],)


_READERS: dict[str, Callable[[PathLike], tuple[Any, ...]]] = {
    "beat": _beats,
    "chord": _chords,
    "melody": _melody,
    "pattern": _patterns,
}


def mir_eval_scores(
    task: str, reference: PathLike, estimate: PathLike, threshold: float | None = None
) -> dict[str, float]:
    """`threshold` is for a melody: the least confidence of a voiced frame in the estimate."""
    try:
        import mir_eval
    except ImportError:
        raise AfbenchError(f"--task {task} needs mir_eval; install it with: pip install mir_eval") from None
    read = _READERS[task]
    arguments = [*read(reference), *(read(estimate) if threshold is None else _melody(estimate, threshold))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            scores = getattr(mir_eval, task).evaluate(*arguments)
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise AfbenchError(f"mir_eval cannot score {estimate} against {reference} ({error}); mend that.") from error
    for message in dict.fromkeys(str(one.message) for one in caught if one.category is UserWarning):
        note(f"mir_eval: {message}")
    # With no patterns, mir_eval gives some scores as several zeros.
    return {key: float(np.nan_to_num(np.ravel(value)[0])) for key, value in scores.items()}
