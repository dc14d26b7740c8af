"""Which matcher leads, by how much, and whether that is more than chance.

Every matcher is counted twice: as given, and with only its best claim for each moment. It is ranked by the lower of the
two, and a lead counts only if it holds in both. So claiming many places at once wins nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from afbench.evaluation.results import PairedTest, Scores
from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.claims import with_best_claims
from afbench.scoring.confidence import Resamples, rate_intervals, resample
from afbench.scoring.level import COUNTS, Level, Share, Shares, map_shares
from afbench.scoring.ranges import Floats
from afbench.scoring.significance import SIGNIFICANT, Differences, compare_rates, holm
from afbench.scoring.tally import Draws, Tally


class DrawTable:
    """A tally's shares for each draw (rows), and for TOTAL and then each tag (columns)."""

    def __init__(self, tally: Tally, draws: Draws) -> None:
        self.tally, self.draws = tally, draws
        self.shares = map_shares(tally.shares(), lambda values: tally.by_draw(values, draws))
        self.rates = tally.level.rates(map_shares(self.shares, lambda values: values.sum(axis=0)))

    @cached_property
    def resamples(self) -> Resamples:
        return resample(self.shares, self.tally.options.seed)

    def column(self, at: int) -> Shares:
        return map_shares(self.shares, lambda values: values[:, [at]])

    def sums(self, values: np.ndarray) -> Floats:
        return self.tally.by_draw(values, self.draws).sum(axis=0)


def both_ways(tally: Tally) -> tuple[Tally, Tally]:
    """The matches as given, and with only the best claim for each moment where the level minds the place."""
    minds_the_place = "reference_begin" in tally.level.needs
    trimmed = with_best_claims(tally.pairing) if minds_the_place else tally.pairing
    return tally, tally if trimmed is tally.pairing else Tally(tally.level, trimmed, tally.options)


class Entrant:
    """One system in a comparison."""

    def __init__(self, benchmark: Benchmark, system: System, level: Level) -> None:
        tally, of_best_claims = both_ways(benchmark.tally(system, level))
        self.system, self.level, self.seed = system, level, benchmark.options.seed
        self.as_given = self.best_claim = DrawTable(tally, benchmark.draws(tally.pairing))
        if of_best_claims is not tally:
            self.best_claim = DrawTable(of_best_claims, self.as_given.draws)
        self.tags = [] if level.row == "query" else tally.pairing.tags.names

    def ranked_rate(self, rate: str) -> Floats:
        return np.minimum(self.as_given.rates[rate], self.best_claim.rates[rate])

    def scores(self) -> tuple[Scores, dict[str, Scores]]:
        """The rates, their bounds and the counts: of TOTAL, with the level's overall scores; and of each tag."""
        table, tally = self.as_given, self.as_given.tally
        columns: dict[str, np.ndarray] = dict(table.rates)
        for rate, (low, high) in rate_intervals(table.resamples, self.level.rates).items():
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


def paired_comparisons(entrants: Sequence[Entrant], rate: str) -> list[PairedTest]:
    """A test of each two entrants, of which `a` is the higher ranked."""
    pairs = list(itertools.combinations(entrants, 2))
    tests = [_test([(a, b, 0)], rate) for a, b in pairs]
    corrected = holm(np.array([test.p_value[0] for test in tests])).tolist()
    return [_compare_two(a, b, rate, test, p) for (a, b), test, p in zip(pairs, tests, corrected, strict=True)]


def _compare_two(a: Entrant, b: Entrant, rate: str, test: Differences, p_value: float) -> PairedTest:
    difference, low, high, p_uncorrected = (float(values[0]) for values in test)
    if _are_one_output(a, b):
        low = high = 0.0
    return {
        "a": a.system.name,
        "b": b.system.name,
        "difference": difference,
        "low": low,
        "high": high,
        "best_claim_difference": float(a.best_claim.rates[rate][0] - b.best_claim.rates[rate][0]),
        "p_uncorrected": p_uncorrected,
        "p_value": p_value,
        "is_better": p_value < SIGNIFICANT and difference > 0,
    }


def _are_one_output(a: Entrant, b: Entrant) -> bool:
    """Two matchers can both be right everywhere, and so alike by chance. Only one output has the very same errors."""
    errors = sum(int((share.part[:, 0] < share.whole[:, 0]).sum()) for share in a.as_given.shares.values())
    return errors >= 5 and a.system.matches.equals(b.system.matches)


def _test(contests: Sequence[tuple[Entrant, Entrant, int]], rate: str) -> Differences:
    """For each leader, runner-up and column: the difference as given, tested in both ways of counting.

    The interval spans those of both. The p-value is the larger, or 1 if they disagree on who leads.
    """

    def test(table: Callable[[Entrant], DrawTable]) -> Differences:
        leaders = _side_by_side([table(leader).column(at) for leader, _, at in contests])
        others = _side_by_side([table(other).column(at) for _, other, at in contests])
        return compare_rates(leaders, others, contests[0][0].level.rates, rate, contests[0][0].seed)

    as_given = test(lambda entrant: entrant.as_given)
    if all(entrant.best_claim is entrant.as_given for contest in contests for entrant in contest[:2]):
        return as_given
    best_claim = test(lambda entrant: entrant.best_claim)
    return Differences(
        as_given.difference,
        np.minimum(as_given.low, best_claim.low),
        np.maximum(as_given.high, best_claim.high),
        np.where(as_given.difference * best_claim.difference > 0, np.maximum(as_given.p_value, best_claim.p_value), 1),
    )


def _side_by_side(columns: Sequence[Shares]) -> Shares:
    return {
        name: Share(
            np.hstack([one[name].part for one in columns]),
            np.hstack([one[name].whole for one in columns]),
            share.if_empty,
        )
        for name, share in columns[0].items()
    }


def tag_wins(entrants: Sequence[Entrant]) -> dict[str, dict[str, bool]]:
    """For each system, the tags in which it finds the most, and whether a test against the next best bears that out."""
    wins: dict[str, dict[str, bool]] = {entrant.system.name: {} for entrant in entrants}
    tags, rate = entrants[0].tags, entrants[0].level.found_rate
    if len(entrants) < 2 or not tags:
        return wins
    found = np.array([entrant.ranked_rate(rate) for entrant in entrants])
    first, second = np.argsort(-found, axis=0, kind="stable")[:2]
    contests = [(entrants[first[at]], entrants[second[at]], at) for at in range(1, 1 + len(tags))]
    for tag, (leader, _, at), p in zip(tags, contests, holm(_test(contests, rate).p_value), strict=True):
        if found[first[at], at] > found[second[at], at]:
            wins[leader.system.name][tag] = bool(p < SIGNIFICANT)
    return wins
