"""The values of a built-in matcher's setting, which `--set` gives as text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from afbench.common.errors import UsageError, require_choice
from afbench.matchers.settings import Setting, Value, as_argument


@dataclass(frozen=True)
class Allowed:
    """The numbers that a key can take, both ends included."""

    least: float
    most: float
    is_whole: bool = True


def numbers_of(
    matcher: str, setting: Setting | None, defaults: Setting, allowed: Mapping[str, Allowed]
) -> dict[str, float]:
    """A number for every key. Equal values come out alike however they were written, so that they share an index."""
    values = {**defaults.values, **(setting.values if setting else {})}
    return {
        key: _number(matcher, key, value, allowed[require_choice(key, allowed, "key of a setting")])
        for key, value in values.items()
    }


def _number(matcher: str, key: str, value: Value, allowed: Allowed) -> float:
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
