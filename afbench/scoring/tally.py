"""One matcher's output, counted at one level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints


@dataclass(frozen=True)
class Tally:
    level: Level
    pairing: Pairing
    options: ScoringOptions

    @cached_property
    def counts(self) -> Columns:
        counts = self.level.count(self.pairing, self.options)
        return {"up": np.zeros_like(counts["tp"]), **counts} if self.level.has_counts else counts

    @cached_property
    def annotation_rows(self) -> Ints:
        return self.level.row_of_each_annotation(self.pairing)

    @cached_property
    def row_queries(self) -> Ints:
        pairing = self.pairing
        if self.level.row == "query":
            return np.arange(len(pairing.query_ids))
        return pairing.pair_query if self.level.row == "pair" else pairing.pair_query[pairing.annotations.pair]

    def ratios(self, pooled: bool = True) -> Ratios:
        """The rates of each row. Summed, they give the pooled rates, or else the mean of the rows' own rates."""
        return self._pooled_shares if pooled or not self.level.has_counts else self._mean_shares

    @cached_property
    def _pooled_shares(self) -> Ratios:
        return self.level.ratios(self.counts)

    @cached_property
    def _mean_shares(self) -> Ratios:
        ones = np.ones(len(self.row_queries))
        return {name: Ratio(share.rate, ones, share.if_empty) for name, share in self._pooled_shares.items()}

    def as_reported(self, counts: np.ndarray) -> np.ndarray:
        """TP, FP, FN or UP as users see them: lengths of time are in seconds."""
        if not self.level.counts_time or self.pairing.unit == TICKS:
            return counts
        return np.round(counts * (self.pairing.unit / TICKS), 6)

    def by_group(self, values: np.ndarray, draws: "QueryGroups") -> Floats:
        """A value for each row, summed for each draw (rows) and for TOTAL and then each tag (columns)."""
        draw = draws.of_query[self.row_queries]
        total = np.bincount(draw, values, draws.count)
        if self.level.row == "query":
            return total[:, None].astype(float)
        rows = self.annotation_rows
        return np.column_stack([total, self.pairing.tags.sum_by_group_and_tag(values[rows], draw[rows], draws.count)])


@dataclass(frozen=True)
class QueryGroups:
    """Which queries came from one random draw, and so are not independent. Only in a sweep do several share one."""

    of_query: Ints  # for each query of a pairing
    count: int
