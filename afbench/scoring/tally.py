"""The counts of one matcher at one scoring level, such as its true positives and false positives.

The module also defines query groups, which are the units that confidence intervals and significance tests resample. A
query group is a single query, or several queries that are variants of the same excerpt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints


@dataclass(frozen=True)
class Tally:
    """The counts of one matcher at one scoring level, which are computed on first use and then cached.

    The counts have one value per "row". Depending on `level.row`, a row is a query-reference pair, an annotation or a
    query.
    """

    level: Level
    pairing: Pairing
    options: ScoringOptions

    @cached_property
    def counts(self) -> Columns:
        """Return the level's counts for each row. If the level counts TP, FP and FN but not UP, then UP is zero."""
        counts = self.level.count(self.pairing, self.options)
        return {"up": np.zeros_like(counts["tp"]), **counts} if self.level.has_counts else counts

    @cached_property
    def annotation_rows(self) -> Ints:
        """Return the index of the row that each annotation belongs to."""
        return self.level.row_of_each_annotation(self.pairing)

    @cached_property
    def row_queries(self) -> Ints:
        """Return the index of the query that each row belongs to."""
        pairing = self.pairing
        if self.level.row == "query":
            return np.arange(len(pairing.query_ids))
        return pairing.pair_query if self.level.row == "pair" else pairing.pair_query[pairing.annotations.pair]

    def ratios(self, pooled: bool = True) -> Ratios:
        """Return the numerator and denominator of each metric, such as recall, for each row.

        To get a metric's overall value, callers divide the sum of the numerators by the sum of the denominators. With
        `pooled`, that gives the metric of the summed counts (the micro average). Without `pooled`, each numerator is
        the row's own value of the metric and each denominator is 1, which gives the mean over the rows (the macro
        average). `pooled` has no effect at a scoring level that does not count TP, FP and FN.
        """
        return self._pooled_ratios if pooled or not self.level.has_counts else self._mean_ratios

    @cached_property
    def _pooled_ratios(self) -> Ratios:
        return self.level.ratios(self.counts)

    @cached_property
    def _mean_ratios(self) -> Ratios:
        ones = np.ones(len(self.row_queries))
        return {name: Ratio(pooled.rate, ones, pooled.if_empty) for name, pooled in self._pooled_ratios.items()}

    def as_reported(self, counts: np.ndarray) -> np.ndarray:
        """Convert TP, FP, FN or UP counts to the unit that users see, which is seconds if the level counts time."""
        if not self.level.counts_time or self.pairing.unit == TICKS:
            return counts
        return np.round(counts * (self.pairing.unit / TICKS), 6)

    def by_group(self, values: np.ndarray, groups: "QueryGroups") -> Floats:
        """Sum `values`, which has one item per row, within each query group.

        The result has a row per query group. Its first column is the total, and each further column is the sum for one
        tag (kind of distortion). A scoring level that counts whole queries has no columns for tags.
        """
        row_group = groups.of_query[self.row_queries]
        total = np.bincount(row_group, values, groups.count)
        if self.level.row == "query":
            return total[:, None].astype(float)
        rows = self.annotation_rows
        return np.column_stack(
            [total, self.pairing.tags.sum_by_group_and_tag(values[rows], row_group[rows], groups.count)]
        )


@dataclass(frozen=True)
class QueryGroups:
    """The assignment of queries to query groups, which the statistics treat as independent observations.

    Queries that are variants of the same excerpt are not independent, so they form one group. This happens only in a
    sweep, which repeats each excerpt at several strengths of a distortion. Every other query is a group of its own.
    """

    of_query: Ints  # This is the group number of each query of a pairing.
    count: int  # This is the number of groups.
