"""Define the pydantic base class for validated input, such as profiles and recipes, and format its errors."""

from collections.abc import Iterable

from pydantic import BaseModel, ValidationError

from afbench.common.errors import suggestion


class StrictModel(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """An immutable pydantic model that rejects unknown keys, infinities and NaN."""


def describe_validation_error(error: ValidationError, keys: Iterable[str]) -> str:
    """Describe the first problem in a pydantic validation error in plain words.

    An unknown key is reported before any other problem, because a misspelt key is often the reason why another key is
    missing. `keys` lists the valid keys, from which a correction is suggested.
    """
    details = min(error.errors(), key=lambda candidate: candidate["type"] != "extra_forbidden")
    # pydantic counts list positions from 0, but the message counts from 1: ("items", 0, "name") becomes "items 1.name".
    path_parts = (f" {part + 1}" if isinstance(part, int) else f".{part}" for part in details["loc"])
    location = "".join(path_parts).lstrip(".")
    if details["type"] == "extra_forbidden":
        return f"unknown key '{location}'; {suggestion(str(details['loc'][-1]), keys)}"
    if details["type"] == "missing":
        return f"the key '{location}' is missing; add it."
    problem = details["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    problem += "" if problem.endswith((".", "?")) else "."
    if not location:
        return problem
    value = f" is {str(details['input'])[:60]}, but" if isinstance(details["input"], str | int | float) else ":"
    return f"{location}{value} {problem[0].lower()}{problem[1:]}"
