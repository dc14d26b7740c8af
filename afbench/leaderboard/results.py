"""What `run` finds, as types. These are the keys of `results.json`, and docs/formats.md is written from them."""

import json
from dataclasses import dataclass, field, fields
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from afbench.evaluation.results import ListedAlarm, Measured, PairedTest, Scores
from afbench.matchers.settings import Value
from afbench.scoring.suite_score import Counts


class Curve(TypedDict):
    """What a matcher finds at each value of a sweep.

    Attributes:
        values, unit: Of the distortion.
        rate, low, high: The recall at each value, and its 95% bounds.
        breaks_at: Where it reaches 50%, coming from each end that is under that. Null if it never does.
        halves_at: Where it falls to half of its own best. That is no measure to compare matchers by.
    """

    values: list[float]
    unit: str
    rate: list[float]
    low: list[float]
    high: list[float]
    breaks_at: list[float] | None
    halves_at: list[float] | None


class GroupCounts(TypedDict):
    """All that a paired test needs. A draw is a query, or in a sweep all the queries of one excerpt.

    Attributes:
        tp, fp, fn: The count of each draw, in the order of their first queries' ids.
    """

    tp: list[float]
    fp: list[float]
    fn: list[float]


class ConditionResult(Measured):
    """One matcher under one condition, at its threshold. Hit rates take every candidate that it gave.

    Attributes:
        level: The suite's, or an easier one if the matcher lacks the times for that.
        metric, score: The key of what the table shows; and that, with its bounds: F1, as given or with only its best
            claims, whichever is lower. `f_score` is Pex's F, which weights precision nine to one.
        draws, best_claim_draws: Its counts, as given and with only its best claims.
        query_scores: The F1 of each query by itself, in the order of their ids. One with nothing to find and nothing
            claimed has 1.
        lengths: Hit rates by the clips' length; only where the suite asks for them.
        curve: Only in a sweep.
        references: The size of the catalogue; only among `catalogue_sizes`.
        threshold_effects: With a budget, how far `score` moves at each of 200 thresholds that other negatives might
            have given. Intervals and paired tests include them. It is absent if they are all 0.
        length_for_50, length_for_90: With a budget, in a sweep of length: the seconds from which 50% and 90% of the
            clips are identified. Null if that share is not reached.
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
    curve: NotRequired[Curve]
    references: NotRequired[int]
    threshold_effects: NotRequired[list[float]]
    length_for_50: NotRequired[float | None]
    length_for_90: NotRequired[float | None]


class TotalCost(TypedDict):
    """Indexing once, and all the querying. For a matcher of one step, the parts are null.

    Attributes:
        cpu_seconds, index_cpu_seconds, query_cpu_seconds, peak_memory_mb, index_bytes_per_hour: As in `afbench.Cost`.
        wall_seconds, query_wall_seconds: The elapsed time, which includes waiting for a server. Results of 1.2.0 lack
            these two.
    """

    cpu_seconds: float
    index_cpu_seconds: float | None
    query_cpu_seconds: float | None
    peak_memory_mb: float
    index_bytes_per_hour: float | None
    wall_seconds: NotRequired[float]
    query_wall_seconds: NotRequired[float]


class Tried(TypedDict):
    """One setting on the tuning queries.

    Attributes:
        setting, settings: Its name, or its values in words; and its values.
        score, threshold: Its best score there, or null if it failed; and the threshold that gave it.
        cost: Of its index and the tuning queries.
    """

    setting: str
    settings: dict[str, Value]
    score: float | None
    threshold: float | None
    cost: TotalCost | None


class FalseAlarm(ListedAlarm):
    """A match in a query that has no answer.

    Attributes:
        dataset: The path of the query's dataset within the run's folder.
    """

    dataset: str


class TradeOff(TypedDict):
    """A matcher at one threshold.

    Attributes:
        threshold, false_alarms_per_hour, recall: The threshold, or null for every answer, and the two rates there.
    """

    threshold: float | None
    false_alarms_per_hour: float
    recall: float


class AtBudget(TypedDict):
    """A matcher at the run's false-alarm budget.

    Attributes:
        is_within: False if it exceeds the budget, which only a matcher without scores can.
        threshold_set_by: `budget` or `tuning`, whichever asked for the stricter threshold. Null if it has none.
        false_alarms, recall: At its threshold: their number, and the mean recall of the table's conditions.
        micro_ap: The average precision of all pairs of a query and a reference, in the table's conditions and the
            negatives, ranked together by their best scores. Null without scores.
        curve: Recall against false alarms, from the highest threshold down.
        strongest: Its strongest false alarms, whether or not they reach the threshold, one for each pair of tracks.
        shared: Up to 100 matches that were not counted, because the audio is shared or the tracks are related.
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
    """The false-alarm budget of a run, and what it was checked on.

    Attributes:
        false_alarms_per_hour: The budget.
        hours, tracks: The length of the negatives, and the number of tracks that they were cut from.
        distinct_hours: Their length without the audio that they repeat.
        references, catalogue_size: The tracks in the run's catalogue, and the number given to `--catalogue-size`.
    """

    false_alarms_per_hour: float
    hours: float
    distinct_hours: float
    tracks: int
    references: int
    catalogue_size: int | None


class ScoredSystem(TypedDict):
    """A matcher that answered every dataset.

    Attributes:
        name, status: Its name, and `ok`; or `unranked`, if it lacks the times that a condition of the table needs
            or exceeds the budget.
        mean_score: What it is ranked by, from 0 to 1, with its bounds. Null if it is unranked.
        setting, settings, threshold: Those that were chosen. With a null threshold, all its answers count.
        tried: Every setting; none if the run was not tuned.
        conditions: Its results, by the condition's name.
        catalogue_sizes: Its results on the condition that has negatives, against ever more references.
        cost: What it used on the shared catalogue's test queries. A dataset with its own references has its cost
            under `conditions`.
        notes: The warnings about its results.
        made, machine, version: When it answered; and hashes that stand for the machine, and for the key under which its
            answers are kept. The last is empty if they are not kept.
        origin: The results that it joined from, through `--against`; null if it was run.
        false_alarms_per_hour: With a budget, its rate on the negatives at its threshold, with bounds that treat tracks
            as independent.
        budget: With a budget, its other figures there.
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


class FailedSystem(TypedDict):
    """A matcher that failed.

    Attributes:
        name, status, conditions: Its name, `failed`, and no results.
        error, log: Why it failed, and the path of its log within the run's folder.
    """

    name: str
    status: Literal["failed"]
    conditions: dict[str, ConditionResult]
    error: str
    log: str | None


class ConditionSummary(TypedDict):
    """One condition of the suite.

    Attributes:
        name, description, sweep: As the suite gives them.
        dataset: Its path within the run's folder.
        in_table: Whether it counts towards the score.
        level, signature: The level of its F1, and a line that stands for the dataset and the rules.
        queries, draws: Their numbers.
        tracks: The number of tracks that its annotated queries come from. Results of 1.2.0 lack it.
        has_own_references: Whether it is a dataset of the user's, and so does not share the run's catalogue.
        has_catalogue_sizes: Whether it is the one that is run against three sizes of catalogue.
        verdict, comparisons: What the paired tests of that F1 show.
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
    """A matcher now, as `a`, against its earlier self, as `b`. The difference is negative for a loss.

    Attributes:
        score, earlier_score: The two that are compared.
        is_worse: Whether it has lost beyond chance.
    """

    score: float
    earlier_score: float
    is_worse: bool


class ConditionChange(PairedChange):
    """The change in one condition's F1. Its `p_value` is corrected for the number of conditions.

    It is beyond chance under 0.05; or under 0.01, if tuning chose another threshold or setting than before.

    Attributes:
        condition: Its name.
    """

    condition: str


class ChangedQuery(TypedDict):
    """A query that a change fixed or broke, wholly or in part.

    Attributes:
        condition, query, seconds, tags: Its condition, its id, its length, and the tags of its chunks.
        score, earlier_score: Its F1.
    """

    condition: str
    query: str
    score: float
    earlier_score: float
    seconds: float
    tags: list[str]


class TagChange(TypedDict):
    """A tag whose queries lost at least twice the share that the others did.

    Attributes:
        tag, queries: The tag, and how many queries have it.
        lost, lost_elsewhere: The share of their earlier F1 that those have lost, and that the others have.
        is_beyond_chance: Whether its loss is, after correction for the number of tags.
    """

    tag: str
    queries: int
    lost: float
    lost_elsewhere: float
    is_beyond_chance: bool


class Change(PairedChange):
    """The change in a matcher's score since its earlier self.

    Attributes:
        name: The matcher's.
        is_partial: Whether conditions are left out: by `--only`, or because the two were scored at different levels.
        is_new: False if the matcher is as it was in the last run; this is then its last change, if it had one.
        against, earlier_made: The results that its earlier self is from, or null for the folder's history; and when
            that answered.
        conditions: The change in each.
        easier_levels: The conditions for whose level it no longer gives the times. They are not compared.
        cost, earlier_cost, is_same_machine: What each used under these conditions, and whether on one machine.
        broken_count, fixed_count: How many queries have a lower F1, and how many a higher.
        broken, fixed: The largest of those, by the change in F1 times the query's length.
        tags: Where the losses gather, the clearest first.
        may_sound_different: Whether this run uses a fallback tool while the earlier one did not record its tools.
        is_newly_over_budget: Whether it exceeds the false-alarm budget, which its earlier self kept.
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
    """What `run` found. Rates run from 0 to 1.

    Attributes:
        signature: Two runs can be compared if this is the same, but for the version of afbench.
        verdict: The conclusion, in a few sentences.
        systems: A record for each matcher, the best first, then those that are unranked, and last those that failed.
        conditions: A record for each condition.
        sounds: For noise, speech, rooms and microphones, whether they were `synthetic` or `recorded`.
        comparisons: A paired test of the scores of each two matchers.
        changes: A record for each matcher that has an earlier self.
        only: If the scores are partial, the conditions that `--only` chose.
        tuned_on: The conditions whose tuning queries chose the settings and thresholds.
        references: The size of the catalogue that the generated conditions share.
        machine: A hash that stands for the machine of the run.
        tools: The version of each tool that made the queries. It is empty in results of 1.2.0.
        notes: Warnings about fallback tools, and about the comparison with other runs.
        budget: The false-alarm budget. It is null if the suite has none.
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

    @property
    def has_counts(self) -> bool:
        """Those of 1.1.0 have none, and were ranked by another rule."""
        return parse_signature(self.signature).get("afbench") != "1.1.0"

    def as_json(self) -> str:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return json.dumps(values, indent=1, allow_nan=False) + "\n"


def parse_signature(signature: str) -> dict[str, str]:
    return {key: value for key, _, value in (part.partition(":") for part in signature.split("|"))}


def counts_of(result: ConditionResult) -> Counts:
    tables = (result["draws"], result["best_claim_draws"])
    as_given, best_claim = (np.array([one["tp"], one["fp"], one["fn"]], float).T for one in tables)
    return Counts(as_given, best_claim, np.array(result.get("threshold_effects", [0]), float))


def is_within_budget(system: ScoredSystem) -> bool:
    """Return False if the run has a false-alarm budget and the matcher exceeds it."""
    return "budget" not in system or system["budget"]["is_within"]
