"""False alarms at every threshold, and the lowest threshold that keeps them within a budget."""

import heapq
import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from afbench.common.errors import UsageError
from afbench.scoring.alarms import LONGEST_PAUSE
from afbench.scoring.confidence import TAIL, total_interval
from afbench.scoring.ranges import Floats, Ints

THRESHOLD_RESAMPLES = 200
_HOURS_IN = {
    "s": 1 / 3600,
    "min": 1 / 60,
    "h": 1,
    "hour": 1,
    "d": 24,
    "day": 24,
    "week": 168,
    "month": 730,
    "year": 8766,
}
_BUDGET = re.compile(r"\s*(\d*\.?\d+(?:e-?\d{1,2})?)\s*/\s*([a-z]+)\s*")
_POINTS_FOR_EACH_DECADE = 12
_FEW_TRACKS = 4  # with so few, the resampling weights are squared; `make simulate` checks the choice


class Rate(NamedTuple):
    """A number of false alarms, and their rate per hour with its 95% bounds."""

    alarms: int
    per_hour: float
    low: float
    high: float


@dataclass(frozen=True)
class Alarms:
    """One matcher's matches on `hours` of audio that has no answer. Each array has an item for each match.

    Matches of one query and reference that touch are one false alarm, which is counted at the earliest of them. So a
    match counts at the thresholds above `joined_at` and up to its `score`. False alarms cluster by the `track` that
    the audio came from, which is a number under `tracks`. If audio was repeated, each second was heard `repeats` times
    on average. `other_scores` are the matcher's scores elsewhere, which a threshold drops only if it must.
    """

    score: Floats
    joined_at: Floats
    track: Ints
    tracks: int
    hours: float
    repeats: float = 1
    other_scores: Floats = field(default_factory=lambda: np.zeros(0))

    def counted_at(self, threshold: float | None) -> np.ndarray:
        """Return which matches each begin a false alarm. A threshold of None keeps every match."""
        if threshold is None:
            return np.isneginf(self.joined_at)
        return (self.joined_at < threshold) & (threshold <= self.score)

    def rate_at(self, threshold: float | None) -> Rate:
        """Return the rate at a threshold. The interval treats tracks, and not queries, as independent.

        Its upper bound allows for one unseen track with as many false alarms as the worst that was seen, and at
        least one for each repeat of the audio.
        """
        by_track = np.bincount(self.track[self.counted_at(threshold)])
        low, high = total_interval(by_track, max(by_track.max(initial=1), self.repeats))
        return Rate(int(by_track.sum()), float(by_track.sum()) / self.hours, low / self.hours, high / self.hours)

    def threshold_for(self, budget: float, weights: Floats | None = None) -> float | None:
        """Return the lowest threshold from which on the rate stays within `budget` false alarms an hour.

        It is None if all matches together are within the budget. With `weights`, a track's alarms count that often.
        """
        scores, steps = self._steps(np.ones(self.tracks) if weights is None else weights)
        too_many = np.flatnonzero(steps > budget * self.hours + 1e-9)
        if not len(too_many):
            return None
        position = int(too_many[-1])
        return float(self.other_scores[self.other_scores > scores[position]].min(initial=_just_above(scores, position)))

    def budget_for(self, threshold: float | None) -> float:
        """Return the smallest budget that allows `threshold`, which is the highest rate at it or at any stricter one.

        That exceeds the rate at the threshold itself only where weak matches join strong ones into one false alarm.
        """
        scores, steps = self._steps(np.ones(self.tracks))
        return float(steps[scores >= (-np.inf if threshold is None else threshold)].max(initial=0)) / self.hours

    def resampled_thresholds(self, budget: float, seed: int = 0, resamples: int = THRESHOLD_RESAMPLES) -> Floats:
        """Return the thresholds that other such tracks might have given, with minus infinity in place of None.

        The tracks get random weights, as in Rubin, "The Bayesian Bootstrap". The weights depend only on the seed and
        the number of tracks, so two matchers that stumble over the same tracks vary together.

        A small sample tends to lack the rare tracks that raise most false alarms, so plain weights would vary too
        little and err on the lenient side. So they are raised to a power: 1.4 for ten tracks, and near 1 for many.
        """
        rng, power = np.random.default_rng(seed), 1 + _FEW_TRACKS / max(self.tracks, _FEW_TRACKS)
        weightings = (rng.standard_exponential(self.tracks) ** power for _ in range(resamples))
        thresholds = (self.threshold_for(budget, weights) for weights in weightings)
        return np.array([-np.inf if threshold is None else threshold for threshold in thresholds])

    def thresholds_of_a_curve(self) -> list[float | None]:
        """Return descending thresholds whose numbers of false alarms are spread evenly on a logarithmic axis."""
        most = max(len(self.score), 1)
        counts = np.unique(np.geomspace(1, most, 2 + round(_POINTS_FOR_EACH_DECADE * math.log10(most))).round())
        return list(dict.fromkeys([*(self.threshold_for(count / self.hours) for count in (0, *counts)), None]))

    def _steps(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the distinct scores in ascending order, and the weighted number of false alarms at each."""
        scores, last, first = self._spans
        weight = weights[self.track] * (first <= last)
        changes = np.bincount(first, weight, len(scores) + 1) - np.bincount(last + 1, weight, len(scores) + 1)
        return scores, np.cumsum(changes)[:-1]

    @cached_property
    def _spans(self) -> tuple[Floats, Ints, Ints]:
        """The distinct scores, and for each match the positions of the last and the first at which it counts."""
        scores, last = np.unique(self.score, return_inverse=True)
        return scores, last, np.searchsorted(scores, self.joined_at, side="right")


def joining_scores(pair: Ints, begin: Floats, end: Floats, score: Floats) -> Floats:
    """Return, for each match, the highest score of an earlier match of its `pair` that it touches, or minus infinity.

    Times are seconds of the query. If a matcher gives no times, pass zeros, and each pair is one false alarm.
    """
    joined_at = np.full(len(pair), -np.inf)
    contested = np.flatnonzero(np.bincount(pair)[pair] > 1)
    order = contested[np.lexsort((-score[contested], begin[contested], pair[contested]))]
    earlier: list[tuple[float, float]] = []  # a heap of negated scores, each with the time that its match reaches
    previous = -1
    columns = (values[order].tolist() for values in (pair, begin, end, score))
    for row, own_pair, own_begin, own_end, own_score in zip(order.tolist(), *columns, strict=True):
        if own_pair != previous:
            earlier, previous = [], own_pair
        while earlier and earlier[0][1] < own_begin:
            heapq.heappop(earlier)
        if earlier:
            joined_at[row] = -earlier[0][0]
        heapq.heappush(earlier, (-own_score, own_end + LONGEST_PAUSE + 1e-9))
    return joined_at


def stricter(first: float | None, second: float | None) -> float | None:
    """Return the higher of two thresholds, where None keeps every match."""
    return max((threshold for threshold in (first, second) if threshold is not None), default=None)


def distinct_fraction(track: ArrayLike, begin: ArrayLike, length: ArrayLike) -> float:
    """Return the length of the union of some excerpts, divided by the sum of their lengths.

    Each excerpt has an item in each array: the name of its source `track`, and its `begin` and `length` there. The
    result is 1 if no audio is repeated, or if there is none.
    """
    columns = {"track": np.asarray(track), "begin": np.asarray(begin, float), "length": np.asarray(length, float)}
    excerpts = pd.DataFrame(columns).sort_values(["track", "begin"])
    if not (total := excerpts["length"].sum()):
        return 1.0
    end = excerpts["begin"] + excerpts["length"]
    reached = end.groupby(excerpts["track"]).cummax().groupby(excerpts["track"]).shift(fill_value=0)
    return round(float((end - np.maximum(excerpts["begin"], reached)).clip(lower=0).sum() / total), 9)


def hours_to_show(budget: float) -> float:
    """Return the hours without any false alarm after which the 95% interval of the rate lies within `budget`."""
    return -math.log(TAIL) / budget


def micro_average_precision(scores: Floats, is_right: np.ndarray, right_pairs: int) -> float:
    """Return the area under the precision-recall curve of all pairs of a query and a reference, ranked together.

    Each item is a pair that was claimed, and `right_pairs` is the number that should have been. Tied scores enter
    together. See Douze et al., "The 2021 Image Similarity Dataset and Challenge".
    """
    _, position = np.unique(-scores, return_inverse=True)
    right, claimed = np.bincount(position, is_right), np.bincount(position)
    return float(right @ (np.cumsum(right) / np.cumsum(claimed)) / max(right_pairs, 1))


def parse_budget(budget: str | float) -> float:
    """Return false alarms an hour, from text such as `2/h` or `1/day`, or from that number itself."""
    rate = math.nan if isinstance(budget, str | bool) else float(budget)
    if isinstance(budget, str) and (parts := _BUDGET.fullmatch(budget.lower())) and parts[2] in _HOURS_IN:
        rate = float(parts[1]) / _HOURS_IN[parts[2]]
    if not 1e-9 <= rate <= 1e9:
        raise UsageError(
            f"--false-alarms {budget} is not a rate above zero; write it as 2/h or 1/day "
            "(or per min, week, month or year)."
        )
    return rate


def _just_above(scores: Floats, position: int) -> float:
    """Return a decimal just above one of the ascending `scores`, with three more places than it or its gaps need."""
    score, gaps = float(scores[position]), np.diff(scores[max(position - 1, 0) : position + 2])
    gap = float(gaps.min()) if len(gaps) else abs(score) or 1e-6
    digits = 3 - math.floor(math.log10(min(max(gap, 1e-290), 1e290)))
    digits = max(digits, 3 + len(np.format_float_positional(score, trim="-").partition(".")[2]))
    above = max(round(round(score, digits) + 10.0**-digits, digits), math.nextafter(score, math.inf))
    return float(scores[position + 1 : position + 2].min(initial=above))  # it never drops the next score
