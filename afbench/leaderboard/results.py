"""What `run` finds, as types. These are the keys of `results.json`, and docs/formats.md is written from them."""

from dataclasses import dataclass
from typing import Literal, NotRequired

import pandas as pd
from typing_extensions import TypedDict

from afbench.evaluation.results import Measured, PairedTest


class Curve(TypedDict):
    """What a matcher finds at each value of a sweep.

    Attributes:
        values, unit: Of the distortion.
        rate, low, high: The recall or hit rate at each value, and its 95% bounds.
        halves_at: The values at which that falls to half of its best. Null if the best is under 20%.
    """

    values: list[float]
    unit: str
    rate: list[float]
    low: list[float]
    high: list[float]
    halves_at: list[float] | None


class ConditionResult(Measured):
    """One matcher under one condition. Where that has hit rates, they stand beside the rates in seconds.

    Attributes:
        level, metric: The level and the rate that the table shows.
        curve: Only in a sweep.
        references: The size of the catalogue; only among `catalogue_sizes`.
    """

    level: str
    metric: str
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


class RankedSystem(TypedDict):
    """A matcher that answered every dataset.

    Attributes:
        name, status: Its name, and `ok`.
        mean_score: What it is ranked by, from 0 to 1.
        conditions: Its results, by the condition's name.
        catalogue_sizes: Its results on the condition that has negatives, against ever more references.
        cost, notes: What it used, and the warnings about its results. 1.1.0 wrote no notes.
    """

    name: str
    status: Literal["ok"]
    mean_score: float
    conditions: dict[str, ConditionResult]
    catalogue_sizes: list[ConditionResult]
    cost: TotalCost | None
    notes: NotRequired[list[str]]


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
        level, signature, verdict, comparisons: As `compare` gives them on that dataset.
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
        systems: A record for each matcher, the best first, and last those that failed.
        conditions: A record for each condition.
        sounds: For noise, speech, rooms and microphones, whether they were `synthetic` or `recorded`.
    """

    signature: str
    verdict: str
    systems: list[RankedSystem | FailedSystem]
    conditions: list[ConditionSummary]
    sounds: dict[str, str]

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
            f"{one['name']}: " + (f"{one['mean_score']:.1%}" if one["status"] == "ok" else "failed")
            for one in self.systems
        ]
        return "\n  ".join([f"Leaderboard: {self.verdict}", *means])
