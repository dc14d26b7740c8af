"""Significance tests between the current and the previous version of a matcher.

The tests cover the mean F1 on a suite, the F1 of each of its conditions, and the queries with each distortion tag. All
of them are paired permutation tests (see `significance.py`). They swap the two versions' results at random, one query
group at a time. A query group is a single query, or several queries that are variants of the same excerpt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from typing_extensions import TypedDict  # pydantic rejects `typing.TypedDict` before Python 3.12.

from afbench.scoring.ranges import Floats, Ints, ratio
from afbench.scoring.significance import SHUFFLES, SIGNIFICANT, holm, swapped_sums
from afbench.scoring.suite_score import Counts, Difference, compare_scores

# If the two versions use different thresholds or settings, the test of each separate condition needs a p-value below
# this stricter limit.
SIGNIFICANT_IF_RETUNED = 0.01
# Differences smaller than this are floating-point error.
_ROUNDING = 1e-9
# A query's "loss" is its previous F1 minus its current F1. A tag is reported if its queries lost at least this many
# times as much as the other queries, with both losses measured as fractions of the previous F1.
_MIN_LOSS_RATIO = 2


class ScoreChange(NamedTuple):
    """The current F1 minus the previous version's F1, with its significance test.

    `p_value` is the p-value of `test` after any correction for multiple comparisons. The change is significant if
    `p_value` is below `significant`.
    """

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
    """Test whether the mean F1 over all conditions differs between the current and the previous version."""
    test = compare_scores(now, earlier, shuffles=shuffles)
    return ScoreChange(test, test.p_value)


def condition_changes(
    now: Sequence[Counts], earlier: Sequence[Counts], *, is_retuned: bool = False, shuffles: int = SHUFFLES
) -> list[ScoreChange]:
    """Test the change in each condition's F1, with the Holm correction for the number of conditions.

    The tests are two-sided, at a significance level of 5%. If the two versions are equally good, the chance that any
    condition is reported as worse is therefore at most 2.5%. The same holds for `mean_f1_change`, so the chance that
    either function reports a false regression is at most 5%.

    Set `is_retuned` if tuning chose a different threshold or setting for the current version. That choice is partly
    random, and it can improve one condition at the expense of another. The permutation test cannot detect this source
    of variation, so the significance level is lowered to 0.01.
    """
    tests = [
        compare_scores([current], [previous], shuffles=shuffles) for current, previous in zip(now, earlier, strict=True)
    ]
    corrected = holm(np.array([test.p_value for test in tests])).tolist()
    significant = SIGNIFICANT_IF_RETUNED if is_retuned else SIGNIFICANT
    return [ScoreChange(test, p_value, significant) for test, p_value in zip(tests, corrected, strict=True)]


class TagChange(TypedDict):
    """A tag whose queries lost much more F1 than the other queries did.

    A tag is listed if `lost` is at least twice `lost_elsewhere`.

    Attributes:
        tag: The tag, which labels a distortion.
        queries: The number of queries that have the tag.
        lost: The relative loss of F1 in the queries that have the tag. For example, a fall from 0.8 to 0.6 is 0.25.
        lost_elsewhere: The relative loss of F1 in all the other queries.
        is_beyond_chance: Whether the tag's loss is statistically significant, after correction for the number of tags.
    """

    tag: str
    queries: int
    lost: float
    lost_elsewhere: float
    is_beyond_chance: bool


def tags_with_regressions(
    now: Floats, earlier: Floats, query_groups: Ints, tags: Sequence[Sequence[str]], *, shuffles: int = SHUFFLES
) -> list[TagChange]:
    """Return the tags in which the regression is concentrated.

    A tag qualifies if its queries lost at least twice as much as the other queries. For example, it qualifies if its
    queries lost 20% of their previous F1 and the other queries lost 10%.

    The first four arguments have one item per query: its current F1, its previous F1, the number of its query group
    (the unit that is permuted), and its tags. Losses are compared as fractions of the previous F1, because a query that
    was never identified has nothing to lose.

    Significance comes from a permutation test on the maximum statistic, which corrects for testing many tags (Westfall
    and Young, "Resampling-Based Multiple Testing"). Each shuffle swaps the current and previous results of a random set
    of query groups. Each tag's loss is divided by its standard deviation, and the largest of these standardised losses
    is recorded for each shuffle. A tag is significant if fewer than 5% of those maxima reach the tag's standardised
    loss in the unshuffled data.

    The significant tags come first, followed by the others. Within each of those two lists, a tag comes earlier if its
    loss stands out more from the loss in the other queries.
    """
    names = sorted({tag for query_tags in tags for tag in query_tags})
    losses = earlier - now
    if not names or not losses.any():
        return []
    column_of_tag = {name: column for column, name in enumerate(names)}
    memberships = [(query, column_of_tag[tag]) for query, query_tags in enumerate(tags) for tag in query_tags]
    queries, columns = np.array(memberships).T
    by_group = sparse.coo_array((losses[queries], (query_groups[queries], columns))).toarray()
    by_group = by_group[by_group.any(axis=1)]
    tag_losses = by_group.sum(axis=0)
    deviations = np.linalg.norm(by_group, axis=0)
    shuffled = ratio(tag_losses - 2 * swapped_sums(by_group, np.random.default_rng(0), shuffles), deviations, 0)
    times_as_large = (shuffled.max(axis=1, keepdims=True) >= ratio(tag_losses, deviations, 0) - _ROUNDING).sum(axis=0)
    is_significant = (times_as_large + 1) / (shuffles + 1) < SIGNIFICANT

    earlier_with_tag = np.bincount(columns, earlier[queries])
    counts = np.bincount(columns)
    earlier_without_tag = (earlier.sum() - earlier_with_tag).round(9)
    lost = ratio(tag_losses, earlier_with_tag, 0)
    elsewhere = ratio(losses.sum() - tag_losses, earlier_without_tag, 0)
    is_concentrated = (earlier_without_tag > 0) & (lost > _ROUNDING) & (lost >= _MIN_LOSS_RATIO * elsewhere)
    # The difference is scaled so that it is proportional to a z-score, which makes rare and common tags comparable.
    prominence = (lost - elsewhere) * np.sqrt(earlier_with_tag * earlier_without_tag.clip(0))
    return [
        TagChange(
            tag=names[column],
            queries=int(counts[column]),
            lost=float(lost[column]),
            lost_elsewhere=float(elsewhere[column]),
            is_beyond_chance=bool(is_significant[column]),
        )
        for column in np.lexsort((-prominence, ~is_significant))
        if is_concentrated[column]
    ]
