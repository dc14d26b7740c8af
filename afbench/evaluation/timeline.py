"""The `timeline` command, which scores music analysis tasks such as segmentation and onset detection.

As in the mir_eval library, `reference` in this module means the ground truth, and `estimate` means the output that is
being scored.
"""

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
from afbench.tables.sections import are_named_times, has_an_end_line, sections_from_starts

# Each metric is reported under its name in mir_eval if it has one, and otherwise under its name in Lukashevich,
# "Towards Quantitative Measures of Evaluating Song Segmentation".
_KEYS = {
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
    """Score an estimate of segments, onsets, beats, chords, a melody or patterns against the ground truth.

    Args:
        reference: The file with the ground truth.
        estimate: The file to score. For onsets, each line has a time, which may be followed by a strength (the
            detector's confidence). The file may instead hold a detection function, which gives the strength at evenly
            spaced times.
        task: The kind of annotation in the files. By default, the files are scored as segments. However, if both
            files have only one time on each line, they are scored as onsets. The exception is if either file has a line
            labelled `End`, which marks the end of the last segment. Set `task="onset"` to also measure the effort of
            correcting the onsets by hand.
        windows: The tolerances, in seconds, within which an estimated time counts as correct. The defaults are 0.5 and
            3 for segment boundaries, and 0.05 for onsets.
        frame_size: For segments, the labels of the two files are compared once in each frame of this many seconds.
        threshold: For onsets, the minimum strength that is accepted. For a melody, the minimum confidence of a voiced
            frame.
        hop: For onsets, read the estimate as a detection function with one value per line. The values are this many
            seconds apart.
        review_window: For onsets, one of the correction-effort metrics compares each onset's strength with the
            strengths of nearby onsets, in a window of this many seconds.

    Returns:
        The value of each metric, by name. A metric that mir_eval also computes has the same name as in mir_eval.

    Example:
        >>> afbench.timeline("truth.lab", "truth.lab")["Pairwise F-measure"]
        1.0
    """
    options = ScoringOptions.of(
        {"windows": windows, "frame_size": frame_size, "review_window": review_window, "min_score": threshold}
    )
    if task != "onset" and (hop is not None or (threshold is not None and task != "melody")):
        raise UsageError("--threshold and --hop are for --task onset; --threshold also works with --task melody.")
    if hop is not None and not 0 < hop <= 10:
        raise UsageError(
            "--hop is the time in seconds between the values of the detection function; it must be above 0 and at "
            f"most 10, not {hop}."
        )
    if task and require_choice(task, get_args(Task), "task") not in ("segment", "onset"):
        if windows:
            raise UsageError(f"--task {task} uses mir_eval's own windows; leave out --window.")
        return mir_eval_scores(task, reference, estimate, threshold)
    if task == "onset":
        true_times = read_number_rows(reference, max_columns=1, first_column_only=True)[:, 0]
        times, strengths, default_threshold = read_estimate(estimate, hop)
        min_strength = default_threshold if threshold is None else threshold
        return _in_each_window(
            windows, lambda window: onset_scores(true_times, times, strengths, min_strength, window, review_window)
        )

    true, estimated = map(_in_ticks, _read_both(reference, estimate, are_segments=bool(task)))
    # For each file that is not empty, record whether it has only instants (events) instead of time ranges.
    holds_events = {all(not label.time.length for label in labels) for labels in (true, estimated) if labels}
    if len(holds_events) > 1 or (task and True in holds_events):
        advice = "pass two files of segments, or use --task onset if each line is an onset's time and strength"
        raise AfbenchError(f"One of {reference} and {estimate} holds events, not segments; {advice}.")
    if holds_events != {True}:
        return _segment_scores(true, estimated, options.windows, round(frame_size * TICKS))
    true_onsets, estimated_onsets = (as_points([label.time.begin for label in labels]) for labels in (true, estimated))
    return _in_each_window(windows, lambda window: hit_rates(true_onsets, estimated_onsets, window))


def _read_both(reference: PathLike, estimate: PathLike, *, are_segments: bool) -> tuple[list[Label], list[Label]]:
    """Read the labels of the ground truth and the estimate.

    A list of labelled times is ambiguous, because it could hold onsets or the start times of segments. It is read as
    segments if `are_segments` is set, or if either file has an `End` line or a time range.
    """
    true, estimated = read_labels(reference), read_labels(estimate)
    if are_segments or any(
        has_an_end_line(labels) or any(label.time.length for _, label in labels) for labels in (true, estimated)
    ):
        true = sections_from_starts(true) if are_named_times(true) else true
        end = max((label.time.end for _, label in true), default=0)
        estimated = sections_from_starts(estimated, end) if are_named_times(estimated) else estimated
    elif are_named_times(true) and are_named_times(estimated):
        note("The times are scored as onsets, without their labels. If each begins a segment, use --task segment.")
    return [label for _, label in true], [label for _, label in estimated]


def _in_each_window(windows: Sequence[float] | None, score: Callable[[float], dict[str, float]]) -> dict[str, float]:
    """Call `score` for each tolerance window. If there are several, add `@` and the window to each metric's name."""
    if not windows or len(windows) == 1:
        return score(windows[0] if windows else ONSET_WINDOW)
    return {f"{key}@{float(window)}": value for window in windows for key, value in score(window).items()}


def _in_ticks(labels: Sequence[Label]) -> list[Label]:
    """Convert the labels' times to ticks (microseconds), and their text to lower case."""
    return [Label(TimeRange(round(begin * TICKS), round(end * TICKS)), text.lower()) for (begin, end), text in labels]


def _segment_scores(
    true: list[Label], estimated: list[Label], windows: Sequence[float], frame: int
) -> dict[str, float]:
    """Compute the boundary metrics and the frame-based labelling metrics of a segmentation. Times are in ticks."""
    end = max((label.time.end for label in true), default=0)
    true, estimated = _fit_to_span(true, end), _fit_to_span(estimated, end)
    boundaries = [as_points(sorted({time for label in labels for time in label.time})) for labels in (true, estimated)]
    scores = {
        f"{key}@{float(window)}": value
        for window in windows
        for key, value in hit_rates(boundaries[0], boundaries[1], window).items()
    }
    for key, (points, targets) in (("Ref-to-est deviation", boundaries), ("Est-to-ref deviation", boundaries[::-1])):
        scores[key] = float(np.median(distances(points, targets))) / TICKS if end else 0.0
    table = contingency_table(flatten(true), flatten(estimated), end, frame)
    structure = segmentation_scores(table)
    scores |= {key: structure[name] for name, key in _KEYS.items()}
    scores["NCE F-measure"] = float(f_score(structure["s_over"], structure["s_under"], 1))
    scores["Mutual Information"] = structure["mutual_information"] * math.log(2)  # mir_eval reports nats, not bits.
    return scores | chance_corrected_scores(table)


def _fit_to_span(labels: list[Label], end: float) -> list[Label]:
    """Trim or pad the labels so that they run from 0 to `end`.

    As in mir_eval, the padding at the start and the padding at the end each get a label that nothing else has.
    """
    trimmed = [Label(TimeRange(time.begin, min(time.end, end)), text) for time, text in labels if time.begin < end]
    first = min((label.time.begin for label in trimmed), default=end)
    last = max((label.time.end for label in trimmed), default=end)
    # These two labels cannot clash with the real ones, which are all in lower case.
    padding = Label(TimeRange(0, first), "Before"), Label(TimeRange(last, end), "After")
    return [*(label for label in padding if label.time.length > 0), *trimmed]
