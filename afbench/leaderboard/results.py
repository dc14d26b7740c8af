"""Define the contents of `results.json`, the file in which `afbench run` records its results.

The reference page docs/reference/results-json.md is generated from the docstrings of these types, so they are written
for users. In the names of types and keys, `system` means a matcher, and `draws` means query groups (see `GroupCounts`).
"""

import json
from dataclasses import dataclass, field, fields
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from afbench.evaluation.results import ListedAlarm, Measured, PairedTest, Scores
from afbench.matchers.settings import Value
from afbench.scoring.changes import TagChange
from afbench.scoring.suite_score import Counts


class Curve(TypedDict):
    """A matcher's recall at each value of a sweep, which is a condition that varies one parameter.

    Attributes:
        values: The values of the parameter that were tested.
        unit: The unit of those values.
        rate: The recall at each value.
        low, high: The bounds of the 95% confidence interval of each recall.
        breaks_at: The parameter values at which recall crosses 50%. A tempo sweep, for example, has two such values if
            the matcher fails at both the slowest and the fastest tempo, and none if it fails at neither. The list is
            null if recall never reaches 50%.
        halves_at: The parameter values at which recall falls to half of this matcher's own best recall. Do not use them
            to compare matchers, because each matcher's best recall is different.
    """

    values: list[float]
    unit: str
    rate: list[float]
    low: list[float]
    high: list[float]
    breaks_at: list[float] | None
    halves_at: list[float] | None


class GroupCounts(TypedDict):
    """A matcher's counts in each query group of a condition. Paired tests are computed from these counts.

    A query group is the unit that confidence intervals and tests resample. It is a single query or, in a sweep, all the
    queries made from one excerpt. The groups are ordered by the id of their first query.

    Attributes:
        tp, fp, fn: The true positives, false positives and false negatives of each group.
    """

    tp: list[float]
    fp: list[float]
    fn: list[float]


class ConditionResult(Measured):
    """The results of one matcher in one condition.

    Only matches whose score reaches the matcher's threshold are counted, except in the top-k hit rates, which use every
    match. The matches are counted twice: once with all of them, and once with only the best claims. Where several
    matches to the same reference overlap in a query, the best claim is the one with the highest score. Matches to
    different references do not compete.

    Attributes:
        level: The scoring level that was used. Normally it is the level that the suite asks for. If that level needs
            match times that the matcher does not report, the strictest level that works without them is used.
        metric: The name of the key whose value the leaderboard shows. It is always `score`.
        score: The condition's F1, which is the lower of the F1 of all matches and the F1 of the best claims. It differs
            from `f_score`, the F-measure of the Pex toolkit, which weights precision nine times as much as recall.
        score_low, score_high: The bounds of the 95% confidence interval of `score`.
        draws: The counts in each query group, using all matches.
        best_claim_draws: The counts in each query group, using only the best claims.
        query_scores: The F1 of each query, in the order of the query ids. A query with nothing to find and no matches
            has an F1 of 1.
        lengths: The hit rates for each query length. It is present only if the suite sets `hit_rates` for the
            condition.
        tags: The metrics of the plays with each tag. It is present only at the scoring level `plays`.
        curve: The recall at each value of the swept parameter. It is present only for a sweep.
        references: The number of references in the catalogue. It is present only in the items of `catalogue_sizes`.
        threshold_effects: How much `score` would change with a slightly different threshold. The threshold depends on
            which tracks the negative queries were cut from, so those tracks are resampled to give 200 alternative
            thresholds. The list has the change in `score` at each alternative threshold. Confidence intervals and
            paired tests include this uncertainty. The key is absent if the run has no false-alarm budget, or if every
            change is 0.
        length_for_50, length_for_90: The query lengths, in seconds, at which the matcher identifies at least 50% and at
            least 90% of the queries. A value is null if the matcher does not reach that percentage even with the
            longest queries. These keys are present only for a sweep of query length in a run that has a false-alarm
            budget.
    """

    level: str
    metric: str
    score: float
    score_low: float
    score_high: float
    draws: GroupCounts
    best_claim_draws: GroupCounts
    query_scores: list[float]
    lengths: NotRequired[dict[str, Scores]]
    tags: NotRequired[dict[str, Scores]]
    curve: NotRequired[Curve]
    references: NotRequired[int]
    threshold_effects: NotRequired[list[float]]
    length_for_50: NotRequired[float | None]
    length_for_90: NotRequired[float | None]


class TotalCost(TypedDict):
    """The resources that a matcher used to build one index and to process all the queries against it.

    Attributes:
        cpu_seconds: The total CPU time.
        index_cpu_seconds, query_cpu_seconds: The CPU time of the index step and of the query step. Both are null for a
            matcher that has no separate index step.
        peak_memory_mb: The peak memory use in megabytes.
        index_bytes_per_hour: The size of the index per hour of reference audio, or null if it is not known.
        wall_seconds, query_wall_seconds: The elapsed time in total and for the queries alone, including any time spent
            waiting for a server. Results from afbench 1.2.0 do not have these two keys.
    """

    cpu_seconds: float
    index_cpu_seconds: float | None
    query_cpu_seconds: float | None
    peak_memory_mb: float
    index_bytes_per_hour: float | None
    wall_seconds: NotRequired[float]
    query_wall_seconds: NotRequired[float]


class Tried(TypedDict):
    """The result of one of a matcher's settings on the tuning queries.

    Attributes:
        setting: The setting's name or, if it has none, its parameter values as text.
        settings: The setting's parameter values.
        score: The setting's mean F1 on the tuning queries, or null if the setting failed.
        threshold: The threshold at which that mean F1 was measured. It is null if every match was accepted, or if the
            setting failed.
        cost: The cost of building the setting's index and processing the tuning queries.
    """

    setting: str
    settings: dict[str, Value]
    score: float | None
    threshold: float | None
    cost: TotalCost | None


class FalseAlarm(ListedAlarm):
    """A match in a negative query, which is a query whose audio is not in the catalogue.

    Attributes:
        dataset: The path of the query's dataset, relative to the run folder.
    """

    dataset: str


class TradeOff(TypedDict):
    """One point on a matcher's curve of recall against false alarms.

    Attributes:
        threshold: The minimum match score that is accepted, or null if every match is accepted.
        false_alarms_per_hour: The false-alarm rate at this threshold. Raising a threshold can occasionally split one
            false alarm into two, so this is the highest rate at this threshold or any higher one.
        recall: The recall at this threshold, averaged over the conditions that count towards the mean F1.
    """

    threshold: float | None
    false_alarms_per_hour: float
    recall: float


class AtBudget(TypedDict):
    """A matcher's results under the run's false-alarm budget.

    Attributes:
        is_within: Whether the matcher stays within the budget. Only a matcher that reports no match scores can exceed
            the budget, because no threshold can be applied to it.
        threshold_set_by: `budget` if the threshold is the lowest that meets the budget, or `tuning` if a higher
            threshold gave a better F1 on the tuning queries. It is null if the matcher has no threshold.
        false_alarms: The number of false alarms at the matcher's threshold.
        recall: The recall at the matcher's threshold, averaged over the conditions that count towards the mean F1.
        micro_ap: The micro-averaged average precision. Every query-reference pair that the matcher reported is put into
            one list, sorted by the pair's highest match score. `micro_ap` is the average precision of that list. The
            list covers the negative queries and the conditions that count towards the mean F1. The value is null if the
            matcher reports no match scores.
        curve: The recall and the false-alarm rate at a range of thresholds, starting with the highest threshold.
        strongest: The highest-scoring false alarms, including any below the threshold. If the same two tracks were
            confused several times, only the highest-scoring match is listed.
        shared: Up to 100 matches in negative queries that were not counted as false alarms. In each, the query's track
            really shares audio with the reference, or the two were listed as related with `--related`.
    """

    is_within: bool
    threshold_set_by: Literal["budget", "tuning"] | None
    false_alarms: int
    recall: float
    micro_ap: float | None
    curve: list[TradeOff]
    strongest: list[FalseAlarm]
    shared: list[FalseAlarm]


class BudgetSummary(TypedDict):
    """The false-alarm budget of a run, and the negative queries on which false alarms were counted.

    A negative query is one whose audio is not in the catalogue.

    Attributes:
        false_alarms_per_hour: The number of false alarms that a matcher is allowed per hour of negative queries.
        hours: The total length of the negative queries.
        distinct_hours: The total length of the negative queries, counting repeated audio only once.
        tracks: The number of tracks that the negative queries were cut from.
        blocks: The number of five-minute blocks of recordings whose unannotated time is among those hours, and has no
            known source track. The key is absent if there are none.
        references: The number of references in the run's catalogue.
        catalogue_size: The number of references for which the report also estimates the false-alarm rates, from
            `--catalogue-size`. It is null if that option was not used.
    """

    false_alarms_per_hour: float
    hours: float
    distinct_hours: float
    tracks: int
    blocks: NotRequired[int]
    references: int
    catalogue_size: int | None


class ScoredSystem(TypedDict):
    """The results of a matcher that completed every dataset.

    Attributes:
        name: The matcher's name.
        status: `ok` or `unranked`. A matcher is unranked if it exceeds the false-alarm budget, or if it does not report
            the times that are needed to score one of the conditions in the mean F1.
        mean_score: The mean F1, from 0 to 1, by which the matchers are ranked. It is null if the matcher is unranked.
        mean_score_low, mean_score_high: The bounds of the 95% confidence interval of the mean F1.
        setting, settings: The name and the parameter values of the setting that was used for the test queries.
        threshold: The minimum match score that was accepted, or null if every match was accepted.
        tried: The tuning result of each setting. It is empty if the run was not tuned.
        conditions: The matcher's results in each condition, by condition name.
        catalogue_sizes: The matcher's results on one set of queries against three catalogues of increasing size. This
            test uses the condition that sets `negatives` in the suite. The list is empty if the run has no such test.
        cost: The cost of indexing the run's catalogue and processing the test queries. An external (user-supplied)
            dataset has its own references, so its cost is listed separately under `conditions`.
        notes: The warnings about the matcher's results.
        made: When the matches were computed. If cached matches were reused, this is the date of the oldest.
        machine: A hash that identifies the machine on which the matches were computed.
        version: A hash that changes when the matcher changes. It is derived from the key under which the matches are
            cached, and is empty if they are not cached.
        origin: The name of the run that the record was imported from with `--against`. It is null if the matcher was
            executed in this run.
        false_alarms_per_hour: The matcher's false-alarm rate at its threshold. It is present only if the run has a
            budget.
        false_alarms_per_hour_low, false_alarms_per_hour_high: The bounds of the 95% confidence interval of that rate.
            The interval treats the source tracks of the negative queries, not the queries themselves, as the
            independent observations.
        budget: The matcher's other results under the false-alarm budget. It is present only if the run has a budget.
        training_data: The audio on which the matcher was trained or developed, in the words of its author. The key is
            absent if the matcher does not state it.
        skipped_settings: The names of the settings that were left out with `--skip-setting`. The key is absent if there
            are none.
    """

    name: str
    status: Literal["ok", "unranked"]
    mean_score: float | None
    mean_score_low: float | None
    mean_score_high: float | None
    setting: str
    settings: dict[str, Value]
    threshold: float | None
    tried: list[Tried]
    conditions: dict[str, ConditionResult]
    catalogue_sizes: list[ConditionResult]
    cost: TotalCost | None
    notes: list[str]
    made: str
    machine: str
    version: str
    origin: str | None
    false_alarms_per_hour: NotRequired[float]
    false_alarms_per_hour_low: NotRequired[float]
    false_alarms_per_hour_high: NotRequired[float]
    budget: NotRequired[AtBudget]
    training_data: NotRequired[str]
    skipped_settings: NotRequired[list[str]]


class FailedSystem(TypedDict):
    """The record of a matcher that failed.

    Attributes:
        name: The matcher's name.
        status: Always `failed`.
        conditions: Always empty.
        error: The message that explains the failure.
        log: The path of the matcher's log, relative to the run folder, or null if there is no log.
    """

    name: str
    status: Literal["failed"]
    conditions: dict[str, ConditionResult]
    error: str
    log: str | None


class ConditionSummary(TypedDict):
    """A description of one condition of the suite. A condition is one kind of query.

    Attributes:
        name: The condition's name in the suite.
        description: A sentence that describes the condition's queries.
        sweep: The parameter that the condition varies and its values, as written in the suite. It is null if the
            condition is not a sweep.
        dataset: The path of the condition's dataset, relative to the run folder.
        in_table: Whether the condition counts towards the mean F1, and so has a column in the leaderboard.
        level: The scoring level at which the condition's F1 is computed.
        signature: A line of text that identifies the dataset and the scoring rules.
        queries: The number of queries.
        draws: The number of query groups. A group is a single query, a block of a long recording or, in a sweep, all
            the queries made from one excerpt.
        tracks: The number of references that occur in the queries. Results from afbench 1.2.0 do not have this key.
        has_own_references: Whether the condition is an external dataset, which has its own references instead of the
            run's catalogue.
        has_catalogue_sizes: Whether the condition is also run against three sizes of catalogue.
        comparisons: A paired test of the condition's F1 for each pair of ranked matchers.
        verdict: The conclusion of those tests in words.
    """

    name: str
    description: str
    dataset: str
    sweep: str | None
    in_table: bool
    level: str
    signature: str
    queries: int
    draws: int
    has_own_references: bool
    has_catalogue_sizes: bool
    verdict: str
    comparisons: list[PairedTest]
    tracks: NotRequired[int]


class PairedChange(PairedTest):
    """A paired test of a matcher's current version (`a`) against its previous version (`b`).

    A negative `difference` means that the matcher got worse.

    Attributes:
        score: The F1 of the current version.
        earlier_score: The F1 of the previous version.
        is_worse: Whether the current version is worse by a statistically significant margin.
    """

    score: float
    earlier_score: float
    is_worse: bool


class ConditionChange(PairedChange):
    """The change in one condition's F1 since the matcher's previous version.

    The `p_value` is corrected for the number of conditions. The change is statistically significant if `p_value` is
    below 0.05. If the two versions have different thresholds or settings, `p_value` must be below 0.01, because tuning
    adds random variation of its own.

    Attributes:
        condition: The condition's name.
    """

    condition: str


class ChangedQuery(TypedDict):
    """A query whose F1 differs between a matcher's current and previous versions.

    Attributes:
        condition: The name of the query's condition.
        query: The query's id.
        score: The query's F1 with the current version.
        earlier_score: The query's F1 with the previous version.
        seconds: The query's length.
        tags: The tags of the query's chunks, which label their distortions.
    """

    condition: str
    query: str
    score: float
    earlier_score: float
    seconds: float
    tags: list[str]


class Change(PairedChange):
    """The change in a matcher's mean F1 since its previous version, with details by condition, query and tag.

    Attributes:
        name: The matcher's name.
        is_partial: Whether some conditions are left out of the comparison, either by `--only` or because the two
            versions were scored at different scoring levels.
        is_new: False if the matcher's results are the same as in its last run. The record then repeats the most recent
            comparison that found a difference, if there was one.
        against: The name of the run that the previous version comes from. It is null if the previous version comes from
            the run folder's own history.
        earlier_made: When the previous version's matches were computed.
        conditions: The change in each condition.
        easier_levels: The conditions that now use a less strict scoring level, because the matcher no longer reports
            the times that the previous level needs. These conditions are not compared.
        cost, earlier_cost: The cost of the current version and of the previous version, for this run's conditions.
        is_same_machine: Whether both costs were measured on the same machine.
        broken_count, fixed_count: The number of queries whose F1 fell, and the number whose F1 rose.
        broken, fixed: Up to eight of the queries whose F1 fell, and up to eight of those whose F1 rose. They are sorted
            by the size of the change in F1 multiplied by the query's length, largest first.
        tags: The tags whose queries lost much more F1 than the other queries did, with the clearest case first.
        may_sound_different: Whether the two runs' queries may sound different. This is true if this run used a
            substitute for an audio tool that was not installed, and the previous run's results do not list its tools.
        is_newly_over_budget: Whether the matcher now exceeds the false-alarm budget, although its previous version did
            not.
    """

    name: str
    is_partial: bool
    is_new: bool
    against: str | None
    earlier_made: str
    conditions: list[ConditionChange]
    easier_levels: list[str]
    cost: TotalCost | None
    earlier_cost: TotalCost | None
    is_same_machine: bool
    broken_count: int
    fixed_count: int
    broken: list[ChangedQuery]
    fixed: list[ChangedQuery]
    tags: list[TagChange]
    may_sound_different: NotRequired[bool]
    is_newly_over_budget: NotRequired[bool]


@dataclass(frozen=True, repr=False)
class Results:
    """The results of a run. Recall, precision and F1 are fractions from 0 to 1.

    Attributes:
        signature: A line of text that identifies the run's suite, audio and options. Two runs can be compared if their
            signatures are the same, apart from the version of afbench.
        verdict: The conclusion of the run, in a few sentences.
        systems: A record for each matcher. The ranked matchers come first, starting with the best. They are followed by
            any unranked matchers, and then by any that failed.
        conditions: A record for each condition.
        sounds: For each kind of sound that the queries use (noise, speech, rooms and microphones), whether it was
            `synthetic` or `recorded`.
        comparisons: A paired test of the mean F1 for each pair of ranked matchers.
        changes: A record for each matcher that was compared with its previous version.
        only: The conditions that were selected with `--only`. It is empty if the whole suite was run.
        tuned_on: The conditions whose tuning queries were used to choose the settings and thresholds.
        references: The number of references in the catalogue of the generated conditions.
        machine: A hash that identifies the machine on which the run took place.
        tools: The version of each audio tool that was used to generate the queries. It is empty in results from afbench
            1.2.0.
        notes: Warnings about the run, such as that an audio tool was missing and a fallback was used.
        budget: The false-alarm budget, or null if the suite has none.
        short_references: How many of the `references` are shorter than 10 s, as sound effects are. No query is cut from
            them, and they do not count as tracks when false alarms are scaled to a larger catalogue. It is 0 in results
            from afbench 1.2.0.
    """

    signature: str
    verdict: str
    systems: list[ScoredSystem | FailedSystem]
    conditions: list[ConditionSummary]
    sounds: dict[str, str]
    comparisons: list[PairedTest] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    only: list[str] = field(default_factory=list)
    tuned_on: list[str] = field(default_factory=list)
    references: int | None = None
    machine: str = ""
    tools: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    budget: BudgetSummary | None = None
    short_references: int = 0

    @property
    def has_counts(self) -> bool:
        """Return whether the results contain the counts that paired tests need.

        Results from afbench 1.1.0 do not, and their matchers were ranked by a different rule.
        """
        return parse_signature(self.signature).get("afbench") != "1.1.0"

    def as_json(self) -> str:
        """Return the results as the text of `results.json`."""
        values = {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}
        return json.dumps(values, indent=1, allow_nan=False) + "\n"


def parse_signature(signature: str) -> dict[str, str]:
    """Split a signature of the form `key:value|key:value` into a dict."""
    parts = (part.partition(":") for part in signature.split("|"))
    return {key: value for key, _, value in parts}


def counts_of(result: ConditionResult) -> Counts:
    """Convert the counts per query group that are stored in a condition's result to arrays."""
    tables = (result["draws"], result["best_claim_draws"])
    all_matches, best_claim = (np.array([table["tp"], table["fp"], table["fn"]], float).T for table in tables)
    return Counts(all_matches, best_claim, np.array(result.get("threshold_effects", [0]), float))


def is_within_budget(system: ScoredSystem) -> bool:
    """Return whether a matcher stays within the false-alarm budget. This is true if the run has no budget."""
    return "budget" not in system or system["budget"]["is_within"]
