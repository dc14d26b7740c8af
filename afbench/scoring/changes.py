"""What a change did to a matcher: to its score, to each condition, and to the queries of each tag."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from afbench.scoring.ranges import Floats, Ints, ratio
from afbench.scoring.significance import SHUFFLES, SIGNIFICANT, holm, swapped_sums
from afbench.scoring.suite_score import Counts, Difference, compare_scores

SIGNIFICANT_IF_RETUNED = 0.01
_ROUNDING = 1e-9
_GATHERS = 2  # losses gather in a tag if its share that is lost is so many times that of the other queries


class ScoreChange(NamedTuple):
    """A score now, less the earlier one. `p_value` is that of the `test`, corrected for the number of its kind."""

    test: Difference
    p_value: float
    significant: float = SIGNIFICANT

    @property
    def is_better(self) -> bool:
        return self.p_value < self.significant and self.test.difference > 0

    @property
    def is_worse(self) -> bool:
        return self.p_value < self.significant and self.test.difference < 0


def mean_f1_change(now: Sequence[Counts], earlier: Sequence[Counts], *, shuffles: int = SHUFFLES) -> ScoreChange:
    test = compare_scores(now, earlier, shuffles=shuffles)
    return ScoreChange(test, test.p_value)


def condition_changes(
    now: Sequence[Counts], earlier: Sequence[Counts], *, is_retuned: bool = False, shuffles: int = SHUFFLES
) -> list[ScoreChange]:
    """With Holm's correction for their number.

    The tests are two-sided, so an equally good matcher is called worse in its score at most 2.5% of the time, and in
    any condition at most 2.5%: together, at most 5%. But if it `is_retuned` to another threshold or setting, the luck
    of that choice trades one condition for another, which no swap of answers shows. Then p must be under 0.01.
    """
    tests = [compare_scores([one], [other], shuffles=shuffles) for one, other in zip(now, earlier, strict=True)]
    corrected = holm(np.array([test.p_value for test in tests])).tolist()
    significant = SIGNIFICANT_IF_RETUNED if is_retuned else SIGNIFICANT
    return [ScoreChange(test, p_value, significant) for test, p_value in zip(tests, corrected, strict=True)]


class TagLoss(NamedTuple):
    """The share of their earlier F1 that the queries with a tag have lost, and that all the others have."""

    tag: str
    queries: int
    lost: float
    lost_elsewhere: float
    is_beyond_chance: bool


def tags_with_regressions(
    now: Floats, earlier: Floats, draws: Ints, tags: Sequence[Sequence[str]], *, shuffles: int = SHUFFLES
) -> list[TagLoss]:
    """The tags whose queries lost at least twice the share that the others did; first those that stand out most.

    Each query has two F1s, a draw and its tags. It is shares that are compared, since a query that was never found
    has nothing to lose. A loss is beyond chance if swapping now and earlier in random draws gives *any* tag as clear
    a loss less than 5% of the time (Westfall and Young, "Resampling-Based Multiple Testing").
    """
    names, losses = sorted({tag for own in tags for tag in own}), earlier - now
    if not names or not losses.any():
        return []
    column = {name: at for at, name in enumerate(names)}
    queries, columns = np.array([(at, column[tag]) for at, own in enumerate(tags) for tag in own]).T
    by_group = sparse.coo_array((losses[queries], (draws[queries], columns))).toarray()
    by_group = by_group[by_group.any(axis=1)]
    sums, deviations = by_group.sum(axis=0), np.linalg.norm(by_group, axis=0)
    shuffled = ratio(sums - 2 * swapped_sums(by_group, np.random.default_rng(0), shuffles), deviations, 0)
    as_clear = (shuffled.max(axis=1, keepdims=True) >= ratio(sums, deviations, 0) - _ROUNDING).sum(axis=0)
    is_beyond_chance = (as_clear + 1) / (shuffles + 1) < SIGNIFICANT

    had, counts = np.bincount(columns, earlier[queries]), np.bincount(columns)
    others_had = (earlier.sum() - had).round(9)
    lost, elsewhere = ratio(sums, had, 0), ratio(losses.sum() - sums, others_had, 0)
    gathers = (others_had > 0) & (lost > _ROUNDING) & (lost >= _GATHERS * elsewhere)
    standing_out = (lost - elsewhere) * np.sqrt(had * others_had.clip(0))  # in proportion to its standard error
    return [
        TagLoss(names[at], int(counts[at]), float(lost[at]), float(elsewhere[at]), bool(is_beyond_chance[at]))
        for at in np.lexsort((-standing_out, ~is_beyond_chance))
        if gathers[at]
    ]
