"""Profiles: how likely each distortion is, read from TOML."""

import itertools
import os
import random
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from afbench.common.errors import AfbenchError, note, require_choice, suggestion
from afbench.common.files import PathLike
from afbench.common.limits import MOST_OPTIONS_IN_A_STAGE
from afbench.common.validation import StrictModel, describe_fault
from afbench.distortions import EFFECTS
from afbench.distortions.effect import Effect, Recordings
from afbench.generation.profiles import distributions
from afbench.tables.text import read_toml

_FOLDER = Path(__file__).parent
BUILT_IN = sorted(path.stem for path in _FOLDER.glob("*.toml"))
JoinType = Literal["concat", "fade", "overlap", "gap"]
_Seconds = Annotated[float, Field(ge=0.5, le=300)]


class Chunks(StrictModel, frozen=True):
    shortest: _Seconds = 4.5
    longest: _Seconds = 30
    favour_long: bool = True  # a density proportional to the length; otherwise uniform
    per_query: Annotated[int, Field(ge=1, le=100)] = 3
    extra_per_query: Annotated[float, Field(ge=0, le=20)] = 2  # the mean of an exponential, rounded down

    @model_validator(mode="after")
    def _ascending(self) -> "Chunks":
        if self.longest < self.shortest:
            raise ValueError("longest must not be below shortest")
        return self


class Joins(StrictModel, frozen=True):
    types: Annotated[list[JoinType], Field(min_length=1)] = ["concat"]
    seconds: distributions.Steps | list[float] = distributions.Steps.model_validate({"from": 2, "to": 5, "step": 0.1})

    @model_validator(mode="after")
    def _bounded(self) -> "Joins":
        extremes = (
            [self.seconds.first, self.seconds.to] if isinstance(self.seconds, distributions.Steps) else self.seconds
        )
        if min(extremes) < 0.1 or max(extremes) > 60:
            raise ValueError("seconds must lie from 0.1 to 60")
        return self

    @field_validator("seconds", mode="before")
    @classmethod
    def _as_an_effects_value(cls, value: Any) -> Any:
        if isinstance(value := distributions.parse_value(value, "seconds"), distributions.Steps):
            return value
        choices = value if isinstance(value, list) else [value]
        if not all(type(choice) in (int, float) for choice in choices):
            raise ValueError("give a number, a list of numbers, or { from, to, step }")
        return choices


class Option(BaseModel, frozen=True, extra="allow"):
    """An effect, its weight among the options of its stage, and a value or a draw for each of its fields."""

    effect: str
    weight: Annotated[float, Field(gt=0, le=1e9)] = 1

    @property
    def kind(self) -> type[Effect] | None:
        return EFFECTS.get(self.effect)

    @cached_property
    def values(self) -> dict[str, Any]:
        return {key: distributions.parse_value(value, key) for key, value in (self.model_extra or {}).items()}

    def extremes(self, key: str) -> list[Any]:
        return distributions.extremes(self.values[key], key) if key in self.values else []

    def draw(self, rng: random.Random) -> dict[str, Any]:
        return {key: distributions.draw_value(self.values[key], key, rng) for key in sorted(self.values)}

    def build(self, values: dict[str, Any], rng: random.Random, recordings: Recordings) -> Effect:
        kind = EFFECTS[self.effect]
        return kind.model_validate({"effect": self.effect, **values, **kind.plan(values, rng, recordings)})

    @model_validator(mode="after")
    def _can_be_built(self) -> "Option":
        if self.effect not in (names := ["none", *EFFECTS]):
            raise ValueError(f"unknown effect '{self.effect}'; {suggestion(self.effect, names)}")
        keys = [key for key in self.kind.model_fields if key not in ("effect", *self.kind.planned)] if self.kind else []
        for key in self.model_extra or {}:
            if key not in keys:
                raise ValueError(f"{self.effect} has no key '{key}'; {suggestion(key, [*keys, 'weight'])}")
        try:
            every = itertools.product(*map(self.extremes, self.values)) if self.kind else ()
            for values in itertools.islice(every, 5000):
                self.build(dict(zip(self.values, values, strict=True)), random.Random(0), {})
        except ValidationError as error:
            raise ValueError(f"in {self.effect}, {describe_fault(error, ['from', 'to', 'step', 'sigma'])}") from None
        return self


class EffectStage(StrictModel, frozen=True):
    """A chunk gets one of these options. Stages apply in order."""

    one_of: Annotated[list[Option], Field(min_length=1, max_length=MOST_OPTIONS_IN_A_STAGE)]


class Profile(StrictModel, frozen=True):
    description: str = ""
    chunks: Chunks = Chunks()
    joins: Joins = Joins()
    stages: Annotated[list[EffectStage], Field(max_length=20)] = []

    @property
    def effects(self) -> list[type[Effect]]:
        return [option.kind for stage in self.stages for option in stage.one_of if option.kind]

    @property
    def jobs(self) -> set[str]:
        return {effect.job for effect in self.effects if effect.job}

    @property
    def plugins(self) -> set[tuple[str, str]]:
        """The LADSPA libraries and plugins that it can draw."""
        options = (option for stage in self.stages for option in stage.one_of)
        return {pair for one in options for pair in itertools.product(one.extremes("library"), one.extremes("plugin"))}

    @model_validator(mode="after")
    def _annotatable(self) -> "Profile":
        """A row has one cell for each column, so two stages cannot both fill it."""
        filled: dict[str, str] = {}
        for stage in self.stages:
            own = {
                column: option.effect for option in stage.one_of if option.kind for column in option.kind.column_names()
            }
            for column in own.keys() & filled.keys():
                raise ValueError(
                    f"{filled[column]} and {own[column]} both fill the column {column}; put them in one stage"
                )
            filled |= own
        return self


_KEYS = [
    field.alias or key
    for part in (Profile, Chunks, Joins, EffectStage, distributions.Steps)
    for key, field in part.model_fields.items()
]


def load_profile(name: PathLike) -> Profile:
    """A built-in profile by name, or a TOML file."""
    name = os.fspath(name)
    is_file = name not in BUILT_IN and (name.lower().endswith(".toml") or os.path.isfile(name))
    path = name if is_file else _FOLDER / f"{require_choice(name, BUILT_IN, 'profile')}.toml"
    return parse_profile(read_toml(path), str(path))


def parse_profile(fields: Mapping[str, Any], place: str) -> Profile:
    """Check a profile's `fields`, and warn if they set nothing. `place` names the profile in messages."""
    try:
        profile = Profile.model_validate(dict(fields))
    except ValidationError as error:
        raise AfbenchError(f"{place}: {describe_fault(error, _KEYS)}") from error
    if "stages" not in fields and not (profile.chunks.model_fields_set or profile.joins.model_fields_set):
        note(
            f"{place} has no settings, so it adds no distortion to the queries. "
            "Add [[stages]], or write stages = [] if that is what you want."
        )
    return profile
