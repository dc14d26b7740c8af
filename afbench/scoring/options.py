"""The choices that change a score."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args

from afbench.common.choices import Agreement
from afbench.common.errors import UsageError
from afbench.common.numbers import format_number

_ONE_TICK = 1e-6  # seconds
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class SecondsKeywords(TypedDict, total=False):
    """The options that bear on the seconds level, as the keywords of a public function."""

    pex_compat: bool
    resolution: float | None
    min_score: float | None
    lower_is_better: bool
    best_claim: bool
    agreement: Agreement | None


class ScoringKeywords(SecondsKeywords, total=False):
    """All the options, likewise."""

    min_iou: float
    windows: Sequence[float] | None
    frame_size: float
    review_window: float
    tolerances: Sequence[float] | None
    false_accept: float
    seed: int


@dataclass(frozen=True)
class ScoringOptions:
    """The options with their defaults. `afbench.evaluate` describes each."""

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
    def of(cls, keywords: SecondsKeywords | ScoringKeywords) -> "ScoringOptions":
        """One that is None, or an empty list, keeps its default."""
        given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
        for name in given.keys() & {"windows", "tolerances"}:
            given[name] = tuple(map(float, given[name])) or getattr(cls, name)
        return cls(**given)

    def __post_init__(self) -> None:
        limits = {
            "--resolution": ([] if self.resolution is None else [self.resolution], _ONE_TICK, 3600),
            "--min-iou": ([self.min_iou], 0, 1),
            "--window": (self.windows, 0, 3600),
            "--tolerance": (self.tolerances, 0, 3600),
            "--false-accept": ([self.false_accept], 0, 1),
            "--frame-size": ([self.frame_size], _ONE_TICK, 3600),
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


def spell_out_options(
    function: Callable[_Arguments, _Result], types: Mapping[str, object] | None = None
) -> Callable[_Arguments, _Result]:
    """In place of a function's `**options`, show each keyword with its default, and refuse any other.

    That is what `help` and the command line read. `types` replaces the keywords' own annotations.
    """
    *own, options = (signature := inspect.signature(function)).parameters.values()
    keywords = get_args(options.annotation)[0].__annotations__
    for field in (field for field in fields(ScoringOptions) if field.name in keywords):
        default, hint = None if isinstance(field.default, tuple) else field.default, (types or keywords)[field.name]
        own.append(inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint))
    spelt_out = signature.replace(parameters=own)

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **given: _Arguments.kwargs) -> _Result:
        for name in given.keys() - spelt_out.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **given)

    checked.__annotations__ = {one.name: one.annotation for one in own} | {"return": signature.return_annotation}
    vars(checked)["__signature__"] = spelt_out
    return checked
