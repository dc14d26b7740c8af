"""Choose a threshold, the minimum match score that is accepted, so as to maximise a metric on tuning queries.

Tuning queries are separate from the test queries on which the matcher is then scored.
"""

import numpy as np

from afbench.scoring.ranges import Floats

TUNING_FRACTION = 1 / 4  # A condition has this many tuning chunks for each of its test chunks.
FEWEST_TUNING_QUERIES = 16  # With fewer tuning queries than this, the choice would be too noisy.
# Two peaks of the tuning metric are treated as about equally good if their difference is within a noise margin. The
# margin is the typical cost of rejecting this many correct matches.
_NOISE_MARGIN_MATCHES = 16
_MAX_NOISE_MARGIN = 0.01  # The noise margin is never larger than this, on the metric's scale of 0 to 1.


def middle_of_best_range(thresholds: Floats, objective: Floats) -> float:
    """Return a threshold in the middle of the range of thresholds that maximises the metric.

    `objective[i]` is the metric at `thresholds[i]`, and the thresholds are ascending. The result is midway between the
    highest optimal threshold and the nearest lower threshold that is not optimal. If every lower threshold is optimal
    too, the result is the lowest threshold.
    """
    is_best = objective >= objective.max() - 1e-12
    highest = int(np.flatnonzero(is_best)[-1])
    worse = np.flatnonzero(~is_best[:highest])
    return _midpoint(thresholds[worse[-1]], thresholds[highest]) if len(worse) else float(thresholds[0])


def tuned_threshold(scores: Floats, objective: Floats) -> float | None:
    """Return the threshold that does best on the tuning queries, or None if it is best to accept every match.

    `scores` holds the distinct match scores in ascending order. `objective[i]` is the metric on the tuning queries when
    matches that score below `scores[i]` are rejected.

    Where the scores of correct and incorrect matches overlap, the metric has many local peaks, and which of them is
    highest is mostly noise. This function therefore picks the peak nearest to the weighted centre of the high peaks,
    which varies half as much between samples as the highest peak does. The threshold is placed midway between the
    highest rejected score and the lowest accepted score.
    """
    if not len(scores) or objective[0] >= objective.max() - 1e-12:
        return None
    # Collapse each run of equal values into one point, and record the first and last index of the run.
    run_starts = np.flatnonzero(np.abs(np.diff(objective, prepend=-np.inf)) > 1e-12)
    run_ends = np.append(run_starts[1:], len(objective)) - 1
    heights = objective[run_starts]
    steps = np.diff(heights)
    peaks = np.flatnonzero(np.append(True, steps > 0) & np.append(steps < 0, True))
    falls = -steps[steps < 0]  # Each fall is the cost of rejecting a correct match.
    noise_margin = min(_NOISE_MARGIN_MATCHES * np.median(falls), _MAX_NOISE_MARGIN) if len(falls) else _MAX_NOISE_MARGIN
    shortfall = (heights.max() - heights[peaks]) / noise_margin
    centre = np.average(peaks, weights=np.exp(-shortfall))
    high_peaks = peaks[shortfall < 2]
    chosen = high_peaks[np.abs(high_peaks - centre).argmin()]
    return _midpoint(scores[run_starts[chosen] - 1], scores[run_ends[chosen]]) if chosen else None


def round_threshold(threshold: float, scores: Floats) -> float:
    """Round a threshold to eight significant digits, or to more if that is needed to accept the same `scores`."""
    # Any float can be written exactly with 17 significant digits.
    roundings = (float(f"{threshold:.{digits}g}") for digits in range(8, 18))
    return next(value for value in roundings if np.array_equal(scores >= value, scores >= threshold))


def _midpoint(rejected: float, accepted: float) -> float:
    """Return the threshold midway between two match scores, or `accepted` if no float lies between them."""
    return float(max((rejected + accepted) / 2, np.nextafter(rejected, accepted)))
