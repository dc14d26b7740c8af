"""Define the distributions from which a profile can choose a parameter's value at random.

In a profile, a parameter is a fixed value, a list of equally likely values, a range (`Steps`) or a random scale factor
(`Scale`).
"""

import math
import random
from typing import Annotated, Any

from pydantic import Field, model_validator

from afbench.common.validation import StrictModel


class Steps(StrictModel, frozen=True, populate_by_name=True):
    """A uniform distribution over the values `from`, `from + step`, and so on up to `to`."""

    first: float = Field(alias="from", ge=-1e9)
    to: float = Field(le=1e9)
    step: Annotated[float, Field(ge=1e-6)] = 1

    @model_validator(mode="after")
    def _check_order(self) -> "Steps":
        if self.to < self.first:
            raise ValueError("'to' must not be below 'from'")
        return self

    def __len__(self) -> int:
        return math.floor((self.to - self.first) / self.step + 1e-9) + 1

    def __getitem__(self, index: int) -> float:
        return round(self.first + range(len(self))[index] * self.step, 6)


class Scale(StrictModel, frozen=True):
    """A distribution of scale factors around 1, in which a factor `k` is as likely as `1 / k`.

    A value x is drawn from a normal distribution with mean 0 and standard deviation `sigma`, and limited to the range
    from -3 to 3. The factor is 1 + |x| if x is positive, and 1 / (1 + |x|) if x is negative.
    """

    sigma: Annotated[float, Field(gt=0, le=1)]

    def sample(self, rng: random.Random, unit: str) -> float:
        """Draw a factor between 1/4 and 4, and return it in cents if `unit` is `cents`, or else as a percentage."""
        deviation = max(-3, min(3, rng.gauss(0, self.sigma)))
        scale = 1 + deviation if deviation >= 0 else 1 / (1 - deviation)
        return round(1200 * math.log2(scale) if unit == "cents" else 100 * scale, 6)


def parse_value(value: Any, key: str) -> Any:
    """Parse the value of the profile parameter `key`.

    A TOML table becomes a `Scale` or `Steps` distribution. A list stands for a choice among its items, and any other
    value is fixed.
    """
    if isinstance(value, dict):
        is_scale = key in ("percent", "cents") and "sigma" in value
        return Scale.model_validate(value) if is_scale else Steps.model_validate(value)
    if key == "controls" and isinstance(value, list) and not any(isinstance(item, list) for item in value):
        # A LADSPA plugin takes a list of controls, so `[1, 2]` is one value. A choice is written `[[1, 2], [3, 4]]`.
        return [value]
    if value == []:
        raise ValueError(f"{key} is an empty list; give at least one value")
    return value


def sample_value(value: Any, key: str, rng: random.Random) -> Any:
    """Choose a random value for a parameter that `parse_value` has parsed. A fixed value is returned unchanged."""
    if isinstance(value, Scale):
        return value.sample(rng, key)
    return rng.choice(value) if isinstance(value, list | Steps) else value


def extremes(value: Any, key: str) -> list[Any]:
    """Return a few representative values of a parameter, so that validating a profile needs no random choices.

    For a range, return its first, second and last values. For a scale factor, return the value that means no change.
    For a list, return all its items.
    """
    if isinstance(value, Steps):
        return [value[0], value[min(1, len(value) - 1)], value[-1]]
    if isinstance(value, Scale):
        return [0 if key == "cents" else 100]
    return value if isinstance(value, list) else [value]


Numbers = Steps | list[float]


def parse_numbers(value: Any, key: str) -> Any:
    """Parse the parameter `key`, which is a number, a list of numbers or a range, and return it as `Numbers`."""
    value = parse_value(value, key)
    if isinstance(value, Steps):
        return value
    choices = value if isinstance(value, list) else [value]
    if not all(type(choice) in (int, float) for choice in choices):
        raise ValueError("give a number, a list of numbers, or { from, to, step }")
    return choices


def check_range(numbers: Numbers, key: str, lowest: float, highest: float) -> None:
    """Raise a `ValueError` unless all the values of the parameter `key` lie from `lowest` to `highest`."""
    values = [numbers.first, numbers.to] if isinstance(numbers, Steps) else numbers
    if not all(lowest <= value <= highest for value in values):
        raise ValueError(f"{key} must lie from {lowest:g} to {highest:g}")


def is_few(value: Any) -> bool:
    """Return whether a parsed parameter has several possible values, but few enough to report results for each."""
    return isinstance(value, list | Steps) and 1 < len(value) <= 20
