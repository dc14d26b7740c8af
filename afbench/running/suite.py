"""A suite: the conditions under which `run` tests matchers, read from TOML."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import Field, ValidationError, model_validator

from afbench.common.choices import Size
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.validation import StrictModel, describe_fault
from afbench.generation.profiles.choice import ChosenProfile, choose_profile
from afbench.generation.profiles.profile import BUILT_IN
from afbench.tables.text import read_toml

DEFAULT_SUITE = Path(__file__).parent / "suites" / "default.toml"
_Chunks = Annotated[int, Field(ge=1)]


class Condition(StrictModel, frozen=True):
    """One dataset of a suite. With `hit_rates` it is scored at the identification level, and otherwise in seconds."""

    name: Annotated[str, Field(pattern=r"^\w[\w -]{0,39}$")]
    chunks: _Chunks | dict[Size, _Chunks]
    profile: str | dict[str, Any] | None = None
    sweep: str | None = None
    negatives: Annotated[float, Field(ge=0, le=0.9)] = 0
    hit_rates: bool = False

    @property
    def folder(self) -> str:
        return self.name.lower().replace(" ", "-")

    @property
    def is_in_table(self) -> bool:
        """A sweep's total mixes easy and impossible values, and so is shown as a curve instead."""
        return not self.sweep or self.hit_rates

    def chunks_at(self, size: Size) -> int:
        if isinstance(self.chunks, dict) and size not in self.chunks:
            raise AfbenchError(f"The suite gives {self.name} no chunks for the size {size}; add them.")
        return self.chunks[size] if isinstance(self.chunks, dict) else self.chunks


class Suite(StrictModel, frozen=True):
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,40}$")]
    version: int | Annotated[str, Field(pattern=r"^[\w.-]{1,20}$")]
    seed: int = 1
    sample_rate: int = 44100
    conditions: Annotated[list[Condition], Field(min_length=1)]

    @model_validator(mode="after")
    def _can_be_run(self) -> "Suite":
        if len({condition.folder for condition in self.conditions}) < len(self.conditions):
            raise ValueError("two conditions have one name; rename one")
        if sum(bool(condition.negatives) for condition in self.conditions) > 1:
            raise ValueError("only one condition can have negatives, since all share one catalogue")
        return self

    def chosen_profile(self, condition: Condition) -> ChosenProfile:
        return choose_profile(None, condition.profile, condition.sweep, self.sample_rate)

    @property
    def label(self) -> str:
        """Its name and version, and a hash of all that it says, its profiles included."""
        said = [self.model_dump_json(exclude={"conditions": {"__all__": {"profile"}}})]
        said += [self.chosen_profile(condition).profile.model_dump_json() for condition in self.conditions]
        return f"{self.name}-{self.version}-{hashlib.sha256(''.join(said).encode()).hexdigest()[:8]}"


def load_suite(path: PathLike | None) -> Suite:
    """A profile that is a file is sought beside the suite."""
    path = Path(path or DEFAULT_SUITE)
    try:
        suite = Suite.model_validate(read_toml(path))
    except ValidationError as error:
        raise AfbenchError(
            f"{path}: {describe_fault(error, [*Suite.model_fields, *Condition.model_fields, *get_args(Size)])}"
        ) from error

    def placed(condition: Condition) -> Condition:
        is_a_file = isinstance(condition.profile, str) and condition.profile not in BUILT_IN
        is_a_file = is_a_file and str(condition.profile).lower().endswith(".toml")
        return (
            condition.model_copy(update={"profile": str(path.parent / str(condition.profile))})
            if is_a_file
            else condition
        )

    suite = suite.model_copy(update={"conditions": list(map(placed, suite.conditions))})
    for condition in suite.conditions:
        try:
            suite.chosen_profile(condition)
        except AfbenchError as error:
            raise AfbenchError(f"{path}, condition {condition.name}: {error}") from error
    return suite
