"""The `compare` command, which ranks several matchers on the same queries and tests their differences.

In this module's identifiers, `system` means a matcher, and `rate` means a metric such as recall, precision or F1.
"Unannotated audio" is query audio that is not from the catalogue: the negative queries, and long gaps between
annotations in the other queries.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Literal, Unpack

import pandas as pd

from afbench.common.errors import AfbenchError, UsageError, first_few, note, require_choice
from afbench.common.files import PathLike
from afbench.dataset.archive import audio_ids
from afbench.evaluation.alarm_curves import AlarmResult, measure_alarms
from afbench.evaluation.ranking import SystemCounts, paired_tests, tag_wins
from afbench.evaluation.related import RelatedPairs, budget_signature, read_related
from afbench.evaluation.results import (
    ComparedSystem,
    Measured,
    PairedTest,
    Scores,
    SharedAudio,
    UnannotatedAudio,
    by_name,
)
from afbench.evaluation.shared_audio import review_false_alarms
from afbench.evaluation.signature import signature
from afbench.evaluation.systems import Benchmark, Outputs, load_benchmark
from afbench.evaluation.thresholds import threshold_scores
from afbench.evaluation.unannotated import SHORTEST_STRETCH, Unannotated, find_unannotated, unknown_queries
from afbench.evaluation.verdict import budget_in_words, ranked_name, verdict
from afbench.scoring.budget import hours_to_verify, parse_budget
from afbench.scoring.level import Level
from afbench.scoring.levels import LevelName, level_named
from afbench.scoring.options import ScoringKeywords, ScoringOptions, spell_out_options
from afbench.scoring.ranking import NO_EFFECTS, Metric
from afbench.scoring.tuning import round_threshold
from afbench.tables.reader import Source

# The default scoring level is the first of these whose required columns are in the annotations and in every matcher's
# output. `seconds` needs query times and reference times, `coverage` needs only query times, and `files` needs none.
_DEFAULT_LEVELS = ("seconds", "coverage", "files")


@dataclass(frozen=True, repr=False)
class Comparison:
    """A ranking of several matchers, with a significance test for each pair of them.

    Metrics such as recall range from 0 to 1, and are pooled: they are computed from counts that are summed over all
    queries.

    Attributes:
        signature: A string that identifies the data and the scoring options. The results of two comparisons are
            comparable if their signatures are equal.
        level: The scoring level.
        metric: The name of the metric that the matchers are ranked by.
        target_precision: A minimum precision. Each matcher's record includes its recall at a threshold that is chosen
            to reach this precision.
        systems: One record per matcher, from best to worst, as in the JSON output.
        comparisons: One record per pair of matchers, with the result of the significance test.
        verdict: The conclusion, in a few sentences.
        catalogue_size: The number of references, if a dataset was passed.
        unannotated_audio: The audio in which false alarms per hour were counted, if the dataset has any.
        budget: The number of false alarms per hour that each matcher was allowed, if a budget was set.
        hours_needed: The hours of unannotated audio in which a matcher must have no false alarm, to show statistically
            that it is within the budget.
        shared_audio: If a budget was set, the pairs of tracks that share recorded audio or that the user listed as
            related. Matches between those tracks were not counted.
    """

    signature: str
    level: str
    metric: str
    target_precision: float
    systems: list[ComparedSystem]
    comparisons: list[PairedTest]
    verdict: str = ""
    catalogue_size: int | None = None
    unannotated_audio: UnannotatedAudio | None = None
    budget: float | None = None
    hours_needed: float | None = None
    shared_audio: list[SharedAudio] | None = None

    @cached_property
    def _short_thresholds(self) -> dict[tuple[str, float], float]:
        """Return a dict from (matcher name, threshold) to the rounded threshold to print. `compare_systems` fills it.

        This is a property and not a field so that it stays out of the JSON output.
        """
        return {}

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with one row per matcher: its rank, metrics, confidence bounds and counts."""
        numbers = []
        for system in self.systems:
            numbers.append({key: value for key, value in system.items() if isinstance(value, int | float)})
        return pd.DataFrame(numbers, pd.Index([system["name"] for system in self.systems], name="name"))

    def tags_frame(self) -> pd.DataFrame:
        """Return a DataFrame with one row per matcher and tag."""
        rows = []
        for system in self.systems:
            rows += [{"name": system["name"], "tag": tag, **row} for tag, row in system["tags"].items()]
        return pd.DataFrame(rows, columns=None if rows else ["name", "tag"]).set_index(["name", "tag"])

    def differences_frame(self) -> pd.DataFrame:
        """Return a DataFrame with one row per pair of matchers: their difference and its significance test."""
        return pd.DataFrame(self.comparisons)

    def __repr__(self) -> str:
        ranks = [f"{ranked_name(system)}: {self.metric} {by_name(system)[self.metric]:.1%}" for system in self.systems]
        return "\n  ".join([f"Comparison at the {self.level} level", self.verdict, *ranks])


@spell_out_options
def compare(
    annotations: Source | None = None,
    matches: Outputs | None = None,
    *,
    dataset: PathLike | None = None,
    level: LevelName | None = None,
    metric: Literal["f_score", "recall", "precision"] | str = "f_score",
    precision: float = 0.95,
    false_alarms: str | float | None = None,
    related: PathLike | None = None,
    **options: Unpack[ScoringKeywords],
) -> Comparison:
    """Rank several matchers on the same queries, and test whether each difference is statistically significant.

    Args:
        annotations: The ground truth. The default is the dataset's annotations or, without a dataset, `annotations.csv`
            in the working folder.
        matches: The output of each matcher, as a list or as a dict whose keys are the matchers' names.
        dataset: A dataset's folder or zip file. If it is passed, the results include false alarms per hour and the size
            of the catalogue. A dataset also stores unrounded annotation times. By default, those times are used at
            every scoring level except `files`, `boxes` and `seconds`, which work in whole seconds.
        level: The scoring level. The default is `seconds`, which counts correctly identified seconds. If the
            annotations or any matcher's output lack reference times, the default is `coverage`, which compares only
            query times. If they lack query times, the default is `files`, which checks only which references are named.
        metric: The metric to rank the matchers by. The default, `f_score`, gives precision nine times the weight of
            recall. Pass `f1` to weight them equally, as `afbench run` does. The `identification` level has no F-score,
            so its default is the top-1 hit rate, `top1`.
        precision: A minimum precision. The results include each matcher's recall at a threshold that is chosen to reach
            this precision.
        false_alarms: A false-alarm budget, such as `"2/h"` or `"1/day"`, or a number of false alarms per hour. afbench
            counts false alarms in the dataset's audio that has no annotation, and raises each matcher's threshold until
            the matcher is within the budget. If the metric is an F-score and an even higher threshold improves it, the
            higher threshold is used.
        related: A table of related tracks, with the columns `track_id` and `reference_id`. A match between two related
            tracks is not counted as a false alarm. This argument requires `false_alarms`.
        pex_compat, resolution, min_score, lower_is_better, best_claim: See `evaluate`.
        min_iou, join, windows, frame_size, review_window, tolerances, false_accept, agreement, seed: See `evaluate`.

    Returns:
        The ranking, the test of each pair of matchers, and a conclusion in words.

    Example:
        >>> result = afbench.compare(matches={"mine": "matches.csv", "perfect": "annotations.csv"})
        >>> list(result.to_frame().index)
        ['perfect', 'mine']
    """
    budget, related_pairs = parse_budget_options(false_alarms, dataset, related)
    benchmark, scoring_level = load_for_comparison(annotations, matches, dataset, level, ScoringOptions.of(options))
    return compare_systems(benchmark, scoring_level, metric, precision, dataset, budget, related_pairs)[0]


def load_for_comparison(
    annotations: Source | None,
    matches: Outputs | None,
    dataset: PathLike | None,
    level: str | None,
    options: ScoringOptions,
) -> tuple[Benchmark, Level]:
    """Load the annotations and every matcher's output, and choose the scoring level if `level` is None."""
    candidates = [level_named(name) for name in ([level] if level else _DEFAULT_LEVELS)]
    benchmark = load_benchmark(annotations, matches, dataset, candidates if dataset else candidates[:1], options)
    queries = audio_ids(dataset, "queries") if dataset else frozenset()
    if queries.issuperset(benchmark.truth.annotations["query_id"].cat.categories):
        # As in `run`, include the queries that have no annotation and no match.
        benchmark = replace(benchmark, all_query_ids=sorted(queries))
    if level:
        return benchmark, benchmark.scorable(candidates)[0]
    chosen = next(candidate for candidate in candidates if benchmark.has_columns(candidate.needs))
    if chosen is not candidates[0]:
        note(
            "The annotations or a matcher's output lack query times or reference times, so the matchers are "
            f"compared at the {chosen.name} level."
        )
    return benchmark, chosen


def measure_system(benchmark: Benchmark, counts: SystemCounts, precision: float) -> tuple[Measured, dict[str, Scores]]:
    """Return the results that depend on one matcher alone: its overall results, and its results for each tag."""
    total, tags = counts.scores()
    measured: Measured = {
        **total,
        "best_claim": {rate: float(values[0]) for rate, values in counts.best_claim.rates.items()},
        "thresholds": threshold_scores(benchmark, counts.all_matches.tally, precision),
        "false_alarms": benchmark.false_alarms(counts.system),
        "cost": asdict(counts.system.cost) if counts.system.cost else None,
    }
    return measured, tags


def compare_systems(
    benchmark: Benchmark,
    level: Level,
    metric: str,
    precision: float,
    dataset: PathLike | None = None,
    budget: float | None = None,
    related: RelatedPairs = frozenset(),
    threads: int | None = None,
) -> tuple[Comparison, Benchmark]:
    """Rank the matchers and test their differences, within a `budget` of false alarms per hour if there is one.

    Returns:
        The comparison, and the benchmark that was actually scored. With a budget, each matcher in that benchmark has
        its own threshold. A match in unannotated audio has also been removed if its reference shares recorded audio
        with the track in the query, or if the user listed the two tracks as related.
    """
    if not 0 < precision <= 1:
        raise UsageError("--precision must be above 0 and at most 1, as in 0.95.")
    audio = _unannotated_audio(benchmark, dataset, is_needed=budget is not None)
    if audio and level.name == "plays":
        audio = replace(audio, join=benchmark.options.join)
    review = None
    if audio and dataset is not None and budget is not None:
        review = review_false_alarms(benchmark, audio, dataset, related, threads)
        benchmark = review.benchmark
    alarms: dict[str, AlarmResult] = {}
    for system in benchmark.systems:
        if audio:
            alarms[system.name] = measure_alarms(benchmark, system, level, audio, budget, metric)
        else:
            alarms[system.name] = AlarmResult(system, {})
    benchmark = replace(benchmark, systems=[result.system for result in alarms.values()])

    # Count every matcher and sort by the metric. A matcher that cannot meet the budget is unranked, and comes last.
    has_f1 = "precision" in level.headline
    all_counts = [
        SystemCounts(benchmark, system, level, with_f1=has_f1 and metric == "f1") for system in benchmark.systems
    ]
    rates = {*all_counts[0].all_matches.rates, *(["f1"] if has_f1 else [])}
    if metric == "f_score" and metric not in rates:
        metric = level.main_rate
    else:
        metric = require_choice(metric, sorted(rates), "metric")
    all_counts.sort(key=lambda counts: -round(counts.ranked_rate(metric)[0], 12))
    ranked = [counts for counts in all_counts if not alarms[counts.system.name].scores.get("unranked")]
    all_counts = [*ranked, *(counts for counts in all_counts if counts not in ranked)]

    wins = tag_wins(ranked) if ranked else {}
    records: list[ComparedSystem] = []
    outcomes = {}
    for counts in all_counts:
        name = counts.system.name
        measured, tags = measure_system(benchmark, counts, precision)
        tags_won = wins.get(name, {})
        effects = alarms[name].ranked_effects.get(metric, NO_EFFECTS)
        rank = None
        if counts in ranked:
            rank = 1 + sum(bool(rival.ranked_rate(metric)[0] > counts.ranked_rate(metric)[0]) for rival in ranked)
            outcomes[name] = [counts.outcome()._replace(threshold_effects=effects)]
        records.append(
            {
                "name": name,
                **measured,
                **counts.widened_bounds(measured, alarms[name].effects),
                **alarms[name].scores,
                "tags": tags,
                "wins": list(tags_won),
                "clear_wins": [tag for tag, is_significant in tags_won.items() if is_significant],
                "rank": rank,
            }
        )
        if review:
            records[-1]["strongest"] = review.strongest[name]

    tests = paired_tests(outcomes, Metric(metric, all_counts[0].formula), benchmark.options.seed)
    signature_line = signature(benchmark.truth, [level], benchmark.options, "pooled") + f"|level:{level.name}"
    conclusion = verdict(records, tests, level, metric, benchmark)
    hours_needed = None
    if audio and budget is not None:
        signature_line += f"|{budget_signature(budget, related)}"
        conclusion += f" {budget_in_words(budget, audio.hours, audio.distinct_hours)}"
        hours_needed = hours_to_verify(budget)
    comparison = Comparison(
        signature=signature_line,
        level=level.name,
        metric=metric,
        target_precision=precision,
        systems=records,
        comparisons=tests,
        verdict=conclusion,
        catalogue_size=benchmark.truth.catalogue_size,
        unannotated_audio=audio.summary() if audio else None,
        budget=budget,
        hours_needed=hours_needed,
        shared_audio=review.shared if review else None,
    )

    # Round each chosen threshold for printing, in such a way that it still accepts the same matches.
    sign = benchmark.options.sign
    for counts, record in zip(all_counts, records, strict=True):
        thresholds = record["thresholds"]
        if not thresholds:
            continue
        for choice in filter(None, (thresholds["best"], thresholds["at_precision"])):
            rounded = sign * round_threshold(sign * choice["threshold"], counts.system.matches["score"].to_numpy())
            comparison._short_thresholds[record["name"], choice["threshold"]] = rounded
    return comparison, benchmark


def parse_budget_options(
    false_alarms: str | float | None, dataset: PathLike | None, related: PathLike | None
) -> tuple[float | None, RelatedPairs]:
    """Parse `--false-alarms` into false alarms per hour, and read the pairs of tracks in `--related`."""
    budget = None if false_alarms is None else parse_budget(false_alarms)
    if budget is not None and dataset is None:
        raise UsageError(
            "--false-alarms needs the length of each query; add --dataset with the dataset's folder or zip."
        )
    if budget is None and related is not None:
        raise UsageError("--related needs a false-alarm budget; add --false-alarms with a rate such as 2/h.")
    return budget, read_related(related)


def _unannotated_audio(benchmark: Benchmark, dataset: PathLike | None, *, is_needed: bool) -> Unannotated | None:
    """Return the dataset's unannotated audio, in which false alarms are counted.

    The false alarms of a matcher that reports no query times can be counted only in negative queries. The result is
    therefore None if there is such a matcher and the dataset has no negative queries. It is also None if the dataset
    has no unannotated audio at all. If `is_needed` is true, both cases raise an error instead.
    """
    if dataset is None:
        return None
    try:
        audio = find_unannotated(benchmark, dataset)
    except AfbenchError:
        if is_needed:
            raise
        return None
    without_audio = [system.name for system in benchmark.systems if not audio.available_to(system).hours]
    if without_audio and is_needed:
        reason = (
            f"The gaps between its annotations cannot be used, because {first_few(without_audio)} gives no query times"
            if audio.hours
            else f"Its queries also have no unannotated stretch of {SHORTEST_STRETCH} s or more"
        )
        raise AfbenchError(
            f"--false-alarms needs audio that is not from the catalogue, but {dataset} has no negative queries. "
            f"{reason}. Generate a dataset with --negatives 0.5, or leave out --false-alarms."
        )
    if without_audio:
        return None
    for system in benchmark.systems:
        if unknown := unknown_queries(system, audio):
            problem = f"{system.name} has matches for queries that {dataset} lacks ({first_few(unknown)})"
            if is_needed:
                raise AfbenchError(f"{problem}, so its false alarms cannot be counted; correct or remove those rows.")
            note(f"{problem}. Those matches are not counted in its false alarms per hour.")
        if audio.available_to(system).hours < audio.hours:
            note(
                f"{system.name} gives no query times, so its false alarms are counted only in the negative queries "
                "(those with no annotation), and not between annotations."
            )
    return audio
