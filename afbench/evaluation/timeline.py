"""The `timeline` stage."""

import math
from collections.abc import Callable, Sequence
from typing import get_args

import numpy as np

from afbench.common.choices import Task
from afbench.common.errors import AfbenchError, UsageError, note, require_choice
from afbench.common.files import PathLike
from afbench.common.segments import Label, TimeRange
from afbench.evaluation.mir_tasks import mir_eval_scores
from afbench.evaluation.onsets import ONSET_WINDOW, as_points, hit_rates, onset_scores, read_estimate
from afbench.scoring.level import f_score
from afbench.scoring.matching import distances
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TICKS
from afbench.scoring.segmentation import chance_corrected_scores, segmentation_scores
from afbench.scoring.timelines import contingency_table, flatten
from afbench.tables.labels import read_labels, read_number_rows
from afbench.tables.sections import are_named_times, from_beginnings, has_an_end_line

_KEYS = {  # mir_eval's, where it has the score, and otherwise Lukashevich's
    "precision": "Pairwise Precision",
    "recall": "Pairwise Recall",
    "f_score": "Pairwise F-measure",
    "rand_index": "Rand Index",
    "s_over": "NCE Over",
    "s_under": "NCE Under",
    "asp": "asp",
    "acp": "acp",
    "k": "K",
    "one_minus_f": "1-f",
    "one_minus_m": "1-m",
    "h_e_given_a": "H(E|A)",
    "h_a_given_e": "H(A|E)",
    "mutual_information": "I(A,E)",
    "label_accuracy": "Label Accuracy",
}


def timeline(
    reference: PathLike,
    estimate: PathLike,
    *,
    task: Task | None = None,
    windows: Sequence[float] | None = None,
    frame_size: float = 0.1,
    threshold: float | None = None,
    hop: float | None = None,
    review_window: float = 1.5,
) -> dict[str, float]:
    """Score an estimate of segments, onsets, beats, chords, a melody or patterns against the truth.

    Args:
        reference: The file of the truth.
        estimate: The file to score. For onsets it may have a strength beside each time, or be a detection function.
        task: By default segment; or, for two lists of times with no `End` line, onset without the effort scores.
        windows: The seconds within which a time is a hit: by default 0.5 and 3 for boundaries, and 0.05 for onsets.
        frame_size: For segments, the seconds in a frame.
        threshold: For onsets, the least strength that is accepted before any correction. For a melody, the least
            confidence of a voiced frame.
        hop: For onsets, the estimate is a detection function with a value on each line, this many seconds apart.
        review_window: For onsets, the seconds that the percentile policy sees.

    Returns:
        Each score by name. Where mir_eval has the score, the name is the same.

    Example:
        >>> afbench.timeline("truth.lab", "truth.lab")["Pairwise F-measure"]
        1.0
    """
    options = ScoringOptions.of(
        {"windows": windows, "frame_size": frame_size, "review_window": review_window, "min_score": threshold}
    )
    if task != "onset" and (hop is not None or (threshold is not None and task != "melody")):
        raise UsageError("--threshold and --hop are for --task onset; a melody can have a --threshold too.")
    if hop is not None and not 0 < hop <= 10:
        raise UsageError(f"--hop is the seconds between two samples, and so cannot be {hop}.")
    if task and require_choice(task, get_args(Task), "task") not in ("segment", "onset"):
        if windows:
            raise UsageError(f"--task {task} uses mir_eval's own windows; leave out --window.")
        return mir_eval_scores(task, reference, estimate, threshold)
    if task == "onset":
        true_times = read_number_rows(reference, most=1, ignore_the_rest=True)[:, 0]
        times, strengths, usual = read_estimate(estimate, hop)
        least = usual if threshold is None else threshold
        return _in_each_window(
            windows, lambda window: onset_scores(true_times, times, strengths, least, window, review_window)
        )

    true, found = map(_in_ticks, _read_both(reference, estimate, are_segments=bool(task)))
    holds_events = {all(not label.time.length for label in labels) for labels in (true, found) if labels}
    if len(holds_events) > 1 or (task and True in holds_events):
        cure = "give two files of segments, or for times with strengths use --task onset"
        raise AfbenchError(f"One of {reference} and {estimate} holds events, not segments; {cure}.")
    if holds_events != {True}:
        return _segment_scores(true, found, options.windows, round(frame_size * TICKS))
    true_onsets, found_onsets = (as_points([label.time.begin for label in labels]) for labels in (true, found))
    return _in_each_window(windows, lambda window: hit_rates(true_onsets, found_onsets, window))


def _read_both(reference: PathLike, estimate: PathLike, *, are_segments: bool) -> tuple[list[Label], list[Label]]:
    """Named times are the beginnings of segments if the caller or either file shows that segments are meant."""
    true, found = read_labels(reference), read_labels(estimate)
    if are_segments or any(
        has_an_end_line(side) or any(label.time.length for _, label in side) for side in (true, found)
    ):
        true = from_beginnings(true) if are_named_times(true) else true
        end = max((label.time.end for _, label in true), default=0)
        found = from_beginnings(found, end) if are_named_times(found) else found
    elif are_named_times(true) and are_named_times(found):
        note("The times are scored as onsets, without their labels. If each begins a segment, use --task segment.")
    return [label for _, label in true], [label for _, label in found]


def _in_each_window(windows: Sequence[float] | None, score: Callable[[float], dict[str, float]]) -> dict[str, float]:
    if not windows or len(windows) == 1:
        return score(windows[0] if windows else ONSET_WINDOW)
    return {f"{key}@{float(window)}": value for window in windows for key, value in score(window).items()}


def _in_ticks(labels: Sequence[Label]) -> list[Label]:
    return [Label(TimeRange(round(begin * TICKS), round(end * TICKS)), text.lower()) for (begin, end), text in labels]


def _segment_scores(true: list[Label], found: list[Label], windows: Sequence[float], frame: int) -> dict[str, float]:
    end = max((label.time.end for label in true), default=0)
    true, found = _fit_to_span(true, end), _fit_to_span(found, end)
    edges = [as_points(sorted({time for label in side for time in label.time})) for side in (true, found)]
    scores = {
        f"{key}@{float(window)}": value
        for window in windows
        for key, value in hit_rates(edges[0], edges[1], window).items()
    }
    for key, (one, other) in (("Ref-to-est deviation", edges), ("Est-to-ref deviation", edges[::-1])):
        scores[key] = float(np.median(distances(one, other))) / TICKS if end else 0.0
    structure = segmentation_scores(table := contingency_table(flatten(true), flatten(found), end, frame))
    scores |= {key: structure[name] for name, key in _KEYS.items()}
    scores["NCE F-measure"] = float(f_score(structure["s_over"], structure["s_under"], 1))
    return (
        scores | {"Mutual Information": structure["mutual_information"] * math.log(2)} | chance_corrected_scores(table)
    )


def _fit_to_span(labels: list[Label], end: float) -> list[Label]:
    """Trimmed or padded to run from 0 to `end`. As in mir_eval, each padding has a label of its own."""
    kept = [Label(TimeRange(time.begin, min(time.end, end)), text) for time, text in labels if time.begin < end]
    first = min((label.time.begin for label in kept), default=end)
    last = max((label.time.end for label in kept), default=end)
    padding = Label(TimeRange(0, first), "Before"), Label(TimeRange(last, end), "After")  # other labels are lower case
    return [*(label for label in padding if label.time.length > 0), *kept]
