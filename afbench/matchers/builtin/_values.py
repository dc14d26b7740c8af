"""Parse and validate the parameter values of a built-in matcher. Values from `--set` arrive as strings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from afbench.common.errors import UsageError, require_choice
from afbench.matchers.settings import Setting, Value, as_argument


@dataclass(frozen=True)
class AllowedRange:
    """The range of numbers that a parameter accepts, including both ends. `is_whole` restricts it to integers."""

    least: float
    most: float
    is_whole: bool = True


def parse_parameters(
    matcher: str, setting: Setting | None, defaults: Setting, allowed: Mapping[str, AllowedRange]
) -> dict[str, float]:
    """Return the value of every parameter as a number. A parameter that `setting` omits is taken from `defaults`.

    `20`, `20.0` and `"20"` all become the integer 20. The matcher's command line is then the same in each case, so its
    cached index can be reused.
    """
    values = {**defaults.values, **(setting.values if setting else {})}
    return {
        key: _number(matcher, key, value, allowed[require_choice(key, allowed, "key of a setting")])
        for key, value in values.items()
    }


def _number(matcher: str, key: str, value: Value, allowed: AllowedRange) -> float:
    """Convert one parameter's value to a number, or raise a `UsageError` if it is not in the allowed range."""
    try:
        number = float(as_argument(value))
    except ValueError:
        number = math.nan
    if not allowed.least <= number <= allowed.most or (allowed.is_whole and not number.is_integer()):
        raise UsageError(
            f"{matcher} cannot take '{as_argument(value)}' for {key}; "
            f"give a {'whole ' if allowed.is_whole else ''}number from {allowed.least:g} to {allowed.most:g}."
        )
    return int(number) if number.is_integer() else number
