"""What a level of scoring is: counts that add up, and the rates that are made from them.

Rows, intervals, paired tests, thresholds and the report are all derived from these, and know no level by name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afbench.scoring.level_scores import LevelScores
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, ratio
from afbench.tables.columns import QUERY_RANGE

COUNTS = ("tp", "up", "fp", "fn")
RATES = ("recall", "precision", "f_score")
Columns = Mapping[str, np.ndarray]
Row = Literal["pair", "annotation", "query"]


@dataclass(frozen=True)
class Ratio:
    """A rate as a `part` of a `whole`, for each row. The rate of several rows is that of their sums."""

    part: np.ndarray
    whole: np.ndarray
    if_empty: float = 0  # the rate where the whole is 0

    @property
    def rate(self) -> Floats:
        return ratio(self.part, self.whole, self.if_empty)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Ratio":
        return Ratio(function(self.part), function(self.whole), self.if_empty)


Ratios = Mapping[str, Ratio]


def map_ratios(ratios: Ratios, function: Callable[[np.ndarray], np.ndarray]) -> Ratios:
    return {name: share.map(function) for name, share in ratios.items()}


def f_score(recall: ArrayLike, precision: ArrayLike, precision_weight: float) -> Floats:
    """The harmonic mean in which precision counts `precision_weight` times as much as recall; 0 when both are 0."""
    recall, precision = np.asarray(recall), np.asarray(precision)
    return ratio((1 + precision_weight) * recall * precision, precision_weight * recall + precision, 0)


def recall_and_precision(tp: np.ndarray, fp: np.ndarray, fn: np.ndarray) -> Ratios:
    """Recall is 0 with nothing to find, and precision is 1 with nothing claimed."""
    return {"recall": Ratio(tp, tp + fn, if_empty=0), "precision": Ratio(tp, tp + fp, if_empty=1)}


class Level:
    """A way of scoring. A subclass gives at least `count`; with `tp`, `fp` and `fn` among the counts, that is all."""

    title: str
    needs: Sequence[str] = QUERY_RANGE  # the columns that both tables must have
    reads_times = True  # whether it uses times where there are any, so that faulty ones are an error
    needs_exact_times = False  # whether annotations in whole seconds are too coarse for it
    row: Row = "pair"  # what `count` gives a value for
    headline: Sequence[str] = RATES  # the rates that are shown first, in percent
    main_rate = "f_score"  # that matchers are ranked by
    found_rate = "recall"  # that says how much of the truth was found
    has_counts = True  # whether `count` gives TP, FP and FN, and perhaps UP
    counts_time = False  # whether those are lengths of time, in the pairing's units
    applies_threshold = False  # whether it is given the matches under `--min-score` too
    reads_candidates = False  # whether it is given the candidates that are ranked behind a claim too
    # The levels of Pex's toolkit work in whole seconds, weight precision nine to one, and quote means over pairs.
    from_pex = False

    def __init_subclass__(cls) -> None:
        """Prevent a level that counts in a new way from inheriting the `gains` of its parent."""
        if "gains" not in vars(cls) and vars(cls).keys() & {"count", "shares"}:
            cls.gains = Level.gains  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2]

    @property
    def precision_weight(self) -> float:
        return 9 if self.from_pex else 1

    def unit(self, options: ScoringOptions) -> int:
        """The ticks to which times are snapped."""
        if options.resolution:
            return round(options.resolution * TICKS)
        return TICKS if self.from_pex else 1

    def regroup(self, pairing: Pairing) -> Pairing:
        """The pairing with any tags that only this level has."""
        return pairing

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Named values for each `row`, which can be added over any group of rows."""
        raise NotImplementedError

    def ratios(self, counts: Columns) -> Ratios:
        """The level's rates, from its counts."""
        return recall_and_precision(counts["tp"], counts["fp"], counts["fn"])

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios | None:
        """Return what each match adds to the summed parts and wholes of `shares`, given the matches before it.

        The matches are in the order of `Pairing.best_first`. Only the total gain of a query's matches with one score
        matters. A level that returns None is counted again for each distinct score in a pair, which is slower.
        """
        return None

    def rates(self, ratios: Ratios) -> dict[str, Floats]:
        """Each share's rate, and F if recall and precision are among them."""
        rates = {name: share.rate for name, share in ratios.items()}
        if "f_score" not in rates and {"recall", "precision"} <= rates.keys():
            rates["f_score"] = f_score(rates["recall"], rates["precision"], self.precision_weight)
        return rates

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Scores that are no share of a whole, from the summed counts of each group."""
        return {}

    def overall_scores(self, pairing: Pairing, options: ScoringOptions) -> dict[str, float]:
        """Scores that only TOTAL has."""
        return {}

    def finish(self, scores: LevelScores, pairing: Pairing, options: ScoringOptions) -> LevelScores:
        """Add what cannot be made from sums, such as medians."""
        return scores

    def row_of_each_annotation(self, pairing: Pairing) -> Ints:
        pair = pairing.annotations.pair
        return {"pair": pair, "annotation": np.arange(len(pair)), "query": pairing.pair_query[pair]}[self.row]

    def found_by_annotation(self, pairing: Pairing, options: ScoringOptions) -> Ratio:
        """`found_rate` for each annotation. The annotations of one row get equal parts of it."""
        rows = self.row_of_each_annotation(pairing)
        found = self.ratios(self.count(pairing, options))[self.found_rate]
        return found.map(lambda values: values[rows] / np.bincount(rows)[rows])
