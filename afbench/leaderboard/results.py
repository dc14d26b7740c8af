"""What `run` finds, as types. These are the keys of `results.json`, and docs/formats.md is written from them."""

from dataclasses import dataclass, field
from typing import Literal, NotRequired

import pandas as pd
from typing_extensions import TypedDict

from afbench.evaluation.results import Measured, PairedTest, Scores
from afbench.matchers.settings import Value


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


class DrawCounts(TypedDict):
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
        lengths: Hit rates by the clips' length; only where the suite asks for them.
        curve: Only in a sweep.
        references: The size of the catalogue; only among `catalogue_sizes`.
    """

    level: str
    metric: str
    score: float
    score_low: float
    score_high: float
    draws: DrawCounts
    best_claim_draws: DrawCounts
    lengths: NotRequired[dict[str, Scores]]
    curve: NotRequired[Curve]
    references: NotRequired[int]


class TotalCost(TypedDict):
    """Indexing once, and all the querying. For a matcher of one step, the parts are null.

    Attributes:
        cpu_seconds, index_cpu_seconds, query_cpu_seconds, peak_memory_mb, index_bytes_per_hour: As in `afbench.Cost`.
    """

    cpu_seconds: float
    index_cpu_seconds: float | None
    query_cpu_seconds: float | None
    peak_memory_mb: float
    index_bytes_per_hour: float | None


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


class ScoredSystem(TypedDict):
    """A matcher that answered every dataset.

    Attributes:
        name, status: Its name, and `ok`; or `unranked`, if it lacks the times that a condition of the table needs.
        mean_score: What it is ranked by, from 0 to 1, with its bounds. Null if it is unranked.
        setting, settings, threshold: Those that were chosen. With a null threshold, all its answers count.
        tried: Every setting; none if the run was not tuned.
        conditions: Its results, by the condition's name.
        catalogue_sizes: Its results on the condition that has negatives, against ever more references.
        cost, notes: What it used on the test queries, and the warnings about its results.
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
        verdict, comparisons: What the paired tests of that F1 show.
    """

    name: str
    description: str
    dataset: str
    sweep: str | None
    in_table: bool
    level: str
    signature: str
    verdict: str
    comparisons: list[PairedTest]


@dataclass(frozen=True, repr=False)
class Leaderboard:
    """What `run` found, as in `results.json`. Rates run from 0 to 1.

    Attributes:
        signature: Two runs can be compared if this is the same.
        verdict: The conclusion, in a few sentences.
        systems: A record for each matcher, the best first, then those that are unranked, and last those that failed.
        conditions: A record for each condition.
        sounds: For noise, speech, rooms and microphones, whether they were `synthetic` or `recorded`.
        comparisons: A paired test of the scores of each two matchers.
    """

    signature: str
    verdict: str
    systems: list[ScoredSystem | FailedSystem]
    conditions: list[ConditionSummary]
    sounds: dict[str, str]
    comparisons: list[PairedTest] = field(default_factory=list)

    def to_frame(self) -> pd.DataFrame:
        """A row for each matcher and condition."""
        rows = [
            {
                "name": system["name"],
                "condition": name,
                **{key: value for key, value in record.items() if isinstance(value, int | float)},
            }
            for system in self.systems
            for name, record in system["conditions"].items()
        ]
        return pd.DataFrame(rows, columns=None if rows else ["name", "condition"]).set_index(["name", "condition"])

    def __repr__(self) -> str:
        means = [
            f"{one['name']}: " + (f"{one['mean_score']:.1%}" if one["status"] == "ok" else one["status"])
            for one in self.systems
        ]
        return "\n  ".join([f"Leaderboard: {self.verdict}", *means])
