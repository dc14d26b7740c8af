"""The false-alarm rate at every threshold, and the lowest threshold that keeps the rate within a budget.

A false alarm is a match in audio that is not in the catalogue. A threshold is the minimum match score that is accepted,
and a false-alarm budget is the number of false alarms per hour that a matcher is allowed.
"""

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

# The number of bootstrap resamples that estimate the uncertainty of a chosen threshold.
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
# A curve gets this many points for each tenfold increase in the number of false alarms.
_POINTS_FOR_EACH_DECADE = 12
# This sets the exponent of the random track weights in `Alarms.resampled_thresholds`. With this many tracks or fewer,
# the exponent is 2. `make simulate` checks this choice.
_FEW_TRACKS = 4


class Rate(NamedTuple):
    """A number of false alarms, and their rate per hour with its 95% confidence interval."""

    alarms: int
    per_hour: float
    low: float
    high: float


@dataclass(frozen=True)
class Alarms:
    """One matcher's matches in audio that is not in the catalogue, from which false alarms are counted.

    Matches of the same query and reference that overlap or nearly touch form a single false alarm, which is attributed
    to the earliest of them. The threshold affects this merging. Suppose that a match with a score of 9 overlaps an
    earlier match with a score of 5. At thresholds up to 5, both are accepted, and the later match merges into the
    earlier one. At thresholds above 5 and up to 9, the later match starts a false alarm of its own. In general, a match
    starts a false alarm when `joined_at < threshold <= score`.

    Attributes:
        score: The score of each match.
        joined_at: For each match, the highest threshold at which it merges into an earlier match (see
            `joining_scores`).
        track: For each match, the index of the track that the query audio came from. A few tracks tend to cause most of
            the false alarms.
        tracks: The number of tracks, including those that caused no false alarm.
        hours: The length of the audio.
        repeats: The average number of times that each second of source audio occurs in the queries.
        other_scores: The scores of the matcher's other matches, such as its correct ones. `threshold_for` places a
            threshold just above the score of a false alarm. If one of these scores lies in that small gap, the
            threshold is lowered to that score, so that its match is still accepted.
    """

    score: Floats
    joined_at: Floats
    track: Ints
    tracks: int
    hours: float
    repeats: float = 1
    other_scores: Floats = field(default_factory=lambda: np.zeros(0))

    def counted_at(self, threshold: float | None) -> np.ndarray:
        """Return a mask of the matches that start a false alarm. A threshold of None accepts every match."""
        if threshold is None:
            return np.isneginf(self.joined_at)
        return (self.joined_at < threshold) & (threshold <= self.score)

    def rate_at(self, threshold: float | None) -> Rate:
        """Return the false-alarm rate at a threshold, with its 95% confidence interval.

        The interval treats tracks, not queries, as the independent observations. To be cautious, the upper bound adds
        one imaginary track. The imaginary track causes as many false alarms as the worst real track, and no fewer than
        `repeats`.
        """
        by_track = np.bincount(self.track[self.counted_at(threshold)])
        low, high = total_interval(by_track, max(by_track.max(initial=1), self.repeats))
        return Rate(int(by_track.sum()), float(by_track.sum()) / self.hours, low / self.hours, high / self.hours)

    def threshold_for(self, budget: float, weights: Floats | None = None) -> float | None:
        """Return the lowest threshold that gives at most `budget` false alarms per hour.

        Every higher threshold also stays within the budget. The result is None if no threshold is needed to stay within
        the budget. If `weights` is passed, the false alarms of each track are multiplied by that track's weight.
        """
        scores, alarm_counts = self._alarms_by_threshold(np.ones(self.tracks) if weights is None else weights)
        too_many = np.flatnonzero(alarm_counts > budget * self.hours + 1e-9)
        if not len(too_many):
            return None
        position = int(too_many[-1])
        higher_scores = self.other_scores[self.other_scores > scores[position]]
        return float(higher_scores.min(initial=_just_above(scores, position)))

    def budget_for(self, threshold: float | None) -> float:
        """Return the highest false-alarm rate per hour at `threshold` or at any higher threshold.

        This is the smallest budget that would allow `threshold`, and is usually the rate at `threshold` itself. It is
        larger only if raising the threshold removes a weak match that connected two strong ones, and so splits one
        false alarm into two.
        """
        scores, alarm_counts = self._alarms_by_threshold(np.ones(self.tracks))
        return float(alarm_counts[scores >= (-np.inf if threshold is None else threshold)].max(initial=0)) / self.hours

    def resampled_thresholds(self, budget: float, seed: int = 0) -> Floats:
        """Return a bootstrap distribution of the threshold for `budget`, with minus infinity for no threshold.

        The distribution shows how the threshold would vary if the queries were cut from different tracks. Each resample
        gives the tracks random weights (Rubin, "The Bayesian Bootstrap"). The weights depend only on the seed and the
        number of tracks, so the thresholds of two matchers that fail on the same tracks vary together.

        A small set of tracks tends to miss the rare tracks that cause most false alarms. With the standard weights, the
        thresholds would therefore vary too little and be too low. To compensate, the weights are made more uneven by
        raising them to a power. The exponent is 1.4 for ten tracks, and approaches 1 for many tracks.
        """
        rng = np.random.default_rng(seed)
        power = 1 + _FEW_TRACKS / max(self.tracks, _FEW_TRACKS)
        weightings = (rng.standard_exponential(self.tracks) ** power for _ in range(THRESHOLD_RESAMPLES))
        thresholds = (self.threshold_for(budget, weights) for weights in weightings)
        return np.array([-np.inf if threshold is None else threshold for threshold in thresholds])

    def thresholds_of_a_curve(self) -> list[float | None]:
        """Choose the thresholds at which to plot recall against false alarms, from highest to lowest.

        The thresholds are chosen so that the numbers of false alarms are evenly spaced on a logarithmic axis. The last
        item is None, which means no threshold.
        """
        max_alarms = max(len(self.score), 1)
        counts = np.unique(
            np.geomspace(1, max_alarms, 2 + round(_POINTS_FOR_EACH_DECADE * math.log10(max_alarms))).round()
        )
        thresholds = [self.threshold_for(count / self.hours) for count in (0, *counts)]
        return list(dict.fromkeys([*thresholds, None]))

    def _alarms_by_threshold(self, weights: Floats) -> tuple[Floats, Floats]:
        """Count the false alarms at every possible threshold, multiplying each by the weight of its track.

        Return the thresholds, which are the distinct match scores in ascending order, and the count at each.
        """
        scores, last, first = self._spans
        weight = weights[self.track] * (first <= last)
        changes = np.bincount(first, weight, len(scores) + 1) - np.bincount(last + 1, weight, len(scores) + 1)
        return scores, np.cumsum(changes)[:-1]

    @cached_property
    def _spans(self) -> tuple[Floats, Ints, Ints]:
        """Find the range of thresholds at which each match starts a false alarm.

        Return three arrays: `scores`, `last` and `first`. `scores` holds the distinct match scores in ascending order.
        Match `i` starts a false alarm at the thresholds from `scores[first[i]]` to `scores[last[i]]`, inclusive.
        """
        scores, last = np.unique(self.score, return_inverse=True)
        return scores, last, np.searchsorted(scores, self.joined_at, side="right")


def joining_scores(pair: Ints, begin: Floats, end: Floats, score: Floats, pause: float = LONGEST_PAUSE) -> Floats:
    """Return, for each match, the highest threshold at which it merges into an earlier match.

    A match can merge into an earlier match that has the same `pair` number, which means the same query and reference.
    The two must overlap, or be at most `pause` seconds apart. They merge as long as the earlier match is accepted,
    so the result is the highest score of any such earlier match, or minus infinity if there is none.

    `begin` and `end` are in seconds of the query. If a matcher reports no times, pass zeros, so that each pair counts
    as one false alarm.
    """
    joined_at = np.full(len(pair), -np.inf)
    rows_sharing_a_pair = np.flatnonzero(np.bincount(pair)[pair] > 1)
    order = rows_sharing_a_pair[
        np.lexsort((-score[rows_sharing_a_pair], begin[rows_sharing_a_pair], pair[rows_sharing_a_pair]))
    ]
    # This heap holds the negated score of each earlier match, and the latest time at which another match can join it.
    earlier: list[tuple[float, float]] = []
    previous_pair = -1
    columns = (values[order].tolist() for values in (pair, begin, end, score))
    for row, match_pair, match_begin, match_end, match_score in zip(order.tolist(), *columns, strict=True):
        if match_pair != previous_pair:
            earlier = []
            previous_pair = match_pair
        while earlier and earlier[0][1] < match_begin:
            heapq.heappop(earlier)
        if earlier:
            joined_at[row] = -earlier[0][0]
        heapq.heappush(earlier, (-match_score, match_end + pause + 1e-9))
    return joined_at


def stricter(first: float | None, second: float | None) -> float | None:
    """Return the higher of two thresholds. None means no threshold, and so is the lowest."""
    return max((threshold for threshold in (first, second) if threshold is not None), default=None)


def distinct_fraction(track: ArrayLike, begin: ArrayLike, length: ArrayLike) -> float:
    """Return the length of distinct audio in a set of excerpts, as a fraction of the excerpts' total length.

    The arrays have one item per excerpt: the name of its source `track`, and its `begin` and `length` in that track.
    The result is 1 if no audio is repeated, or if there is no audio.
    """
    columns = {"track": np.asarray(track), "begin": np.asarray(begin, float), "length": np.asarray(length, float)}
    excerpts = pd.DataFrame(columns).sort_values(["track", "begin"])
    total = excerpts["length"].sum()
    if not total:
        return 1.0
    end = excerpts["begin"] + excerpts["length"]
    latest_earlier_end = end.groupby(excerpts["track"]).cummax().groupby(excerpts["track"]).shift(fill_value=0)
    new_lengths = (end - np.maximum(excerpts["begin"], latest_earlier_end)).clip(lower=0)
    return round(float(new_lengths.sum() / total), 9)


def hours_to_verify(budget: float) -> float:
    """Return how many hours of audio must give no false alarm, to show that the rate is within `budget`.

    After that many hours, the upper bound of the 95% Poisson interval of the rate equals the budget.
    """
    return -math.log(TAIL) / budget


def micro_average_precision(scores: Floats, is_right: np.ndarray, right_pairs: int) -> float:
    """Return the micro-average precision: the area under one precision-recall curve for all queries together.

    `scores` and `is_right` have one item for each query-reference pair that the matcher reported. `right_pairs` is
    the number of annotated pairs. Pairs with equal scores are accepted together. See Douze et al., "The 2021 Image
    Similarity Dataset and Challenge".
    """
    _, position = np.unique(-scores, return_inverse=True)
    right, reported = np.bincount(position, is_right), np.bincount(position)
    return float(right @ (np.cumsum(right) / np.cumsum(reported)) / max(right_pairs, 1))


def parse_budget(budget: str | float) -> float:
    """Convert a budget such as `2/h` or `1/day` to false alarms per hour. A number is taken to be per hour already."""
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
    """Return a short decimal number that is slightly above `scores[position]`. `scores` must be ascending.

    For example, if the scores are 5, 7 and 9, the number just above 7 is 7.001. More decimal places are used if the
    score has decimals of its own, or if the neighbouring scores are closer.
    """
    score = float(scores[position])
    gaps = np.diff(scores[max(position - 1, 0) : position + 2])
    gap = float(gaps.min()) if len(gaps) else abs(score) or 1e-6
    digits = 3 - math.floor(math.log10(min(max(gap, 1e-290), 1e290)))
    digits = max(digits, 3 + len(np.format_float_positional(score, trim="-").partition(".")[2]))
    above = max(round(round(score, digits) + 10.0**-digits, digits), math.nextafter(score, math.inf))
    # A threshold above the next score would reject that score too, so the result is capped there.
    return float(scores[position + 1 : position + 2].min(initial=above))
