"""The base of everything that is read from a profile or a recipe, and its error messages."""

from collections.abc import Iterable

from pydantic import BaseModel, ValidationError

from afbench.common.errors import suggestion


class StrictModel(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """Data with known keys and checked values."""


def describe_fault(error: ValidationError, keys: Iterable[str]) -> str:
    """The first fault in plain words. An unknown key comes first, as it is often why another is missing."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f"unknown key '{place}'; {suggestion(str(fault['loc'][-1]), keys)}"
    if fault["type"] == "missing":
        return f"the key '{place}' is missing; add it."
    problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    problem += "" if problem.endswith((".", "?")) else "."
    value = f" is {str(fault['input'])[:60]}, but" if isinstance(fault["input"], str | int | float) else ":"
    return f"{place}{value} {problem[0].lower()}{problem[1:]}" if place else problem
