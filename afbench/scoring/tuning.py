"""Choosing a threshold on a matcher's scores."""

import numpy as np

from afbench.scoring.ranges import Floats

TUNING_FRACTION = 1 / 4  # a condition's tuning chunks, as a share of its test chunks
FEWEST_TUNING_QUERIES = 16  # with fewer, a choice is too much a matter of chance
# A peak of the tuning score is as good as the highest, but for chance, if about so many answers part them,
_DOUBTFUL_ANSWERS = 16
_MOST_DOUBT = 0.01  # and never more than about this much of the score


def middle_of_the_best(thresholds: Floats, goal: Floats) -> float:
    """Midway between the lowest score that the best `goal` needs, and the highest that would spoil it."""
    is_best = goal >= goal.max() - 1e-12
    highest = int(np.flatnonzero(is_best)[-1])
    spoiling = np.flatnonzero(~is_best[:highest])
    return _midpoint(thresholds[spoiling[-1]], thresholds[highest]) if len(spoiling) else float(thresholds[0])


def tuned_threshold(scores: Floats, goal: Floats) -> float | None:
    """`goal` is the score on the tuning queries if the answers under each of the ascending `scores` are dropped.

    None if it is best to drop none. Where right and wrong answers mingle, the goal has many peaks, and which is highest
    is chance. So this takes the peak at the centre of the high ones, which varies half as much between samples. The
    threshold lies midway between the scores that it parts.
    """
    if not len(scores) or goal[0] >= goal.max() - 1e-12:
        return None
    firsts = np.flatnonzero(np.abs(np.diff(goal, prepend=-np.inf)) > 1e-12)  # of each run of equal goals
    lasts, heights = np.append(firsts[1:], len(goal)) - 1, goal[firsts]
    steps = np.diff(heights)
    peaks = np.flatnonzero(np.append(True, steps > 0) & np.append(steps < 0, True))
    falls = -steps[steps < 0]  # what it costs to drop a right answer
    doubt = min(_DOUBTFUL_ANSWERS * np.median(falls), _MOST_DOUBT) if len(falls) else _MOST_DOUBT
    shortfall = (heights.max() - heights[peaks]) / doubt
    centre, high_peaks = np.average(peaks, weights=np.exp(-shortfall)), peaks[shortfall < 2]
    chosen = high_peaks[np.abs(high_peaks - centre).argmin()]
    return _midpoint(scores[firsts[chosen] - 1], scores[lasts[chosen]]) if chosen else None


def shortened(threshold: float, scores: Floats) -> float:
    """Round a threshold to eight digits, or to as many more as it needs to keep the same `scores`."""
    roundings = (float(f"{threshold:.{digits}g}") for digits in range(8, 18))  # 17 digits are always exact
    return next(value for value in roundings if np.array_equal(scores >= value, scores >= threshold))


def _midpoint(dropped: float, kept: float) -> float:
    """Return the threshold midway between two scores, or `kept` if no float lies between them."""
    return float(max((dropped + kept) / 2, np.nextafter(dropped, kept)))
