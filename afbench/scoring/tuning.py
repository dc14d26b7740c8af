"""Choose a threshold, the minimum match score that is accepted, so as to maximise a metric on tuning queries.

Tuning queries are separate from the test queries on which the matcher is then scored.
"""

import numpy as np

from afbench.scoring.ranges import Floats

TUNING_FRACTION = 1 / 4  # This is a condition's number of tuning chunks divided by its number of test chunks.
FEWEST_TUNING_QUERIES = 16  # With fewer tuning queries than this, the choice would be too noisy.
# Plotted against the threshold, the metric has several peaks. Two peaks are treated as about equally good if their
# heights differ by less than a noise margin. The margin is the amount by which the metric typically falls when this
# many correct matches are rejected.
_NOISE_MARGIN_MATCHES = 16
_MAX_NOISE_MARGIN = 0.01  # The noise margin is never larger than this, on the metric's scale of 0 to 1.


def middle_of_best_range(thresholds: Floats, objective: Floats) -> float:
    """Return a threshold in the middle of the range of thresholds that maximises the metric.

    `objective[i]` is the metric at `thresholds[i]`, and the thresholds are ascending. For example, if the metric is at
    its maximum at the thresholds 4 and 6, and is lower at 2 and 8, then every threshold above 2 and up to 6 is best.
    The result is the middle of that range, which is 4. If the maximum extends down to the lowest threshold, the result
    is the lowest threshold.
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
    highest is mostly noise. This function therefore averages the positions of the peaks, giving more weight to higher
    ones. Among the peaks that are within two noise margins of the highest, it picks the one nearest to that average.
    From one random set of queries to another, this choice varies half as much as the position of the highest peak. The
    threshold is placed in the middle of the range of thresholds that give the chosen peak's value.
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
    """Round a threshold to eight significant digits, or to more if rounding would change which `scores` it accepts."""
    # Any float can be written exactly with 17 significant digits.
    roundings = (float(f"{threshold:.{digits}g}") for digits in range(8, 18))
    return next(value for value in roundings if np.array_equal(scores >= value, scores >= threshold))


def _midpoint(rejected: float, accepted: float) -> float:
    """Return the threshold midway between two match scores, or `accepted` if no float lies between them."""
    midpoint = float(max((rejected + accepted) / 2, np.nextafter(rejected, accepted)))
    # Rounding removes the error of the addition, which would otherwise be printed, as in 7.970000000000001.
    rounded = float(f"{midpoint:.14g}")
    return rounded if rejected < rounded <= accepted else midpoint
