"""The `evaluate` command, which scores one matcher's output against the annotations."""

from dataclasses import dataclass, replace
from typing import Unpack, get_args

import numpy as np
import pandas as pd

from afbench.common.choices import Average
from afbench.common.errors import require_choice
from afbench.common.files import PathLike
from afbench.evaluation.signature import signature
from afbench.evaluation.systems import load_benchmark
from afbench.scoring.aggregation import level_scores
from afbench.scoring.level import COUNTS, Level, map_ratios
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.levels import LevelChoice, level_named, levels_chosen_by
from afbench.scoring.options import ScoringKeywords, ScoringOptions, spell_out_options
from afbench.scoring.tally import QueryGroups, Tally
from afbench.tables.reader import Source


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The results of one matcher at one or more scoring levels.

    Attributes:
        signature: A string that identifies the data and the scoring options. The results of two evaluations are
            comparable if their signatures are equal.
        levels: The results of each scoring level, by the level's name.
        average: The `average` that was passed to `evaluate`: `pairs`, `pooled` or None.
        false_alarms: The number of false alarms and their rates per hour, if a dataset was passed.
    """

    signature: str
    levels: dict[str, LevelScores]
    average: str | None = None
    false_alarms: dict[str, float | None] | None = None

    def is_pooled(self, level: str) -> bool:
        """Return whether this level's main results are pooled (computed from summed counts) rather than means."""
        return _reports_pooled(level_named(level), self.average)

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame of the overall results, with one row per level."""
        return pd.DataFrame(
            [scores.total for scores in self.levels.values()], pd.Index(list(self.levels), name="level")
        )

    def total_lines(self) -> list[str]:
        """Return one line of text per level, with its overall metrics and counts.

        If the level counts TP, FP and FN, the metrics are computed from the summed counts. Otherwise they are means.
        """
        lines = []
        for name, scores in self.levels.items():
            level = level_named(name)
            total = scores.total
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
        annotations: The ground truth. The default is the dataset's annotations or, without a dataset, `annotations.csv`
            in the working folder.
        matches: The matcher's output: a matches file, a DataFrame, or a file in a supported matcher's native format.
        dataset: A dataset's folder or zip file. If a dataset is passed, the results include false alarms per hour. A
            dataset also stores its annotation times without rounding them to whole seconds. Those exact times are used
            when scoring at a resolution finer than one second.
        level: The scoring level. Despite its name, `all` selects only three levels: `files` (which references are
            reported), `boxes` (how well the time ranges overlap in both query and reference) and `seconds` (how much
            time is matched correctly). `full` selects every level.
        pex_compat: Follow Pex's evaluation script exactly. By default, afbench follows Pex's documentation wherever the
            script and the documentation disagree.
        average: The average that you intend to report: `pairs` for the mean over query-reference pairs, or `pooled` for
            metrics computed from summed counts. The results contain both. This choice is recorded in the signature, and
            decides which of the two averages gets confidence intervals.
        resolution: Round begin times down and end times up, to multiples of this many seconds. By default, the `files`,
            `boxes` and `seconds` levels round to whole seconds, and the other levels do not round.
        min_score: Ignore matches whose score is worse than this threshold.
        lower_is_better: Treat the match score as a distance, so that a lower score is a better match.
        best_claim: Where matches of the same reference overlap in a query, count only the one with the best score.
        min_iou: A match and an annotation count as the same event if their overlap in the query, divided by the length
            of their union, is at least this fraction.
        join: The `plays` level joins rows of one reference into one report if they are at most this many seconds apart.
            A report may also overhang a play by this many seconds at each end.
        windows: The tolerances, in seconds, within which the `events` level counts a begin or end time as correct. The
            defaults are 0.5 and 3.
        frame_size: The `structure` level cuts each query into frames of this many seconds, and compares the true and
            the reported reference in each frame.
        review_window: The `effort` level simulates a person who corrects the matches. Its metric `r_tc_percentile`
            accepts or rejects a match by how its score ranks among nearby matches. This is the length in seconds of the
            window that contains those nearby matches.
        tolerances: Additional tolerances, in seconds, within which the `identification` level counts a position in the
            reference as correct.
        false_accept: The fraction of negative queries (those with no annotation) that may get a match. The
            `identification` level sets a threshold to stay within this fraction. It then reports the detection rate:
            the fraction of annotations whose best candidate is correct and reaches the threshold.
        agreement: This applies only to BAF, a dataset of broadcast audio that several people annotated. It says how
            many annotators must agree for an annotation to be used: `unanimity` (the default), `majority` or `single`.
        intervals: Add 95% confidence intervals to the overall results and the results per tag. The bounds have the
            suffixes `_low` and `_high`.
        seed: The random seed for the bootstrap that gives the confidence intervals.

    Returns:
        The results of each scoring level.

    Example:
        >>> scores = afbench.evaluate("annotations.csv", "matches.csv")
        >>> round(scores.levels["seconds"].total["pooled_recall"], 2)
        0.58
    """
    scoring_options = ScoringOptions.of(options)
    if average:
        require_choice(average, get_args(Average), "average")
    levels = levels_chosen_by(level)
    benchmark = load_benchmark(annotations, {"matches": matches}, dataset, levels, scoring_options)
    (system,) = benchmark.systems
    levels = benchmark.scorable(levels)
    results = {}
    for scoring_level in levels:
        tally = benchmark.tally(system, scoring_level)
        scores = level_scores(tally)
        if intervals:
            scores = _with_intervals(
                scores, tally, benchmark.query_groups(tally.pairing), _reports_pooled(scoring_level, average)
            )
        results[scoring_level.name] = scores
    from_pex = {scoring_level.from_pex for scoring_level in levels}
    if average:
        reported_average: str = average
    elif len(from_pex) > 1:
        reported_average = "mixed"
    else:
        reported_average = "pairs" if True in from_pex else "pooled"
    signature_line = signature(benchmark.truth, levels, scoring_options, reported_average)
    return Evaluation(signature_line, results, average, benchmark.false_alarms(system))


def _reports_pooled(level: Level, average: str | None) -> bool:
    """Return whether a level reports pooled metrics, which come from summed counts, instead of means over pairs.

    By default, the levels from Pex's toolkit report means, and the other levels report pooled metrics if they count TP,
    FP and FN. A level that counts single annotations and matches has only pooled metrics.
    """
    if level.row == "segment":
        return True
    return level.has_counts and (average == "pooled" if average else not level.from_pex)


def _with_intervals(scores: LevelScores, tally: Tally, groups: QueryGroups, pooled: bool) -> LevelScores:
    """Add bootstrap confidence intervals to the overall metrics and to the metrics of each tag."""
    # This is imported late because SciPy is slow to load.
    from afbench.scoring.confidence import rate_intervals, resample

    by_group = map_ratios(tally.ratios(pooled), lambda values: tally.by_group(values, groups))
    prefix = "pooled_" if pooled else ""
    bounds: dict[str, np.ndarray] = {}
    for rate, (low, high) in rate_intervals(resample(by_group, tally.options.seed), tally.level.rates).items():
        bounds |= {f"{prefix}{rate}_low": low, f"{prefix}{rate}_high": high}
    total = scores.total | {name: float(values[0]) for name, values in bounds.items()}
    return replace(
        scores, total=total, tags=scores.tags.assign(**{name: values[1:] for name, values in bounds.items()})
    )
