"""The `timeline` stage."""

import math
from collections.abc import Sequence

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.segments import Label, TimeRange
from afbench.scoring.level import f_score
from afbench.scoring.matching import Points, distances, hits
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TICKS
from afbench.scoring.segmentation import segmentation_scores
from afbench.scoring.timelines import contingency_table, flatten
from afbench.tables.labels import read_labels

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
    reference: PathLike, estimate: PathLike, *, windows: Sequence[float] | None = None, frame_size: float = 0.1
) -> dict[str, float]:
    """Score two label files as segmentations, or two lists of times as onsets.

    Args:
        reference: The true labels or times.
        estimate: The labels or times to score.
        windows: The seconds within which a time is a hit: by default 0.5 and 3 for boundaries, and 0.05 for onsets.
        frame_size: The seconds in a frame.

    Returns:
        Each score by name. Where mir_eval has the score, the name is the same.

    Example:
        >>> afbench.timeline("truth.lab", "truth.lab")["Pairwise F-measure"]
        1.0
    """
    options = ScoringOptions.among(locals())
    true, found = _in_ticks(read_labels(reference)), _in_ticks(read_labels(estimate))
    holds_events = {all(not label.time.length for label in labels) for labels in (true, found) if labels}
    if len(holds_events) > 1:
        raise AfbenchError(
            f"One of {reference} and {estimate} holds events and the other segments; give two of a kind."
        )
    if holds_events != {True}:
        return _segment_scores(true, found, options.windows, round(frame_size * TICKS))
    true_onsets, found_onsets = (_points([label.time.begin for label in labels]) for labels in (true, found))
    scores: dict[str, float] = {}
    for window in windows or (0.05,):
        suffix = f"@{float(window)}" if windows and len(windows) > 1 else ""
        scores |= {key + suffix: value for key, value in _hit_rates(true_onsets, found_onsets, window).items()}
    return scores


def _in_ticks(labels: Sequence[Label]) -> list[Label]:
    return [Label(TimeRange(round(begin * TICKS), round(end * TICKS)), text.lower()) for (begin, end), text in labels]


def _points(times: Sequence[float]) -> Points:
    return np.zeros(len(times), dtype=np.int64), np.array(times, dtype=np.int64)


def _hit_rates(true: Points, found: Points, window: float) -> dict[str, float]:
    hit = len(hits(true, found, round(window * TICKS)))
    precision, recall = hit / max(len(found[1]), 1), hit / max(len(true[1]), 1)
    return {"Precision": precision, "Recall": recall, "F-measure": float(f_score(recall, precision, 1))}


def _segment_scores(true: list[Label], found: list[Label], windows: Sequence[float], frame: int) -> dict[str, float]:
    end = max((label.time.end for label in true), default=0)
    true, found = _fit_to_span(true, end), _fit_to_span(found, end)
    edges = [_points(sorted({time for label in side for time in label.time})) for side in (true, found)]
    scores = {
        f"{key}@{float(window)}": value
        for window in windows
        for key, value in _hit_rates(edges[0], edges[1], window).items()
    }
    for key, (one, other) in (("Ref-to-est deviation", edges), ("Est-to-ref deviation", edges[::-1])):
        scores[key] = float(np.median(distances(one, other))) / TICKS if end else 0.0
    structure = segmentation_scores(contingency_table(flatten(true), flatten(found), end, frame))
    scores |= {key: structure[name] for name, key in _KEYS.items()}
    scores["NCE F-measure"] = float(f_score(structure["s_over"], structure["s_under"], 1))
    return scores | {"Mutual Information": structure["mutual_information"] * math.log(2)}


def _fit_to_span(labels: list[Label], end: float) -> list[Label]:
    """Trimmed or padded to run from 0 to `end`. As in mir_eval, each padding has a label of its own."""
    kept = [Label(TimeRange(time.begin, min(time.end, end)), text) for time, text in labels if time.begin < end]
    first = min((label.time.begin for label in kept), default=end)
    last = max((label.time.end for label in kept), default=end)
    padding = Label(TimeRange(0, first), "Before"), Label(TimeRange(last, end), "After")  # other labels are lower case
    return [*(label for label in padding if label.time.length > 0), *kept]
