"""What a matcher's score is worth: the precision-recall curve, and thresholds that are chosen without peeking."""

from typing import cast

import numpy as np
import pandas as pd

from afbench.evaluation.results import Rates, Thresholds
from afbench.evaluation.systems import Benchmark
from afbench.scoring.level import Share, Shares, map_shares
from afbench.scoring.ranges import Floats, Ints
from afbench.scoring.tally import Tally
from afbench.scoring.tuning import middle_of_the_best

_POINTS_ON_A_CURVE = 100
_MOST_STEPS = 100  # different scores of one pair or query that are told apart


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
    shares = shares_at_every_threshold(tally, thresholds, half_of_query)
    tuning = level.rates(map_shares(shares, lambda values: values[:, 0]))

    def held_out(goal: Floats) -> dict[str, float] | None:
        if draws.count < 2 or not (goal > 0).any():
            return None
        threshold = middle_of_the_best(thresholds, goal)
        kept = Tally(level, pairing.above(threshold), tally.options)
        is_held_out = half_of_query[kept.row_queries] == 1
        rates = level.rates(map_shares(kept.shares(), lambda values: values[is_held_out].sum()))
        return {"threshold": sign * threshold, **{name: float(rate) for name, rate in rates.items()}}

    curve = pd.DataFrame({"threshold": sign * thresholds, **level.rates(map_shares(shares, lambda v: v.sum(axis=1)))})
    is_precise = tuning["precision"] >= precision if "precision" in tuning else False
    return {
        "curve": cast(list[Rates], _thinned(curve, level.main_rate).to_dict("records")),
        "best": held_out(tuning[level.main_rate]),
        "at_precision": held_out(np.where(is_precise, tuning[level.found_rate], 0)),
    }


def shares_at_every_threshold(tally: Tally, thresholds: Floats, half_of_query: Ints) -> Shares:
    """The summed shares when each threshold (rows) is applied, for each half of the queries (columns).

    A pair's counts change only at its own scores. So all pairs are counted together with their best match alone, then
    with their best two, and so on, and each change is booked at the score that caused it. Where a level looks at a
    whole query, the same is done for queries.
    """
    level, pairing = tally.level, tally.pairing
    assert pairing.score is not None
    by_pair = level.row == "pair"
    match_group = pairing.matches.pair if by_pair else pairing.pair_query[pairing.matches.pair]
    row_group = np.arange(pairing.pairs) if by_pair else tally.row_queries
    row_half = half_of_query[tally.row_queries]
    step = _steps(match_group, pairing.score, pairing.overlapping[1])

    def table(kept: np.ndarray) -> Floats:
        shares = Tally(level, pairing.with_matches(kept), tally.options).shares()
        return np.column_stack([values for share in shares.values() for values in (share.part, share.whole)]).astype(
            float
        )

    before = table(np.zeros(len(step), bool))
    changes = np.zeros((len(thresholds), 2, before.shape[1]))
    np.add.at(changes[-1], row_half, before)
    for number in range(int(step.max()) + 1):
        lowest = np.full(max(pairing.pairs, len(pairing.query_ids)), np.inf)
        np.minimum.at(lowest, match_group[step == number], pairing.score[step == number])
        after, rows = table(step <= number), np.flatnonzero(np.isfinite(lowest[row_group]))
        np.add.at(
            changes, (np.searchsorted(thresholds, lowest[row_group[rows]]), row_half[rows]), (after - before)[rows]
        )
        before = after
    columns = iter(np.moveaxis(np.round(np.cumsum(changes[::-1], axis=0)[::-1], 9), 2, 0))
    return {name: Share(next(columns), next(columns), share.if_empty) for name, share in tally.shares().items()}


def _steps(group: Ints, scores: Floats, overlapping: Ints) -> Ints:
    """Each match's rank by score in its group, from 0, with ties together.

    In a group with very many scores, a run of matches that overlap no annotation is one step, as no best threshold lies
    within it. If there are still too many, neighbouring steps are joined.
    """
    rank = np.array(pd.Series(scores).groupby(group).rank(method="dense", ascending=False) - 1, dtype=np.int64)
    for crowded in np.unique(group[rank >= _MOST_STEPS]):
        own = np.flatnonzero(group == crowded)
        is_useful = np.zeros(rank[own].max() + 1, bool)
        is_useful[rank[np.intersect1d(own, overlapping)]] = True
        follows_a_useful_one = np.concatenate([[True], is_useful[:-1]])
        is_first_of_a_run = follows_a_useful_one & ~is_useful
        begins_a_step = is_useful | follows_a_useful_one | np.concatenate([[False], is_first_of_a_run[:-1]])
        step = np.cumsum(begins_a_step) - 1
        rank[own] = (step * min(_MOST_STEPS / (step[-1] + 1), 1)).astype(np.int64)[rank[own]]
    return rank


def _thinned(curve: pd.DataFrame, main_rate: str) -> pd.DataFrame:
    """Points that are evenly spread along the curve's length, with its best one."""
    if len(curve) <= _POINTS_ON_A_CURVE:
        return curve
    length = curve.drop(columns="threshold").diff().abs().sum(axis=1).cumsum().to_numpy()
    spread = np.searchsorted(length, np.linspace(0, length[-1], _POINTS_ON_A_CURVE - 2))
    return curve.iloc[np.unique([*spread, len(curve) - 1, curve[main_rate].argmax()])]
