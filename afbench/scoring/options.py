"""The options that affect how matches are scored, and a decorator that adds them to a function's signature."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args

from afbench.common.choices import Agreement
from afbench.common.errors import UsageError
from afbench.common.numbers import format_number

_ONE_TICK = 1e-6  # This is the smallest time that can be represented, in seconds.
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class SecondsKeywords(TypedDict, total=False):
    """The scoring options that apply to the `seconds` scoring level, which counts one result for each second.

    A public function that uses only this scoring level, such as `explain`, takes these keyword arguments.
    """

    pex_compat: bool
    resolution: float | None
    min_score: float | None
    lower_is_better: bool
    best_claim: bool
    agreement: Agreement | None


class ScoringKeywords(SecondsKeywords, total=False):
    """The keyword arguments of a public function that accepts every scoring option."""

    min_iou: float
    join: float
    windows: Sequence[float] | None
    frame_size: float
    review_window: float
    tolerances: Sequence[float] | None
    false_accept: float
    seed: int


@dataclass(frozen=True)
class ScoringOptions:
    """The scoring options and their defaults. The docstring of `afbench.evaluate` describes each option."""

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
    join: float = 10

    @classmethod
    def of(cls, keywords: SecondsKeywords | ScoringKeywords) -> "ScoringOptions":
        """Build the options from keyword arguments. An argument that is None or an empty list gets its default."""
        specified: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
        for name in specified.keys() & {"windows", "tolerances"}:
            specified[name] = tuple(map(float, specified[name])) or getattr(cls, name)
        return cls(**specified)

    def __post_init__(self) -> None:
        """Raise a `UsageError` if any option is outside its allowed range."""
        limits = {
            "--resolution": ([] if self.resolution is None else [self.resolution], _ONE_TICK, 3600),
            "--min-iou": ([self.min_iou], 0, 1),
            "--join": ([self.join], 0, 3600),
            "--window": (self.windows, 0, 3600),
            "--tolerance": (self.tolerances, 0, 3600),
            "--false-accept": ([self.false_accept], 0, 1),
            "--frame-size": ([self.frame_size], _ONE_TICK, 3600),
            "--review-window": ([self.review_window], 0, 86_400),
        }
        for flag, (values, low, high) in limits.items():
            if out_of_range := [value for value in values if not low <= value <= high]:
                raise UsageError(f"{flag} must be from {format_number(low)} to {high}, not {out_of_range[0]}.")
        if self.min_score is not None and not math.isfinite(self.min_score):
            raise UsageError(f"--min-score must be a number, not {self.min_score}.")
        if self.seed < 0:
            raise UsageError(f"--seed must be 0 or more, not {self.seed}.")

    @property
    def sign(self) -> int:
        """Return -1 if lower match scores are better, and otherwise 1.

        Match scores are multiplied by this factor when they are read, so that higher is always better afterwards.
        """
        return -1 if self.lower_is_better else 1

    @property
    def threshold(self) -> float:
        """Return `min_score` multiplied by `sign`, as the match scores are, or minus infinity if it is not set."""
        return -math.inf if self.min_score is None else self.sign * self.min_score


def spell_out_options(
    function: Callable[_Arguments, _Result], types: Mapping[str, object] | None = None
) -> Callable[_Arguments, _Result]:
    """Wrap a function so that its signature lists each scoring option in place of `**options`.

    `help()` and the command line read that signature to find each option's name, type and default. The wrapper raises a
    `TypeError` for any other keyword. The options' types come from the annotation of `**options`, unless `types` is
    passed. `types` maps each option's name to the type to show.
    """
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    keywords = get_args(options.annotation)[0].__annotations__
    for field in fields(ScoringOptions):
        if field.name not in keywords:
            continue
        default = None if isinstance(field.default, tuple) else field.default
        hint = (types or keywords)[field.name]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)
        )
    full_signature = signature.replace(parameters=parameters)

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keyword_arguments: _Arguments.kwargs) -> _Result:
        for name in keyword_arguments.keys() - full_signature.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **keyword_arguments)

    checked.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters} | {
        "return": signature.return_annotation
    }
    vars(checked)["__signature__"] = full_signature
    return checked
