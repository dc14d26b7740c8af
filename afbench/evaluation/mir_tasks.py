"""Score estimates of beats, chords, melody and repeated patterns with mir_eval.

An *estimate* is a file of a system's output, and the *reference* is the file of ground truth, not a track. afbench's
own readers parse the files, so that errors name the file and line. Each reader returns the arguments that mir_eval
expects for one file. The file formats are those of Raffel et al., "mir_eval: A Transparent Implementation of Common MIR
Metrics".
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
from afbench.tables.sections import are_named_times, sections_from_starts, without_overlaps
from afbench.tables.text import read_text


def _beats(path: PathLike) -> tuple[Any, ...]:
    """Read beat times. Anything after the time on a line, such as the position in the bar, is ignored."""
    return (read_number_rows(path, max_columns=1, first_column_only=True, ascending=True)[:, 0],)


def _chords(path: PathLike) -> tuple[Any, ...]:
    """Read the time ranges and labels of chords, and check that mir_eval understands every label."""
    import mir_eval

    labels = read_labels(path)
    labels = without_overlaps(sections_from_starts(labels) if are_named_times(labels) else labels)
    if not labels:
        raise AfbenchError(f"{path} holds no chords; write 'begin end chord' on each line.")
    first_locations: dict[str, str] = {}
    for location, label in labels:
        first_locations.setdefault(label.text, location)
    for chord, location in first_locations.items():
        try:
            mir_eval.chord.encode(chord)
        except mir_eval.chord.InvalidChordException:
            raise AfbenchError(
                f"{location}: {chord!r} is not a valid chord; use a label such as C:maj7, or N for no chord."
            ) from None
    return np.array([label.time for _, label in labels]), [label.text for _, label in labels]


def _melody(path: PathLike, threshold: float | None = None) -> tuple[Any, ...]:
    """Read the times and frequencies of a melody.

    A frame whose confidence is below `threshold` is marked as unvoiced by negating its frequency, as is the convention
    in MIREX.
    """
    times, frequencies, confidences = read_melody(path)
    if threshold is None:
        if confidences is not None:
            note(
                f"{path}: the confidence is not used. "
                "To treat an estimate's low-confidence frames as unvoiced, add --threshold."
            )
        return times, frequencies
    if confidences is None:
        raise AfbenchError(f"{path} has no confidence column; add one, or leave out --threshold.")
    return times, np.where(confidences < threshold, -np.abs(frequencies), frequencies)


def _patterns(path: PathLike) -> tuple[Any, ...]:
    """Read patterns in the MIREX format. A pattern is a list of occurrences, each a list of (onset, MIDI number)."""
    patterns: list[list[list[tuple[float, ...]]]] = []
    for number, line in enumerate(read_text(path).lower().split("\n"), 1):
        location = f"{path}, line {number}"
        if re.match(r"\W*pattern", line):
            patterns.append([])
        elif re.match(r"\W*occurrence", line) and patterns:
            patterns[-1].append([])
        elif line.strip(" ,;\t"):
            if not (patterns and patterns[-1]):
                raise AfbenchError(
                    f"{location}: this line is not inside an occurrence of a pattern; "
                    "put the lines 'pattern1' and 'occurrence1' before the first note."
                )
            onset_and_pitch = numbers_in_line(line, location)
            if len(onset_and_pitch) != 2:
                raise AfbenchError(
                    f"{location}: {line[:40]!r} is not a note; write its onset, a comma and its MIDI number."
                )
            patterns[-1][-1].append(tuple(onset_and_pitch))
    without_empty_occurrences = [[occurrence for occurrence in pattern if occurrence] for pattern in patterns]
    return ([pattern for pattern in without_empty_occurrences if pattern],)


_READERS: dict[str, Callable[[PathLike], tuple[Any, ...]]] = {
    "beat": _beats,
    "chord": _chords,
    "melody": _melody,
    "pattern": _patterns,
}


def mir_eval_scores(
    task: str, reference: PathLike, estimate: PathLike, threshold: float | None = None
) -> dict[str, float]:
    """Score the `estimate` file against the ground truth in `reference`, with mir_eval's metrics for `task`.

    `threshold` applies only to melody. A frame of the estimate is treated as unvoiced if its confidence is lower.
    """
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
            raise AfbenchError(
                f"mir_eval cannot score {estimate} against {reference} ({error}); fix the files and try again."
            ) from error
    for message in dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning):
        note(f"mir_eval: {message}")
    # If there are no patterns, mir_eval returns some metrics as a tuple of zeros instead of one number.
    return {key: float(np.nan_to_num(np.ravel(value)[0])) for key, value in scores.items()}
