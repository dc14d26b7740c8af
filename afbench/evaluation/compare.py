"""The `compare` stage."""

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
from afbench.scoring.budget import hours_to_show, parse_budget
from afbench.scoring.level import Level
from afbench.scoring.levels import LevelName, level_named
from afbench.scoring.options import ScoringKeywords, ScoringOptions, spell_out_options
from afbench.scoring.ranking import NO_EFFECTS, Metric
from afbench.scoring.tuning import shortened
from afbench.tables.reader import Source

_BY_DEFAULT = ("seconds", "coverage", "files")  # the first of these that every table has the columns for


@dataclass(frozen=True, repr=False)
class Comparison:
    """Several matchers, ranked and tested against each other. Rates are pooled, and run from 0 to 1.

    Attributes:
        signature: Two comparisons' figures can be set side by side if this is the same.
        level: The level that was scored.
        metric: The rate that the matchers are ranked by.
        target_precision: The precision at which each matcher's recall is also given.
        systems: A record for each matcher, the best first, as in the JSON output.
        comparisons: A record for each two matchers.
        verdict: The conclusion, in a sentence or two.
        catalogue_size: The number of references, if a dataset was given.
        unannotated_audio: The audio on which false alarms an hour were counted, if the dataset has any.
        budget: The false alarms an hour that each matcher was allowed, if a budget was given.
        hours_needed: The hours without any false alarm that it takes to show a rate within the budget.
        shared_audio: With a budget, the pairs of tracks that share a recording or are related. Their matches were not
            counted.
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
        """Map a matcher's name and threshold to the rounded value to print. As this is no field, the JSON omits it."""
        return {}

    def to_frame(self) -> pd.DataFrame:
        """A row for each matcher, with its rank, rates, bounds and counts."""
        numbers = [{key: value for key, value in one.items() if isinstance(value, int | float)} for one in self.systems]
        return pd.DataFrame(numbers, pd.Index([one["name"] for one in self.systems], name="name"))

    def tags_frame(self) -> pd.DataFrame:
        """A row for each matcher and tag."""
        rows = [{"name": one["name"], "tag": tag, **row} for one in self.systems for tag, row in one["tags"].items()]
        return pd.DataFrame(rows, columns=None if rows else ["name", "tag"]).set_index(["name", "tag"])

    def differences_frame(self) -> pd.DataFrame:
        """A row for each two matchers."""
        return pd.DataFrame(self.comparisons)

    def __repr__(self) -> str:
        ranks = [f"{ranked_name(one)}: {self.metric} {by_name(one)[self.metric]:.1%}" for one in self.systems]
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
    """Rank matchers, and test each difference on the same queries.

    Args:
        annotations: The truth. By default it is the dataset's, or `annotations.csv` in the working folder.
        matches: Each matcher's output, in a list or in a dict by name.
        dataset: A dataset's folder or zip. It adds false alarms, the catalogue's size, and exact times.
        level: By default seconds; without reference times coverage, and without any times files.
        metric: The rate to rank by; `f1` is the one that `run` uses. At a level that has no F, the default means that
            level's main rate.
        precision: Also give each matcher's recall at this precision.
        false_alarms: A budget, such as `"2/h"`, `"1/day"` or a number for each hour. Each matcher is counted at the
            lowest threshold that keeps it within the budget on the dataset's unannotated audio.
        related: A table with the columns `track_id` and `reference_id`. A match between such a pair is not false. It
            needs `false_alarms`.
        pex_compat, resolution, min_score, lower_is_better, best_claim: As in `evaluate`.
        min_iou, windows, frame_size, review_window, tolerances, false_accept, agreement, seed: As in `evaluate`.

    Returns:
        The ranking, the paired differences and a verdict.

    Example:
        >>> result = afbench.compare(matches={"mine": "matches.csv", "perfect": "annotations.csv"})
        >>> list(result.to_frame().index)
        ['perfect', 'mine']
    """
    budget, pairs = budget_of(false_alarms, dataset, related)
    benchmark, chosen = load_for_comparison(annotations, matches, dataset, level, ScoringOptions.of(options))
    return compare_systems(benchmark, chosen, metric, precision, dataset, budget, pairs)[0]


def load_for_comparison(
    annotations: Source | None,
    matches: Outputs | None,
    dataset: PathLike | None,
    level: str | None,
    options: ScoringOptions,
) -> tuple[Benchmark, Level]:
    candidates = [level_named(name) for name in ([level] if level else _BY_DEFAULT)]
    benchmark = load_benchmark(annotations, matches, dataset, candidates if dataset else candidates[:1], options)
    queries = audio_ids(dataset, "queries") if dataset else frozenset()
    if queries.issuperset(benchmark.truth.annotations["query_id"].cat.categories):
        benchmark = replace(benchmark, every_query=sorted(queries))  # As in `run`, a query that nobody answers counts.
    if level:
        return benchmark, benchmark.scorable(candidates)[0]
    chosen = next(one for one in candidates if benchmark.has_columns(one.needs))
    if chosen is not candidates[0]:
        note(f"Not every table has all four times, so the {chosen.name} level is compared.")
    return benchmark, chosen


def measure_system(benchmark: Benchmark, entrant: SystemCounts, precision: float) -> tuple[Measured, dict[str, Scores]]:
    """What is measured of one system by itself: in all, and for each tag."""
    total, tags = entrant.scores()
    measured: Measured = {
        **total,
        "best_claim": {rate: float(values[0]) for rate, values in entrant.best_claim.rates.items()},
        "thresholds": threshold_scores(benchmark, entrant.all_matches.tally, precision),
        "false_alarms": benchmark.false_alarms(entrant.system),
        "cost": asdict(entrant.system.cost) if entrant.system.cost else None,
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
    """Rank the systems, within a `budget` of false alarms an hour if one is given.

    Returns:
        The comparison, and the benchmark as it was counted: with a budget, each system has its own threshold.
    """
    if not 0 < precision <= 1:
        raise UsageError("--precision must be above 0 and at most 1, as in 0.95.")
    audio, review = _unannotated_audio(benchmark, dataset, is_needed=budget is not None), None
    if audio and dataset is not None and budget is not None:
        review = review_false_alarms(benchmark, audio, dataset, related, threads)
        benchmark = review.benchmark
    alarms = {
        system.name: measure_alarms(benchmark, system, level, audio, budget, metric)
        if audio
        else AlarmResult(system, {})
        for system in benchmark.systems
    }
    benchmark = replace(benchmark, systems=[result.system for result in alarms.values()])
    has_f1 = "precision" in level.headline
    entrants = [
        SystemCounts(benchmark, system, level, with_f1=has_f1 and metric == "f1") for system in benchmark.systems
    ]
    rates = {*entrants[0].all_matches.rates, *(["f1"] if has_f1 else [])}
    metric = (
        level.main_rate
        if metric == "f_score" and metric not in rates
        else require_choice(metric, sorted(rates), "metric")
    )
    entrants.sort(key=lambda entrant: -round(entrant.ranked_rate(metric)[0], 12))
    ranked = [entrant for entrant in entrants if not alarms[entrant.system.name].scores.get("unranked")]
    entrants = [*ranked, *(entrant for entrant in entrants if entrant not in ranked)]
    wins, records, outcomes = tag_wins(ranked) if ranked else {}, list[ComparedSystem](), {}
    for entrant in entrants:
        name, (measured, tags) = entrant.system.name, measure_system(benchmark, entrant, precision)
        rank, own_wins, effects = None, wins.get(name, {}), alarms[name].ranked_effects.get(metric, NO_EFFECTS)
        if entrant in ranked:
            rank = 1 + sum(bool(other.ranked_rate(metric)[0] > entrant.ranked_rate(metric)[0]) for other in ranked)
            outcomes[name] = [entrant.outcome()._replace(threshold_effects=effects)]
        records.append(
            {
                "name": name,
                **measured,
                **entrant.widened_bounds(measured, alarms[name].effects),
                **alarms[name].scores,
                "tags": tags,
                "wins": list(own_wins),
                "clear_wins": [tag for tag, is_clear in own_wins.items() if is_clear],
                "rank": rank,
            }
        )
        if review:
            records[-1]["strongest"] = review.strongest[name]
    tests = paired_tests(outcomes, Metric(metric, entrants[0].formula), benchmark.options.seed)
    line = signature(benchmark.truth, [level], benchmark.options, "pooled") + f"|level:{level.name}"
    conclusion, hours_needed = verdict(records, tests, level, metric, benchmark), None
    if audio and budget is not None:
        line += f"|{budget_signature(budget, related)}"
        conclusion += f" {budget_in_words(budget, audio.hours, audio.distinct_hours)}"
        hours_needed = hours_to_show(budget)
    comparison = Comparison(
        *(line, level.name, metric, precision, records, tests, conclusion, benchmark.truth.catalogue_size),
        unannotated_audio=audio.summary() if audio else None,
        budget=budget,
        hours_needed=hours_needed,
        shared_audio=review.shared if review else None,
    )
    for entrant, record in zip(entrants, records, strict=True):
        chosen, sign = record["thresholds"], benchmark.options.sign
        for choice in filter(None, (chosen["best"], chosen["at_precision"]) if chosen else ()):
            short = sign * shortened(sign * choice["threshold"], entrant.system.matches["score"].to_numpy())
            comparison._short_thresholds[record["name"], choice["threshold"]] = short
    return comparison, benchmark


def budget_of(
    false_alarms: str | float | None, dataset: PathLike | None, related: PathLike | None
) -> tuple[float | None, RelatedPairs]:
    """Return the false alarms an hour that `--false-alarms` allows, and the pairs of tracks in `--related`."""
    budget = None if false_alarms is None else parse_budget(false_alarms)
    if budget is not None and dataset is None:
        raise UsageError(
            "--false-alarms needs the length of each query; add --dataset with the dataset's folder or zip."
        )
    if budget is None and related is not None:
        raise UsageError("--related needs a false-alarm budget; add --false-alarms with a rate such as 2/h.")
    return budget, read_related(related)


def _unannotated_audio(benchmark: Benchmark, dataset: PathLike | None, *, is_needed: bool) -> Unannotated | None:
    """Return the dataset's unannotated audio. If there is none, return None, or fail if it `is_needed`."""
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
        stretches = (
            f"stretches between annotations count only with query times, which {first_few(without_audio)} lacks"
            if audio.hours
            else f"no unannotated stretch of {SHORTEST_STRETCH} s"
        )
        raise AfbenchError(
            f"--false-alarms needs unannotated audio, but {dataset} has no query without an answer, and {stretches}; "
            "generate a dataset with --negatives 0.5, or leave out --false-alarms."
        )
    if without_audio:
        return None
    for system in benchmark.systems:
        if unknown := unknown_queries(system, audio):
            problem = f"{system.name} has matches for queries that {dataset} lacks ({first_few(unknown)})"
            if is_needed:
                raise AfbenchError(f"{problem}, so its false alarms cannot be counted; correct or remove those rows.")
            note(f"{problem}. They are not counted in its false alarms an hour.")
        if audio.available_to(system).hours < audio.hours:
            note(
                f"{system.name} gives no query times, so its false alarms are counted only in the queries that have "
                "no answer, and not between annotations."
            )
    return audio
