"""Compute a matcher's metrics, such as recall and precision, at every threshold, and recommend a threshold.

In the code, a metric is called a `rate`. A `Tally` holds one matcher's counts at one scoring level, and a `Ratio` holds
the numerator and denominator of a metric. Suppose that the threshold is lowered until one more match is accepted. The
resulting change in the numerators and denominators is that match's "gain" (see `Level.gains`). Summing the gains gives
the metrics at all thresholds in one pass.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from afbench.evaluation.results import Rates, Thresholds
from afbench.evaluation.systems import Benchmark
from afbench.scoring.level import Ratio, Ratios, map_ratios
from afbench.scoring.ranges import Floats, Ints
from afbench.scoring.tally import QueryGroups, Tally
from afbench.scoring.tuning import middle_of_best_range

_POINTS_ON_A_CURVE = 100


def threshold_scores(benchmark: Benchmark, tally: Tally, precision: float) -> Thresholds | None:
    """Return a matcher's curve of metrics against threshold, and two recommended thresholds.

    The curve uses all queries. The `best` threshold maximises the scoring level's main metric, which is F for most
    levels. The `at_precision` threshold has the highest recall among those that reach `precision`. Both are chosen on a
    random half of the queries and scored on the other half, so that the reported metrics are not optimistic. Queries
    made from the same excerpt always go into the same half. `best` or `at_precision` is None if no threshold qualifies
    for it.

    The result is None if the matcher reports no match scores.
    """
    level = tally.level
    pairing = tally.pairing
    sign = tally.options.sign
    if pairing.score is None or not len(pairing.score):
        return None
    # The thresholds are chosen on the query-reference pairs in half 0, and scored on those in half 1.
    half_of_pair, has_two_halves = _random_halves(tally, benchmark.query_groups(pairing))
    thresholds = np.unique(pairing.score)
    ratios = ratios_at_every_threshold(tally, thresholds, half_of_pair)
    tuning_rates = level.rates(map_ratios(ratios, lambda values: values[:, 0]))

    def choose_and_score(objective: Floats) -> dict[str, float] | None:
        """Choose the threshold that maximises `objective`, and return it with its metrics on the other half."""
        if not has_two_halves or not (objective > 0).any():
            return None
        threshold = middle_of_best_range(thresholds, objective)
        accepted = Tally(level, pairing.above(threshold), tally.options)
        is_in_other_half = _half_of_each_row(accepted, half_of_pair) == 1
        rates = level.rates(map_ratios(accepted.ratios(), lambda values: values[is_in_other_half].sum()))
        return {"threshold": sign * threshold, **{name: float(rate) for name, rate in rates.items()}}

    overall = level.rates(map_ratios(ratios, lambda values: values.sum(axis=1)))
    curve = pd.DataFrame({"threshold": sign * thresholds, **overall})
    is_precise = tuning_rates["precision"] >= precision if "precision" in tuning_rates else False
    return {
        "curve": cast(list[Rates], _thinned(curve, level.main_rate).to_dict("records")),
        "best": choose_and_score(tuning_rates[level.main_rate]),
        "at_precision": choose_and_score(np.where(is_precise, tuning_rates[level.found_rate], 0)),
    }


def _random_halves(tally: Tally, groups: QueryGroups) -> tuple[Ints, bool]:
    """Assign each pair to half 0 or half 1 by its query group, and say whether there are enough groups to do so."""
    pairing = tally.pairing
    # A level that counts whole queries keeps the blocks of a long recording together.
    group_of_pair = groups.of_query[pairing.pair_query] if tally.level.row == "query" else groups.of_pairs(pairing)
    position = np.random.default_rng(tally.options.seed).permutation(groups.count)
    if groups.later_blocks is None:
        return position[group_of_pair] % 2, groups.count > 1
    # Many blocks of a long recording hold no pair, so the annotated groups are divided equally by themselves.
    annotated = np.unique(group_of_pair[pairing.annotations.pair])
    position[annotated] = position[annotated].argsort().argsort()
    return position[group_of_pair] % 2, len(annotated) > 1


def ratios_at_every_threshold(tally: Tally, thresholds: Floats, half_of_pair: Ints) -> Ratios:
    """Return the ratios at each of the ascending `thresholds`, summed separately over two halves of the queries.

    `half_of_pair` assigns each pair to half 0 or half 1. Each array in the result has a row per threshold and a
    column per half. The sums are exact. They start from the ratios with no matches at all, and add the gain (see
    `Level.gains`) of every match that reaches the threshold.
    """
    pairing = tally.pairing.best_first()
    gains = tally.level.gains(pairing, tally.options)
    if gains is None:
        pairing, gains = tally.pairing, _gains_by_recounting(tally)
    assert pairing.score is not None
    # This is the number of thresholds that each match reaches.
    reached = np.searchsorted(thresholds, pairing.score, side="right")
    cell = 2 * reached + half_of_pair[pairing.matches.pair]
    without_matches = Tally(tally.level, tally.pairing.with_matches(np.zeros(0, np.int64)), tally.options)

    def totals(initial: np.ndarray, gain: np.ndarray) -> Floats:
        changes = np.bincount(cell, gain, 2 * len(thresholds) + 2).reshape(-1, 2)[1:]
        with_no_match = np.bincount(_half_of_each_row(without_matches, half_of_pair), initial, 2)
        return np.round(with_no_match + np.cumsum(changes[::-1], axis=0)[::-1], 9)

    return {
        name: Ratio(
            totals(baseline.part, gains[name].part), totals(baseline.whole, gains[name].whole), baseline.if_empty
        )
        for name, baseline in without_matches.ratios().items()
    }


def _half_of_each_row(tally: Tally, half_of_pair: Ints) -> Ints:
    """Return the half that each row of `tally` belongs to."""
    if tally.level.row != "query":
        return half_of_pair[tally.row_pairs]
    return half_of_pair[np.searchsorted(tally.pairing.pair_query, tally.row_queries)]


def pooled_ratios_at(tally: Tally, thresholds: Sequence[float] | Floats) -> Ratios:
    """Return the ratios summed over all queries at each of `thresholds`, which may be in any order.

    If the matches have no scores, all of them are accepted at every threshold.
    """
    if tally.pairing.score is None or not len(tally.pairing.score):
        return map_ratios(tally.ratios(), lambda values: np.full(len(thresholds), values.sum()))
    ascending, position = np.unique(thresholds, return_inverse=True)
    halves = ratios_at_every_threshold(tally, ascending, np.zeros(tally.pairing.pairs, np.int64))
    return map_ratios(halves, lambda values: values[position, 0])


def _ratios_with(tally: Tally, selection: np.ndarray) -> Ratios:
    """Return the ratios for each row of the `tally`, counting only the matches in `selection`."""
    return Tally(tally.level, tally.pairing.with_matches(selection), tally.options).ratios()


def _gains_by_recounting(tally: Tally) -> Ratios:
    """Compute each match's gain by repeated counting, for a level that does not implement `Level.gains`.

    The first count includes only the matches with the highest score in each query-reference pair. The second adds
    the matches with the second-highest score, and so on. Each change in a pair's counts is credited to one of the
    matches that were just added. If the level does not count by pair, the same is done for each query instead.
    """
    pairing = tally.pairing
    by_pair = tally.level.row == "pair"
    match_group = pairing.matches.pair if by_pair else pairing.pair_query[pairing.matches.pair]
    row_group = np.arange(pairing.pairs) if by_pair else tally.row_queries
    groups = pairing.pairs if by_pair else len(pairing.query_ids)
    score_rank = pd.Series(pairing.score).groupby(match_group).rank(method="dense", ascending=False).to_numpy(np.int64)
    before = _ratios_with(tally, score_rank == 0)
    gains = map_ratios(before, lambda _: np.zeros(len(score_rank)))
    for rank in range(1, score_rank.max(initial=0) + 1):
        added = np.flatnonzero(score_rank == rank)
        changed, first = np.unique(match_group[added], return_index=True)
        after = _ratios_with(tally, score_rank <= rank)
        for name, gain in gains.items():
            new, old = after[name], before[name]
            gain.part[added[first]] = np.bincount(row_group, 1.0 * new.part - old.part, groups)[changed]
            gain.whole[added[first]] = np.bincount(row_group, 1.0 * new.whole - old.whole, groups)[changed]
        before = after
    return gains


def _thinned(curve: pd.DataFrame, main_rate: str) -> pd.DataFrame:
    """Reduce a curve to at most `_POINTS_ON_A_CURVE` evenly spaced points, including the best for `main_rate`."""
    if len(curve) <= _POINTS_ON_A_CURVE:
        return curve
    length = curve.drop(columns="threshold").diff().abs().sum(axis=1).cumsum().to_numpy()
    spread = np.searchsorted(length, np.linspace(0, length[-1], _POINTS_ON_A_CURVE - 2))
    return curve.iloc[np.unique([*spread, len(curve) - 1, curve[main_rate].argmax()])]
