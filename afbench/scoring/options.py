"""The choices that change a score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from afbench.common.errors import UsageError
from afbench.common.numbers import format_number
from afbench.scoring.ranges import TICKS


@dataclass(frozen=True)
class ScoringOptions:
    """`afbench.evaluate` describes each of these."""

    pex_compat: bool = False
    resolution: float | None = None
    min_score: float | None = None
    lower_is_better: bool = False
    best_claim: bool = False
    min_iou: float = 0.5
    windows: Sequence[float] = (0.5, 3.0)
    frame_size: float = 0.1
    review_window: float = 60
    tolerances: Sequence[float] = ()
    false_accept: float = 0.01
    agreement: str | None = None
    seed: int = 0

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "ScoringOptions":
        """The options among a function's `arguments`. One that is None keeps its default."""
        given = {field.name: arguments[field.name] for field in fields(cls) if arguments.get(field.name) is not None}
        for name in given.keys() & {"windows", "tolerances"}:
            given[name] = tuple(map(float, given[name])) or getattr(cls, name)
        return cls(**given)

    def __post_init__(self) -> None:
        limits = {
            "--resolution": ([] if self.resolution is None else [self.resolution], 1 / TICKS, 3600),
            "--min-iou": ([self.min_iou], 0, 1),
            "--window": (self.windows, 0, 3600),
            "--tolerance": (self.tolerances, 0, 3600),
            "--false-accept": ([self.false_accept], 0, 1),
            "--frame-size": ([self.frame_size], 1 / TICKS, 3600),
            "--review-window": ([self.review_window], 0, 86_400),
        }
        for flag, (values, low, high) in limits.items():
            if wrong := [value for value in values if not low <= value <= high]:
                raise UsageError(f"{flag} must be from {format_number(low)} to {high}, not {wrong[0]}.")
        if self.min_score is not None and not math.isfinite(self.min_score):
            raise UsageError(f"--min-score must be a number, not {self.min_score}.")
        if self.seed < 0:
            raise UsageError(f"--seed must be 0 or more, not {self.seed}.")

    @property
    def sign(self) -> int:
        """What a matcher's scores are multiplied by when they are read, so that higher is always better."""
        return -1 if self.lower_is_better else 1

    @property
    def threshold(self) -> float:
        """The lowest accepted score, once scores have their `sign`."""
        return -math.inf if self.min_score is None else self.sign * self.min_score
