"""The counts of one matcher at one scoring level, such as its true positives and false positives.

The module also defines query groups, which are the units that confidence intervals and significance tests resample. A
query group is a single query, several queries that are variants of the same excerpt, or one block of a long recording.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, TimeRanges

# A query that lasts more than `LONG_RECORDING` seconds is divided into blocks of `BLOCK_SECONDS` for the statistics.
LONG_RECORDING = 600
BLOCK_SECONDS = 300


@dataclass(frozen=True)
class Tally:
    """The counts of one matcher at one scoring level, which are computed on first use and then cached.

    The counts have one value per "row". Depending on `level.row`, a row is a query-reference pair, an annotation, a
    match or a query.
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
    def row_pairs(self) -> Ints:
        """Return the index of the pair that each row belongs to. This does not apply if the rows are queries."""
        pairing = self.pairing
        if self.level.row == "segment":
            return np.concatenate([pairing.annotations.pair, pairing.matches.pair])
        return np.arange(pairing.pairs) if self.level.row == "pair" else pairing.annotations.pair

    @cached_property
    def row_queries(self) -> Ints:
        """Return the index of the query that each row belongs to."""
        if self.level.row == "query":
            return np.arange(len(self.pairing.query_ids))
        return self.pairing.pair_query[self.row_pairs]

    def row_groups(self, groups: "QueryGroups") -> Ints:
        """Return the number of the query group that each row belongs to."""
        if self.level.row == "query":
            return groups.of_query
        if self.level.row == "pair":
            return groups.of_pairs(self.pairing)
        segments = self.pairing.annotations.query
        if self.level.row == "segment":
            segments = segments.followed_by(self.pairing.matches.query)
        return groups.of_ranges(self.pairing, segments)

    def ratios(self, pooled: bool = True) -> Ratios:
        """Return the numerator and denominator of each metric, such as recall, for each row.

        To get a metric's overall value, callers divide the sum of the numerators by the sum of the denominators. With
        `pooled`, that gives the metric of the summed counts (the micro average). Without `pooled`, each numerator is
        the row's own value of the metric and each denominator is 1, which gives the mean over the rows (the macro
        average). `pooled` has no effect at a scoring level that does not count TP, FP and FN, or whose rows are single
        annotations and matches.
        """
        has_means = self.level.has_counts and self.level.row != "segment"
        return self._mean_ratios if has_means and not pooled else self._pooled_ratios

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
        row_group = self.row_groups(groups)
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
    sweep, which repeats each excerpt at several strengths of a distortion.

    A long recording holds many observations, so each of its blocks is a group. A play is never split, and belongs to
    the block in which it begins. Every other query is a group of its own.

    Attributes:
        of_query: The group of each query of a pairing. For a long recording, this is the group of its first block.
        count: The number of groups.
        later_blocks: For each query, the number of blocks after the first, which is 0 unless it is a long recording.
        second_block: For each long recording, the group of its second block. Its later blocks have the next numbers.
    """

    of_query: Ints
    count: int
    later_blocks: Ints | None = None
    second_block: Ints | None = None

    def of_ranges(self, pairing: Pairing, ranges: TimeRanges) -> Ints:
        """Return the group in which each of `ranges` begins. `ranges.group` must hold the pairing's pair numbers."""
        query = pairing.pair_query[ranges.group]
        if self.later_blocks is None or self.second_block is None:
            return self.of_query[query]
        block = np.clip(ranges.begin * pairing.unit // (BLOCK_SECONDS * TICKS), 0, self.later_blocks[query])
        return np.where(block > 0, self.second_block[query] + block - 1, self.of_query[query])

    def of_pairs(self, pairing: Pairing) -> Ints:
        """Return the group of each pair, which is that of its first annotation, or else of its first match."""
        groups = self.of_query[pairing.pair_query]
        if self.later_blocks is not None:
            for segments in (pairing.matches, pairing.annotations):
                first = segments.query[np.unique(segments.pair, return_index=True)[1]]
                groups[first.group] = self.of_ranges(pairing, first)
        return groups
