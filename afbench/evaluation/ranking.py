"""Compute the metrics of each matcher in a comparison, and test the difference between every pair of matchers.

Metrics such as recall, which the code calls `rates`, are computed twice: from all of a matcher's matches, and from only
its best claims. Where several matches to the same reference overlap in a query, the best claim is the one with the
highest score. The matcher is ranked by the lower of the two results, as `scoring/ranking.py` explains. Confidence
intervals and significance tests treat each query group as one observation. A query group is a single query, or several
queries that are variants of the same excerpt.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from afbench.evaluation.results import PairedTest, Scores, by_name
from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.best_claims import with_best_claims
from afbench.scoring.confidence import RESAMPLES, TAIL, Formula, Resamples, rate_intervals, resample
from afbench.scoring.level import COUNTS, Level, Ratio, Ratios, map_ratios
from afbench.scoring.ranges import Floats
from afbench.scoring.ranking import Metric, Outcome, compare_outcomes, f1_rate, mean_score
from afbench.scoring.significance import SIGNIFICANT, holm
from afbench.scoring.tally import QueryGroups, Tally


class GroupTable:
    """The numerators and denominators (`ratios`) of one matcher's metrics, with a row per query group.

    Column 0 is the total, and each later column is for one tag (kind of distortion). The ratios are summed from the
    counts in `tally`.
    """

    def __init__(self, tally: Tally, groups: QueryGroups, formula: Formula) -> None:
        self.tally = tally
        self.groups = groups
        self.ratios = map_ratios(tally.ratios(), lambda values: tally.by_group(values, groups))
        self.rates = formula(map_ratios(self.ratios, lambda values: values.sum(axis=0)))

    @cached_property
    def resamples(self) -> Resamples:
        """Return the bootstrap resamples of the ratios."""
        return resample(self.ratios, self.tally.options.seed)

    def column(self, index: int) -> Ratios:
        """Return the ratios with only the column at `index`."""
        return map_ratios(self.ratios, lambda values: values[:, [index]])

    def sums(self, values: np.ndarray) -> Floats:
        """Sum `values`, which has one item per row of the tally, for the total and for each tag."""
        return self.tally.by_group(values, self.groups).sum(axis=0)


def all_and_best_claims(tally: Tally) -> tuple[Tally, Tally]:
    """Return the tally of all matches and the tally of the best claims.

    The two are the same object if the scoring level ignores the position in the reference, or if no matches to the same
    reference overlap.
    """
    uses_reference_times = "reference_begin" in tally.level.needs
    trimmed = with_best_claims(tally.pairing) if uses_reference_times else tally.pairing
    return tally, tally if trimmed is tally.pairing else Tally(tally.level, trimmed, tally.options)


def formula_of(level: Level, *, with_f1: bool) -> Formula:
    """Return the function that computes the scoring level's metrics, including F1 if `with_f1` is set."""
    return (lambda ratios: level.rates(ratios) | f1_rate(ratios)) if with_f1 else level.rates


class SystemCounts:
    """The counts of one matcher in a comparison, both for all its matches and for its best claims.

    If `with_f1` is set, F1 is computed in addition to the scoring level's own metrics.
    """

    def __init__(self, benchmark: Benchmark, system: System, level: Level, *, with_f1: bool = False) -> None:
        self.formula = formula_of(level, with_f1=with_f1)
        tally, best_claim_tally = all_and_best_claims(benchmark.tally(system, level))
        self.system = system
        self.level = level
        self.seed = benchmark.options.seed
        self.all_matches = self.best_claim = GroupTable(tally, benchmark.query_groups(tally.pairing), self.formula)
        if best_claim_tally is not tally:
            self.best_claim = GroupTable(best_claim_tally, self.all_matches.groups, self.formula)
        self.tags = [] if level.row == "query" else tally.pairing.tags.names

    def ranked_rate(self, rate: str) -> Floats:
        """Return the metric `rate` in total and per tag, from all matches or the best claims, whichever is lower."""
        return np.minimum(self.all_matches.rates[rate], self.best_claim.rates[rate])

    def outcome(self, column: int = 0) -> Outcome:
        """Return the counts for the significance test. `column` is 0 for the total, or a tag's column."""
        return Outcome(self.all_matches.column(column), self.best_claim.column(column))

    def scores(self) -> tuple[Scores, dict[str, Scores]]:
        """Return the metrics, confidence bounds and counts of all matches: in total, and for each tag by name.

        The total also includes the metrics that the level computes only overall.
        """
        table = self.all_matches
        tally = self.all_matches.tally
        columns: dict[str, np.ndarray] = dict(table.rates)
        for rate, (low, high) in rate_intervals(table.resamples, self.formula).items():
            columns |= {f"{rate}_low": low, f"{rate}_high": high}
        sums = {name: table.sums(values) for name, values in tally.counts.items()}
        if self.level.has_counts:
            columns |= {name: tally.as_reported(sums[name]) for name in COUNTS}
        columns |= self.level.other_scores(sums, tally.options)
        is_item = np.ones(len(tally.row_queries))
        if self.level.row == "segment":
            is_item[len(tally.pairing.annotations) :] = 0
        columns["pairs"] = table.sums(is_item).astype(int)
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        total, *by_tag = (cast(Scores, dict(zip(columns, row, strict=True))) for row in rows)
        total |= cast(Scores, self.level.overall_scores(tally.pairing, tally.options))
        return total, dict(zip(self.tags, by_tag, strict=True))

    def widened_bounds(self, total: Scores, effects: Mapping[str, Floats]) -> Scores:
        """Return the confidence bounds in `total`, widened to include the uncertainty of the threshold.

        A threshold that meets a false-alarm budget is uncertain, so it has been chosen again on bootstrap resamples of
        the audio in which false alarms are counted. `effects` says how much each metric changes at each of those
        alternative thresholds. This method adds one such change to the metric's value in each bootstrap resample of the
        queries, and recomputes the bounds. Metrics that the threshold does not affect are omitted.
        """
        lowest = self.formula(self.all_matches.resamples.with_unseen_group(is_right=False))
        highest = self.formula(self.all_matches.resamples.with_unseen_group(is_right=True))
        bounds = {}
        for rate in lowest:
            if rate not in effects or not effects[rate].any():
                continue
            threshold_noise = np.resize(effects[rate], RESAMPLES)
            low = np.quantile(lowest[rate][:, 0] + threshold_noise, TAIL)
            high = np.quantile(highest[rate][:, 0] + threshold_noise, 1 - TAIL)
            bounds[f"{rate}_low"] = float(np.clip(low, 0, by_name(total)[f"{rate}_low"]))
            bounds[f"{rate}_high"] = float(np.clip(high, by_name(total)[f"{rate}_high"], 1))
        return cast(Scores, bounds)


def paired_tests(outcomes: Mapping[str, Sequence[Outcome]], metric: Metric, seed: int = 0) -> list[PairedTest]:
    """Run a paired permutation test on every pair of matchers, with the Holm correction for the number of pairs.

    `outcomes` maps each matcher's name to its counts on the same datasets. In each result, `a` is the higher-ranked
    matcher.
    """
    names = sorted(outcomes, key=lambda name: -round(mean_score(outcomes[name], metric)[0], 12))
    pairs = list(itertools.combinations(names, 2))
    tests = [compare_outcomes(outcomes[a], outcomes[b], metric, seed) for a, b in pairs]
    corrected = holm(np.array([test.p_value[0] for test in tests])).tolist()
    return [
        PairedTest(
            a=a,
            b=b,
            difference=float(test.difference[0]),
            low=float(test.low[0]),
            high=float(test.high[0]),
            best_claim_difference=best_claim_lead(outcomes[a], outcomes[b], metric),
            p_value=p_value,
            p_uncorrected=float(test.p_value[0]),
            is_better=bool(p_value < SIGNIFICANT and test.difference[0] > 0),
        )
        for (a, b), test, p_value in zip(pairs, tests, corrected, strict=True)
    ]


def best_claim_lead(first: Sequence[Outcome], second: Sequence[Outcome], metric: Metric) -> float:
    """Return the first matcher's result minus the second matcher's, when only their best claims count."""
    first_claims = [Outcome(outcome.best_claim, outcome.best_claim) for outcome in first]
    second_claims = [Outcome(outcome.best_claim, outcome.best_claim) for outcome in second]
    return float(mean_score(first_claims, metric)[0] - mean_score(second_claims, metric)[0])


def tag_wins(all_counts: Sequence[SystemCounts]) -> dict[str, dict[str, bool]]:
    """Find the matcher with the highest recall on each tag. The `identification` level uses the top-1 hit rate.

    The result has the form `{matcher name: {tag that it wins: whether its lead is significant}}`. On each tag, the
    leader is tested against the runner-up, with the Holm correction for the number of tags.
    """
    wins: dict[str, dict[str, bool]] = {counts.system.name: {} for counts in all_counts}
    tags = all_counts[0].tags
    level = all_counts[0].level
    if len(all_counts) < 2 or not tags:
        return wins
    found = np.array([counts.ranked_rate(level.found_rate)[1:] for counts in all_counts])
    first, second = np.argsort(-found, axis=0, kind="stable")[:2]
    # `first` and `second` hold the index of a matcher for each tag. The tags' columns start at 1.
    leaders = _side_by_side([all_counts[index].outcome(column) for column, index in enumerate(first, 1)])
    runners_up = _side_by_side([all_counts[index].outcome(column) for column, index in enumerate(second, 1)])
    test = compare_outcomes([leaders], [runners_up], Metric(level.found_rate, level.rates), all_counts[0].seed)
    for column, (tag, p_value) in enumerate(zip(tags, holm(test.p_value), strict=True)):
        if found[first[column], column] > found[second[column], column]:
            wins[all_counts[first[column]].system.name][tag] = bool(p_value < SIGNIFICANT)
    return wins


def _side_by_side(outcomes: Sequence[Outcome]) -> Outcome:
    """Concatenate outcomes that have one column each into one outcome with all those columns."""

    def joined(columns: Sequence[Ratios]) -> Ratios:
        return {
            name: Ratio(
                np.hstack([column[name].part for column in columns]),
                np.hstack([column[name].whole for column in columns]),
                first_ratio.if_empty,
            )
            for name, first_ratio in columns[0].items()
        }

    return Outcome(
        joined([outcome.all_matches for outcome in outcomes]), joined([outcome.best_claim for outcome in outcomes])
    )
