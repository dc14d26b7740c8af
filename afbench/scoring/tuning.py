"""Choosing a threshold on a matcher's scores."""

import numpy as np

from afbench.scoring.ranges import Floats

FEWEST_TUNING_QUERIES = 16  # with fewer, a choice is too much a matter of chance


def middle_of_the_best(thresholds: Floats, goal: Floats) -> float:
    """Midway between the lowest score that the best `goal` needs, and the highest that would spoil it."""
    is_best = goal >= goal.max() - 1e-12
    highest = int(np.flatnonzero(is_best)[-1])
    spoiling = np.flatnonzero(~is_best[:highest])
    return float((thresholds[spoiling[-1]] + thresholds[highest]) / 2 if len(spoiling) else thresholds[0])


def tuned_threshold(scores: Floats, goal: Floats) -> float | None:
    """`goal` is the score on the tuning queries if the answers under each of the ascending `scores` are dropped.

    None if it is best to drop none.
    """
    if not len(scores) or goal[0] >= goal.max() - 1e-12:
        return None
    return middle_of_the_best(scores, goal)
