"""The ways in which a profile can leave a value to chance."""

import math
import random
from typing import Annotated, Any

from pydantic import Field, model_validator

from afbench.common.validation import StrictModel


class Steps(StrictModel, frozen=True, populate_by_name=True):
    """Any of `from`, `from + step` ... `to`, equally likely."""

    first: float = Field(alias="from", ge=-1e9)
    to: float = Field(le=1e9)
    step: Annotated[float, Field(ge=1e-6)] = 1

    @model_validator(mode="after")
    def _ascending(self) -> "Steps":
        if self.to < self.first:
            raise ValueError("'to' must not be below 'from'")
        return self

    def __len__(self) -> int:
        return math.floor((self.to - self.first) / self.step + 1e-9) + 1

    def __getitem__(self, index: int) -> float:
        return round(self.first + range(len(self))[index] * self.step, 6)


class Scale(StrictModel, frozen=True):
    """A factor around 1 that is as likely to be `k` as `1 / k`: 1 + |x| or its inverse, with x ~ N(0, sigma)."""

    sigma: Annotated[float, Field(gt=0, le=1)]

    def draw(self, rng: random.Random, unit: str) -> float:
        x = max(-3, min(3, rng.gauss(0, self.sigma)))
        scale = 1 + x if x >= 0 else 1 / (1 - x)
        return round(1200 * math.log2(scale) if unit == "cents" else 100 * scale, 6)


def parse_value(value: Any, key: str) -> Any:
    """A table as the draw that it describes. A list is a choice, and anything else a fixed value."""
    if isinstance(value, dict):
        return (Scale if key in ("percent", "cents") and "sigma" in value else Steps).model_validate(value)
    if key == "controls" and isinstance(value, list) and not any(isinstance(item, list) for item in value):
        return [value]  # a plugin's controls are one value; a list of such lists is a choice
    if value == []:
        raise ValueError(f"{key} is an empty list; give at least one value")
    return value


def draw_value(value: Any, key: str, rng: random.Random) -> Any:
    if isinstance(value, Scale):
        return value.draw(rng, key)
    return rng.choice(value) if isinstance(value, list | Steps) else value


def extremes(value: Any, key: str) -> list[Any]:
    """Values that stand for all that can be drawn, for checking."""
    if isinstance(value, Steps):
        return [value[0], value[min(1, len(value) - 1)], value[-1]]
    if isinstance(value, Scale):
        return [0 if key == "cents" else 100]
    return value if isinstance(value, list) else [value]
