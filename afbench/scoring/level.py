"""The base class of the scoring levels, and the ratios that they compute.

A scoring level is one way of comparing matches with annotations, such as by file or by second. It defines counts that
can be summed over queries, and metrics, such as recall, that are computed from the sums. Result tables, confidence
intervals, significance tests, thresholds and the report use only the interface of `Level`, so they work with any
scoring level.

In this module's identifiers, `rate` means a metric. A "pair" is a query-reference pair, and a `Pairing` holds the
annotations and matches grouped by pair.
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

# These are the true positives, unknown positives (right reference, wrong position), false positives and false
# negatives.
COUNTS = ("tp", "up", "fp", "fn")
RATES = ("recall", "precision", "f_score")
Columns = Mapping[str, np.ndarray]
Row = Literal["pair", "annotation", "query", "segment"]


@dataclass(frozen=True)
class Ratio:
    """A metric that is stored as a numerator (`part`) and a denominator (`whole`) for each row, such as each query.

    For recall, `part` is TP and `whole` is TP + FN. The metric for several rows together is the sum of their numerators
    divided by the sum of their denominators.
    """

    part: np.ndarray
    whole: np.ndarray
    if_empty: float = 0  # This is the metric's value wherever the denominator is 0.

    @property
    def rate(self) -> Floats:
        return ratio(self.part, self.whole, self.if_empty)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Ratio":
        """Apply `function` to both the numerator and the denominator."""
        return Ratio(function(self.part), function(self.whole), self.if_empty)


Ratios = Mapping[str, Ratio]


def map_ratios(ratios: Ratios, function: Callable[[np.ndarray], np.ndarray]) -> Ratios:
    """Apply `function` to the numerator and the denominator of every ratio."""
    return {name: counts.map(function) for name, counts in ratios.items()}


def f_score(recall: ArrayLike, precision: ArrayLike, precision_weight: float) -> Floats:
    """Return the weighted harmonic mean of recall and precision, or 0 if both are 0.

    Precision has `precision_weight` times the weight of recall, so a weight of 1 gives F1.
    """
    recall, precision = np.asarray(recall), np.asarray(precision)
    return ratio((1 + precision_weight) * recall * precision, precision_weight * recall + precision, 0)


def recall_and_precision(tp: np.ndarray, fp: np.ndarray, fn: np.ndarray) -> Ratios:
    """Return recall and precision as ratios. With no annotations recall is 0, and with no matches precision is 1."""
    return {"recall": Ratio(tp, tp + fn, if_empty=0), "precision": Ratio(tp, tp + fp, if_empty=1)}


class Level:
    """A way of scoring matches against annotations.

    A subclass must set `title` and implement `count`. If its counts include `tp`, `fp` and `fn`, it does not need to
    override any other method.

    Attributes:
        title: The heading of the level's results.
        needs: The columns that both the annotations and the matches must have.
        reads_times: Whether the level uses times if the tables have them. If it does, invalid times are an error.
        needs_exact_times: Whether annotations that are rounded to whole seconds are too coarse for the level.
        row: What `count` returns one value for: each query-reference pair, each annotation or each query. With
            `segment`, it returns one value for each annotation, followed by one for each match.
        headline: The metrics that are shown first, as percentages.
        main_rate: The metric by which matchers are ranked by default.
        found_rate: The metric that measures how much of the ground truth was found, such as recall.
        has_counts: Whether `count` returns `tp`, `fp` and `fn`, and optionally `up`.
        counts_time: Whether those counts are lengths of time. If so, they are in units of `Pairing.unit` microseconds.
        applies_threshold: Whether the level applies the threshold `--min-score` itself. If so, the level also receives
            the matches whose scores are below the threshold.
        reads_candidates: Some matchers report a ranked list of candidate references. If this is true, the level
            receives the whole list. Otherwise, it receives only the matches of rank 1.
        from_pex: Whether the level comes from Pex's benchmark toolkit. Those levels work in whole seconds, weight
            precision nine times as much as recall, and by default compute each metric for each pair and then average.
    """

    title: str
    needs: Sequence[str] = QUERY_RANGE
    reads_times = True
    needs_exact_times = False
    row: Row = "pair"
    headline: Sequence[str] = RATES
    main_rate = "f_score"
    found_rate = "recall"
    has_counts = True
    counts_time = False
    applies_threshold = False
    reads_candidates = False
    from_pex = False

    def __init_subclass__(cls) -> None:
        """Reset `gains` in a subclass that overrides `count` or `ratios` but does not define its own `gains`.

        An inherited `gains` method would follow the parent's rules, and so disagree with the subclass's counts.
        """
        if "gains" not in vars(cls) and vars(cls).keys() & {"count", "ratios"}:
            cls.gains = Level.gains  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        """Return the level's name, which is the name of the module that defines it."""
        return type(self).__module__.rpartition(".")[2]

    @property
    def precision_weight(self) -> float:
        return 9 if self.from_pex else 1

    def unit(self, options: ScoringOptions) -> int:
        """Return the time unit to which this level rounds times, in ticks (microseconds)."""
        if options.resolution:
            return round(options.resolution * TICKS)
        return TICKS if self.from_pex else 1

    def regroup(self, pairing: Pairing) -> Pairing:
        """Return the pairing with any extra tags that this level needs. The results are also reported for each tag."""
        return pairing

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Return named arrays of counts, with one value per `row`. The counts can be summed over any set of rows."""
        raise NotImplementedError

    def ratios(self, counts: Columns) -> Ratios:
        """Return the numerator and denominator of each of the level's metrics, from its counts."""
        return recall_and_precision(counts["tp"], counts["fp"], counts["fn"])

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios | None:
        """Return how much each match adds to the summed numerators and denominators of `ratios`.

        Imagine lowering the threshold, so that the matches are accepted one at a time in the order of
        `Pairing.best_first`. The "gain" of a match is the change in the sums at the moment when that match is accepted.
        A cumulative sum of the gains then gives the metrics at every threshold in one pass. If several matches of a
        query have the same score, only their total gain needs to be right.

        A level may return None. afbench then finds the gains by calling `count` repeatedly, which is slower.
        """
        return None

    def rates(self, ratios: Ratios) -> dict[str, Floats]:
        """Return the value of each ratio, and add the F-score if the ratios include recall and precision."""
        rates = {name: counts.rate for name, counts in ratios.items()}
        if "f_score" not in rates and {"recall", "precision"} <= rates.keys():
            rates["f_score"] = f_score(rates["recall"], rates["precision"], self.precision_weight)
        return rates

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Return any metrics that are not among `ratios`, from the summed counts of each row of a result table."""
        return {}

    def overall_scores(self, pairing: Pairing, options: ScoringOptions) -> dict[str, float]:
        """Return any metrics that exist only for the overall total, and not per tag, reference or pair."""
        return {}

    def finish(self, scores: LevelScores, pairing: Pairing, options: ScoringOptions) -> LevelScores:
        """Return the result tables with any metrics that cannot be computed from sums, such as medians."""
        return scores

    def row_of_each_annotation(self, pairing: Pairing) -> Ints:
        """Return, for each annotation, the index of the row of `count` that it belongs to."""
        pair = pairing.annotations.pair
        return {"pair": pair, "query": pairing.pair_query[pair]}.get(self.row, np.arange(len(pair)))

    def found_by_annotation(self, pairing: Pairing, options: ScoringOptions) -> Ratio:
        """Return how much of each annotation was found, as the numerator and denominator of `found_rate`.

        If several annotations belong to one row of `count`, that row's counts are split equally among them.
        """
        rows = self.row_of_each_annotation(pairing)
        found = self.ratios(self.count(pairing, options))[self.found_rate]
        return found.map(lambda values: values[rows] / np.bincount(rows)[rows])
