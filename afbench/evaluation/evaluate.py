"""The `evaluate` stage."""

from dataclasses import dataclass, replace
from typing import Unpack, get_args

import numpy as np
import pandas as pd

from afbench.common.choices import Average
from afbench.common.errors import require_choice
from afbench.common.files import PathLike
from afbench.evaluation.signature import signature
from afbench.evaluation.systems import load_benchmark
from afbench.scoring.groups import level_scores
from afbench.scoring.level import COUNTS, Level, map_ratios
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.levels import LevelChoice, level_named, levels_chosen_by
from afbench.scoring.options import ScoringKeywords, ScoringOptions, spell_out_options
from afbench.scoring.tally import QueryGroups, Tally
from afbench.tables.reader import Source


@dataclass(frozen=True, repr=False)
class Evaluation:
    """One matcher's scores.

    Attributes:
        signature: Two evaluations can be compared if this is the same.
        levels: The scores of each level, by its name.
        average: The average that was asked for, if any.
        false_alarms: Their number and their rates for each hour, if a dataset was given.
    """

    signature: str
    levels: dict[str, LevelScores]
    average: str | None = None
    false_alarms: dict[str, float | None] | None = None

    def is_pooled(self, level: str) -> bool:
        """Whether the figures to quote for this level are the pooled ones."""
        return _quotes_pooled(level_named(level), self.average)

    def to_frame(self) -> pd.DataFrame:
        """The total of each level, one to a row."""
        return pd.DataFrame(
            [scores.total for scores in self.levels.values()], pd.Index(list(self.levels), name="level")
        )

    def total_lines(self) -> list[str]:
        """A line for each level: its rates, pooled where it has counts, and those counts."""
        lines = []
        for name, scores in self.levels.items():
            level, total = level_named(name), scores.total
            rates = [f"{rate} {total.get(f'pooled_{rate}', total[rate]):.1%}" for rate in level.headline]
            counts = [f"{count.upper()} {total[count]:,.0f}" for count in COUNTS if count in total]
            average = "pooled" if level.has_counts else "mean"
            lines.append(f"{name}, {average}: " + ", ".join(rates + counts).replace("f_score", "F"))
        return lines

    def __repr__(self) -> str:
        return "\n  ".join(["Evaluation", *self.total_lines(), self.signature])


@spell_out_options
def evaluate(
    annotations: Source | None = None,
    matches: Source = "matches.csv",
    *,
    dataset: PathLike | None = None,
    level: LevelChoice = "all",
    average: Average | None = None,
    intervals: bool = False,
    **options: Unpack[ScoringKeywords],
) -> Evaluation:
    """Score a matcher's output against the annotations.

    Args:
        annotations: The truth. By default it is the dataset's, or `annotations.csv` in the working folder.
        matches: A matches file, a DataFrame, or a matcher's own output.
        dataset: A dataset's folder or zip. It adds false alarms for each hour, and exact times for the finer levels.
        level: One level; `all` is files, boxes and seconds, and `full` is every level.
        pex_compat: Give the numbers of Pex's script, where they differ from those of its manual.
        average: The average that you will quote: the signature names it, and the intervals are for it. Rows hold both.
        resolution: Snap times outward to this many seconds. By default it is 1 for Pex's levels and none for the
            others.
        min_score: Ignore matches that score worse than this.
        lower_is_better: The matcher's score is a distance.
        best_claim: Where a pair's matches overlap in the query, count only the best.
        min_iou: The intersection over union that makes a match an annotation's event.
        windows: The seconds within which a boundary is a hit; by default 0.5 and 3.
        frame_size: The seconds in a frame of the structure level.
        review_window: The seconds that the effort level's percentile policy sees.
        tolerances: More distances, in seconds, within which the identification level counts a place as right.
        false_accept: The share of negatives accepted at which that level gives the detection rate.
        agreement: For BAF's annotations, how many of its annotators must agree.
        intervals: Add 95% bounds, as `_low` and `_high`, to the total and the tags.
        seed: Of the resampling.

    Returns:
        The scores of each level.

    Example:
        >>> scores = afbench.evaluate("annotations.csv", "matches.csv")
        >>> round(scores.levels["seconds"].total["pooled_recall"], 2)
        0.58
    """
    rules = ScoringOptions.of(options)
    if average:
        require_choice(average, get_args(Average), "average")
    benchmark = load_benchmark(annotations, {"matches": matches}, dataset, levels := levels_chosen_by(level), rules)
    (system,), levels = benchmark.systems, benchmark.scorable(levels)
    results = {}
    for one in levels:
        tally = benchmark.tally(system, one)
        results[one.name] = level_scores(tally)
        if intervals:
            draws = benchmark.draws(tally.pairing)
            results[one.name] = _with_intervals(results[one.name], tally, draws, _quotes_pooled(one, average))
    from_pex = {one.from_pex for one in levels}
    quoted = average or ("mixed" if len(from_pex) > 1 else "pairs" if True in from_pex else "pooled")
    line = signature(benchmark.truth, levels, rules, quoted)
    return Evaluation(line, results, average, benchmark.false_alarms(system))


def _quotes_pooled(level: Level, average: str | None) -> bool:
    return level.has_counts and (average == "pooled" if average else not level.from_pex)


def _with_intervals(scores: LevelScores, tally: Tally, draws: QueryGroups, pooled: bool) -> LevelScores:
    from afbench.scoring.confidence import rate_intervals, resample  # which imports SciPy

    by_group = map_ratios(tally.ratios(pooled), lambda values: tally.by_group(values, draws))
    prefix = "pooled_" if pooled else ""
    bounds: dict[str, np.ndarray] = {}
    for rate, (low, high) in rate_intervals(resample(by_group, tally.options.seed), tally.level.rates).items():
        bounds |= {f"{prefix}{rate}_low": low, f"{prefix}{rate}_high": high}
    total = scores.total | {name: float(values[0]) for name, values in bounds.items()}
    return replace(
        scores, total=total, tags=scores.tags.assign(**{name: values[1:] for name, values in bounds.items()})
    )
