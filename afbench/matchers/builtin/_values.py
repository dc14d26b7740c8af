"""Describe the parameters of a built-in matcher, and validate their values. Values from `--set` arrive as strings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from afbench.common.errors import UsageError, require_choice
from afbench.matchers.settings import Setting, Value, as_argument
from afbench.matchers.window import WINDOW_KEYS

# These are reasons for refusing a key that apply to several matchers.
NAMES_FILES = "afbench chooses the files and folders, so that yours are not changed"
CHANGES_OUTPUT = "afbench could not read the matcher's output"
SKIPS_FILES = "the matcher must process every file that afbench gives it"
SETS_THREADS = "--threads sets the number of cores"


@dataclass(frozen=True)
class Parameter:
    """A parameter's default value, and the range of numbers that it accepts, including both ends.

    `is_whole` restricts the parameter to integers, and `is_odd` to odd ones. If the default is a Boolean, only `true`
    and `false` are accepted.
    """

    default: float
    least: float = 0
    most: float = 1
    is_whole: bool = True
    is_odd: bool = False


@dataclass(frozen=True)
class Parameters:
    """The keys that a setting of a built-in matcher can have.

    Attributes:
        matcher: The matcher's name.
        index: The parameters that affect the index. They are passed to both steps, and are therefore part of the
            index's cache key.
        query: The parameters that are passed only to the query step. Settings that differ only in these share an index.
        refused: For each reason not to change a key, the keys that it applies to. A key may contain the wildcard `*`.
        increasing: Pairs of keys of which the first must have a lower value than the second.
    """

    matcher: str
    index: Mapping[str, Parameter]
    query: Mapping[str, Parameter]
    refused: Mapping[str, Sequence[str]]
    increasing: Sequence[tuple[str, str]] = ()

    def parse(self, setting: Setting | None) -> dict[str, float]:
        """Return the values that `setting` gives as numbers, or raise a `UsageError` for a wrong key or value.

        `20`, `20.0` and `"20"` all become the integer 20. The matcher's command line is then the same in each case, so
        its cached index can be reused. The keys `window` and `hop` are left out, because afbench applies them itself.
        """
        values = setting.values if setting else {}
        return {key: self._number(key, value) for key, value in values.items() if key not in WINDOW_KEYS}

    def with_defaults(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the value of every parameter, or raise a `UsageError` if two values contradict each other."""
        parameters = {**self.index, **self.query}
        complete = {key: values.get(key, parameter.default) for key, parameter in parameters.items()}
        for low, high in self.increasing:
            if complete[low] >= complete[high]:
                raise UsageError(
                    f"{self.matcher} needs {low} ({complete[low]:g}) to be less than {high} ({complete[high]:g}); "
                    "change one of them."
                )
        return complete

    def of_index(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return those of the `values` that affect the index."""
        return {key: value for key, value in values.items() if key in self.index}

    def _number(self, key: str, value: Value) -> float:
        """Convert one parameter's value to a number or a Boolean."""
        for reason, patterns in self.refused.items():
            if any(fnmatchcase(key, pattern) for pattern in patterns):
                raise UsageError(f"{key} cannot be set for {self.matcher}, because {reason}.")
        parameters = {**self.index, **self.query}
        parameter = parameters[require_choice(key, [*parameters, *WINDOW_KEYS], "key of a setting")]
        text = as_argument(value)
        if isinstance(parameter.default, bool):
            if text.lower() not in ("true", "false"):
                raise UsageError(f"{self.matcher} cannot take '{text}' for {key}; give true or false.")
            return text.lower() == "true"
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        kind = "an odd" if parameter.is_odd else "a whole" if parameter.is_whole else "a"
        is_of_that_kind = number % 2 == 1 if parameter.is_odd else number.is_integer() or not parameter.is_whole
        if not is_of_that_kind or not parameter.least <= number <= parameter.most:
            raise UsageError(
                f"{self.matcher} cannot take '{text}' for {key}; "
                f"give {kind} number from {parameter.least:.10g} to {parameter.most:.10g}."
            )
        return int(number) if number.is_integer() else number
