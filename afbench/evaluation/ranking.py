"""Counting each matcher of a comparison, and testing every pair by the rule in `scoring/ranking.py`."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from afbench.evaluation.results import PairedTest, Scores, by_name
from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.claims import with_best_claims
from afbench.scoring.confidence import RESAMPLES, TAIL, Formula, Resamples, rate_intervals, resample
from afbench.scoring.level import COUNTS, Level, Ratio, Ratios, map_ratios
from afbench.scoring.ranges import Floats
from afbench.scoring.ranking import Metric, Outcome, compare_outcomes, f1_rate, mean_score
from afbench.scoring.significance import SIGNIFICANT, holm
from afbench.scoring.tally import QueryGroups, Tally


class GroupTable:
    """A tally's shares for each draw (rows), and for TOTAL and then each tag (columns)."""

    def __init__(self, tally: Tally, draws: QueryGroups, formula: Formula) -> None:
        self.tally, self.draws = tally, draws
        self.ratios = map_ratios(tally.ratios(), lambda values: tally.by_group(values, draws))
        self.rates = formula(map_ratios(self.ratios, lambda values: values.sum(axis=0)))

    @cached_property
    def resamples(self) -> Resamples:
        return resample(self.ratios, self.tally.options.seed)

    def column(self, at: int) -> Ratios:
        return map_ratios(self.ratios, lambda values: values[:, [at]])

    def sums(self, values: np.ndarray) -> Floats:
        return self.tally.by_group(values, self.draws).sum(axis=0)


def all_and_best_claims(tally: Tally) -> tuple[Tally, Tally]:
    """The matches as given, and with only the best claim for each moment where the level minds the place."""
    minds_the_place = "reference_begin" in tally.level.needs
    trimmed = with_best_claims(tally.pairing) if minds_the_place else tally.pairing
    return tally, tally if trimmed is tally.pairing else Tally(tally.level, trimmed, tally.options)


def formula_of(level: Level, *, with_f1: bool) -> Formula:
    """Return the function that computes the level's rates, and F1 if it is asked for."""
    return (lambda ratios: level.rates(ratios) | f1_rate(ratios)) if with_f1 else level.rates


class SystemCounts:
    """One system in a comparison. If `with_f1` is set, F1 is computed beside the level's own rates."""

    def __init__(self, benchmark: Benchmark, system: System, level: Level, *, with_f1: bool = False) -> None:
        self.formula = formula_of(level, with_f1=with_f1)
        tally, of_best_claims = all_and_best_claims(benchmark.tally(system, level))
        self.system, self.level, self.seed = system, level, benchmark.options.seed
        self.all_matches = self.best_claim = GroupTable(tally, benchmark.draws(tally.pairing), self.formula)
        if of_best_claims is not tally:
            self.best_claim = GroupTable(of_best_claims, self.all_matches.draws, self.formula)
        self.tags = [] if level.row == "query" else tally.pairing.tags.names

    def ranked_rate(self, rate: str) -> Floats:
        return np.minimum(self.all_matches.rates[rate], self.best_claim.rates[rate])

    def outcome(self, column: int = 0) -> Outcome:
        """Return its counts for TOTAL, or for the tag in that `column`."""
        return Outcome(self.all_matches.column(column), self.best_claim.column(column))

    def scores(self) -> tuple[Scores, dict[str, Scores]]:
        """The rates, their bounds and the counts: of TOTAL, with the level's overall scores; and of each tag."""
        table, tally = self.all_matches, self.all_matches.tally
        columns: dict[str, np.ndarray] = dict(table.rates)
        for rate, (low, high) in rate_intervals(table.resamples, self.formula).items():
            columns |= {f"{rate}_low": low, f"{rate}_high": high}
        sums = {name: table.sums(values) for name, values in tally.counts.items()}
        if self.level.has_counts:
            columns |= {name: tally.as_reported(sums[name]) for name in COUNTS}
        columns |= self.level.other_scores(sums, tally.options)
        columns["pairs"] = table.sums(np.ones(len(tally.row_queries))).astype(int)
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        total, *by_tag = (cast(Scores, dict(zip(columns, row, strict=True))) for row in rows)
        total |= cast(Scores, self.level.overall_scores(tally.pairing, tally.options))
        return total, dict(zip(self.tags, by_tag, strict=True))

    def widened_bounds(self, total: Scores, effects: Mapping[str, Floats]) -> Scores:
        """Return the bounds in `total`, widened by adding one of a threshold's `effects` to each resample."""
        lowest, highest = (
            self.formula(self.all_matches.resamples.with_unseen_group(is_right=r)) for r in (False, True)
        )
        bounds = {}
        for rate in (rate for rate in lowest if rate in effects and effects[rate].any()):
            luck = np.resize(effects[rate], RESAMPLES)
            low, high = np.quantile(lowest[rate][:, 0] + luck, TAIL), np.quantile(highest[rate][:, 0] + luck, 1 - TAIL)
            bounds[f"{rate}_low"] = float(np.clip(low, 0, by_name(total)[f"{rate}_low"]))
            bounds[f"{rate}_high"] = float(np.clip(high, by_name(total)[f"{rate}_high"], 1))
        return cast(Scores, bounds)


def paired_tests(outcomes: Mapping[str, Sequence[Outcome]], metric: Metric, seed: int = 0) -> list[PairedTest]:
    """Test each two matchers, given by name with their outcomes on the same datasets. `a` is the higher ranked."""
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
    """Return the first matcher's lead when only best claims count."""
    ours, theirs = ([Outcome(outcome.best_claim, outcome.best_claim) for outcome in side] for side in (first, second))
    return float(mean_score(ours, metric)[0] - mean_score(theirs, metric)[0])


def tag_wins(entrants: Sequence[SystemCounts]) -> dict[str, dict[str, bool]]:
    """Return, for each system, the tags in which it finds the most, and whether that lead is significant."""
    wins: dict[str, dict[str, bool]] = {entrant.system.name: {} for entrant in entrants}
    tags, level = entrants[0].tags, entrants[0].level
    if len(entrants) < 2 or not tags:
        return wins
    found = np.array([entrant.ranked_rate(level.found_rate)[1:] for entrant in entrants])
    first, second = np.argsort(-found, axis=0, kind="stable")[:2]
    leaders, runners_up = (
        _side_by_side([entrants[number].outcome(column) for column, number in enumerate(numbers, 1)])
        for numbers in (first, second)
    )
    test = compare_outcomes([leaders], [runners_up], Metric(level.found_rate, level.rates), entrants[0].seed)
    for column, (tag, p_value) in enumerate(zip(tags, holm(test.p_value), strict=True)):
        if found[first[column], column] > found[second[column], column]:
            wins[entrants[first[column]].system.name][tag] = bool(p_value < SIGNIFICANT)
    return wins


def _side_by_side(outcomes: Sequence[Outcome]) -> Outcome:
    """Join outcomes of one column each into one that has all those columns."""

    def joined(columns: Sequence[Ratios]) -> Ratios:
        return {
            name: Ratio(
                np.hstack([column[name].part for column in columns]),
                np.hstack([column[name].whole for column in columns]),
                share.if_empty,
            )
            for name, share in columns[0].items()
        }

    return Outcome(joined([one.all_matches for one in outcomes]), joined([one.best_claim for one in outcomes]))
