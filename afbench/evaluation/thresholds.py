"""What a matcher's score is worth: the precision-recall curve, and thresholds that are chosen without peeking."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from afbench.evaluation.results import Rates, Thresholds
from afbench.evaluation.systems import Benchmark
from afbench.scoring.level import Ratio, Ratios, map_ratios
from afbench.scoring.ranges import Floats, Ints
from afbench.scoring.tally import Tally
from afbench.scoring.tuning import middle_of_the_best

_POINTS_ON_A_CURVE = 100


def threshold_scores(benchmark: Benchmark, tally: Tally, precision: float) -> Thresholds | None:
    """`curve`, on all queries; the `best` threshold and the one `at_precision`, chosen on half and scored on the rest.

    None if the matcher gives no score. A choice is None if no threshold qualifies.
    """
    level, pairing, sign = tally.level, tally.pairing, tally.options.sign
    if pairing.score is None or not len(pairing.score):
        return None
    draws = benchmark.draws(pairing)
    half_of_query = np.random.default_rng(tally.options.seed).permutation(draws.count)[draws.of_query] % 2
    thresholds = np.unique(pairing.score)
    ratios = ratios_at_every_threshold(tally, thresholds, half_of_query)
    tuning = level.rates(map_ratios(ratios, lambda values: values[:, 0]))

    def held_out(goal: Floats) -> dict[str, float] | None:
        if draws.count < 2 or not (goal > 0).any():
            return None
        threshold = middle_of_the_best(thresholds, goal)
        kept = Tally(level, pairing.above(threshold), tally.options)
        is_held_out = half_of_query[kept.row_queries] == 1
        rates = level.rates(map_ratios(kept.ratios(), lambda values: values[is_held_out].sum()))
        return {"threshold": sign * threshold, **{name: float(rate) for name, rate in rates.items()}}

    curve = pd.DataFrame({"threshold": sign * thresholds, **level.rates(map_ratios(ratios, lambda v: v.sum(axis=1)))})
    is_precise = tuning["precision"] >= precision if "precision" in tuning else False
    return {
        "curve": cast(list[Rates], _thinned(curve, level.main_rate).to_dict("records")),
        "best": held_out(tuning[level.main_rate]),
        "at_precision": held_out(np.where(is_precise, tuning[level.found_rate], 0)),
    }


def ratios_at_every_threshold(tally: Tally, thresholds: Floats, half_of_query: Ints) -> Ratios:
    """Return the exact summed shares at each ascending threshold (rows), for each half of the queries (columns).

    They are the shares with no match at all, plus the gains of the matches that reach the threshold.
    """
    pairing = tally.pairing.best_first()
    gains = tally.level.gains(pairing, tally.options)
    if gains is None:
        pairing, gains = tally.pairing, _gains_by_recounting(tally)
    assert pairing.score is not None
    reached = np.searchsorted(thresholds, pairing.score, side="right")  # the number of thresholds that each reaches
    cell = 2 * reached + half_of_query[pairing.pair_query[pairing.matches.pair]]

    def totals(initial: np.ndarray, gain: np.ndarray) -> Floats:
        changes = np.bincount(cell, gain, 2 * len(thresholds) + 2).reshape(-1, 2)[1:]
        with_no_match = np.bincount(half_of_query[tally.row_queries], initial, 2)
        return np.round(with_no_match + np.cumsum(changes[::-1], axis=0)[::-1], 9)

    return {
        name: Ratio(totals(share.part, gains[name].part), totals(share.whole, gains[name].whole), share.if_empty)
        for name, share in _shares_with(tally, np.zeros(0, np.int64)).items()
    }


def pooled_ratios_at(tally: Tally, thresholds: Sequence[float] | Floats) -> Ratios:
    """Return the totals of all queries at each threshold, in any order. Matches without scores are always kept."""
    if tally.pairing.score is None or not len(tally.pairing.score):
        return map_ratios(tally.ratios(), lambda values: np.full(len(thresholds), values.sum()))
    ascending, position = np.unique(thresholds, return_inverse=True)
    halves = ratios_at_every_threshold(tally, ascending, np.zeros(len(tally.pairing.query_ids), np.int64))
    return map_ratios(halves, lambda values: values[position, 0])


def _shares_with(tally: Tally, kept: np.ndarray) -> Ratios:
    """Return each row's shares when only the `kept` matches count."""
    return Tally(tally.level, tally.pairing.with_matches(kept), tally.options).ratios()


def _gains_by_recounting(tally: Tally) -> Ratios:
    """Compute the gains of a level that has no formula for them, with one count for each distinct score in a pair.

    All pairs are counted together with their best score alone, then with their best two, and so on. Each change is
    credited to one of the matches that caused it. If the level's rows are not pairs, whole queries take their place.
    """
    pairing, by_pair = tally.pairing, tally.level.row == "pair"
    match_group = pairing.matches.pair if by_pair else pairing.pair_query[pairing.matches.pair]
    row_group = np.arange(pairing.pairs) if by_pair else tally.row_queries
    groups = pairing.pairs if by_pair else len(pairing.query_ids)
    step = pd.Series(pairing.score).groupby(match_group).rank(method="dense", ascending=False).to_numpy(np.int64)
    before = _shares_with(tally, step == 0)
    gains = map_ratios(before, lambda _: np.zeros(len(step)))
    for number in range(1, step.max(initial=0) + 1):
        added = np.flatnonzero(step == number)
        changed, first = np.unique(match_group[added], return_index=True)
        after = _shares_with(tally, step <= number)
        for name, gain in gains.items():
            new, old = after[name], before[name]
            gain.part[added[first]] = np.bincount(row_group, 1.0 * new.part - old.part, groups)[changed]
            gain.whole[added[first]] = np.bincount(row_group, 1.0 * new.whole - old.whole, groups)[changed]
        before = after
    return gains


def _thinned(curve: pd.DataFrame, main_rate: str) -> pd.DataFrame:
    """Points that are evenly spread along the curve's length, with its best one."""
    if len(curve) <= _POINTS_ON_A_CURVE:
        return curve
    length = curve.drop(columns="threshold").diff().abs().sum(axis=1).cumsum().to_numpy()
    spread = np.searchsorted(length, np.linspace(0, length[-1], _POINTS_ON_A_CURVE - 2))
    return curve.iloc[np.unique([*spread, len(curve) - 1, curve[main_rate].argmax()])]
