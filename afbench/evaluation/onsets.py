"""Score onset detection: precision and recall, and the effort of correcting the detector's output by hand."""

from collections.abc import Sequence

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.scoring.level import f_score
from afbench.scoring.matching import Points, hits, nearby_points
from afbench.scoring.ranges import TICKS, Floats, ticks
from afbench.scoring.simulated_review import ReviewedMatch, percentile_corrections, threshold_corrections, true_matches
from afbench.tables.labels import read_number_rows

ONSET_WINDOW = 0.05  # By default, an estimated onset is correct if it is within this many seconds of a true one.
# A detection function gives an onset strength for every frame. A file with evenly spaced times is read as a detection
# function, and not as a list of onsets, only if the times are at most this many seconds apart.
_LONGEST_HOP = 0.05
_PEAK_RADIUS = 0.03  # A peak must be the highest value within this many seconds on either side.


def as_points(times: Sequence[float] | np.ndarray) -> Points:
    """Convert `times`, which are in microseconds, to `Points`.

    Points can be paired only if they have the same group number. All of these get group 0, so any two can be paired.
    """
    return np.zeros(len(times), dtype=np.int64), np.array(times, dtype=np.int64)


def hit_rates(true: Points, estimated: Points, window: float) -> dict[str, float]:
    """Return precision, recall and F-measure, pairing true and estimated times one to one within `window` seconds."""
    hit_count = len(hits(true, estimated, round(window * TICKS)))
    precision, recall = hit_count / max(len(estimated[1]), 1), hit_count / max(len(true[1]), 1)
    return {"Precision": precision, "Recall": recall, "F-measure": float(f_score(recall, precision, 1))}


def read_estimate(path: PathLike, hop: float | None) -> tuple[Floats, Floats | None, float]:
    """Read an onset detector's output, which is either a list of onsets or an onset strength for every frame.

    The second form is called a detection function. The file is read as one if `hop` (the seconds between frames) is
    set, or if the file has times and strengths and the times are evenly and closely spaced. The candidate onsets are
    then the function's peaks, and the default threshold is one standard deviation above its mean. In a list of onsets,
    every onset is accepted by default.

    Returns:
        The candidates' times in seconds, their strengths (or None if the file has none), and the default threshold.
    """
    rows = read_number_rows(path, max_columns=1 if hop else 2)
    if hop:
        times, values = hop * np.arange(len(rows)), rows[:, 0]
    elif rows.shape[1] == 1:
        return np.sort(rows[:, 0]), None, -np.inf
    else:
        times, values = rows[np.argsort(rows[:, 0], kind="stable")].T
        steps = np.diff(times)
        is_sampled = len(steps) >= 20 and 0 < steps.mean() <= _LONGEST_HOP and np.ptp(steps) <= 0.25 * steps.mean()
        if not is_sampled:
            return times, values, -np.inf
        hop = float(steps.mean())
    if not len(values):
        raise AfbenchError(f"{path} holds no values of a detection function; write one value on each line.")
    radius = max(round(_PEAK_RADIUS / hop), 1)
    neighbourhoods = np.lib.stride_tricks.sliding_window_view(
        np.pad(values, radius, constant_values=-np.inf), 2 * radius + 1
    )
    is_peak = (neighbourhoods.argmax(axis=1) == radius) & (values > values.min())
    return times[is_peak], values[is_peak], float(values.mean() + values.std())


def onset_scores(
    true_times: Floats, times: Floats, strengths: Floats | None, threshold: float, window: float, review_window: float
) -> dict[str, float]:
    """Return precision, recall and F-measure, and the correction-effort metrics of Valero-Mas and Iñesta.

    A correction adds a missed onset or deletes a false one. `r_gt` is the number of corrections per true onset.

    The `r_tc` metrics simulate a threshold that is adjusted after each correction. Each is the number of corrections
    with the adjusted threshold, divided by the number with a fixed threshold. The `r_tc` metrics are computed only if
    the onsets have `strengths`. See `afbench.scoring.simulated_review` for how the threshold adapts.
    """
    true, candidates = as_points(ticks(true_times)), as_points(ticks(times))
    accepted = candidates if strengths is None else as_points(candidates[1][strengths >= threshold])
    found = len(hits(true, accepted, round(window * TICKS)))
    corrections_if_fixed = len(true_times) + len(accepted[1]) - 2 * found
    scores = hit_rates(true, accepted, window) | {"r_gt": corrections_if_fixed / max(len(true_times), 1)}
    if strengths is None:
        return scores
    correct = true_matches(*nearby_points(true, candidates, round(window * TICKS)), strengths)
    reviewed = [
        ReviewedMatch(time, strength, index in correct)
        for index, (time, strength) in enumerate(zip(times, strengths, strict=True))
    ]
    policies = {
        "r_tc_threshold": threshold_corrections(reviewed, threshold),
        "r_tc_percentile": percentile_corrections(reviewed, threshold, review_window),
    }
    with_no_candidate = len(true_times) - len(correct)
    for name, corrections in policies.items():
        scores[name] = (
            (with_no_candidate + len(list(corrections))) / corrections_if_fixed if corrections_if_fixed else 1.0
        )
    return scores
