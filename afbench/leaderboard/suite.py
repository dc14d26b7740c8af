"""A suite: the conditions under which `run` tests matchers, read from TOML."""

import datetime
import hashlib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator

from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, UsageError, capture_notes, first_few, require_choice
from afbench.common.files import PathLike
from afbench.common.limits import MOST_CHUNKS, MOST_CONDITIONS, check_chunks
from afbench.common.validation import StrictModel, describe_fault
from afbench.generation.profiles.choice import ChosenProfile, choose_profile
from afbench.generation.profiles.profile import BUILT_IN, Chunks
from afbench.tables.text import read_toml

BUILT_IN_SUITES = {name: Path(__file__).parent / "suites" / f"{name}.toml" for name in ("default", "default-4")}
_NEGATIVE_HOURS: dict[Size, float] = {"small": 1.5, "standard": 20, "large": 100}  # unless a suite gives its own
_Rate = Annotated[float, Field(ge=1e-9, le=1e9)]
_Hours = Annotated[float, Field(gt=0, le=1000)]
_Chunks = Annotated[int, Field(ge=1, le=MOST_CHUNKS)]
_OF_GENERATING = ("chunks", "profile", "sweep", "negatives", "chunking")
_LONGEST_NAME = 100
_LONGEST_FOLDER = 40  # characters, which fit any file system's limit however they are encoded
_PUNCTUATION_OR_SPACE = re.compile(r"[!-,./:-@\[-^`{-~\s]")  # all of ASCII's but - and _


def _as_text(value: object) -> object:
    """TOML reads `2024`, `1.5` and `2024-05-01` as numbers and dates."""
    return str(value) if isinstance(value, int | float | datetime.date) and not isinstance(value, bool) else value


def _one_line(name: str) -> str:
    if not name.strip() or any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in name):
        raise ValueError("it should be one line of text, and not blank")
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"it should have at most {_LONGEST_NAME} characters")
    return name


def _plain(name: str) -> str:
    """With dashes for all that has a meaning in a path or in a signature."""
    return _PUNCTUATION_OR_SPACE.sub("-", name)


_Name = Annotated[str, BeforeValidator(_as_text), AfterValidator(_one_line)]


class Condition(StrictModel, frozen=True):
    """One dataset of a suite.

    With `hit_rates`, the report gives its top-1, top-3 and top-10 rates too. `chunking` has the keys of a profile's
    `[chunks]`, and overrides those that it gives. With `dataset`, nothing is generated: that folder or zip is used,
    against its own references.
    """

    name: _Name
    chunks: _Chunks | dict[Size, _Chunks] | None = None
    profile: str | dict[str, Any] | None = None
    sweep: str | None = None
    negatives: Annotated[float, Field(ge=0, le=0.9)] = 0
    hit_rates: bool = False
    level: Literal["seconds", "coverage", "files"] | None = None
    chunking: dict[str, Any] | None = None
    dataset: str | None = None

    @model_validator(mode="after")
    def _is_generated_or_given(self) -> "Condition":
        of_generating = [key for key in _OF_GENERATING if key in self.model_fields_set]
        if self.dataset is not None and of_generating:
            raise ValueError(f"a dataset that exists takes no {' or '.join(of_generating)}; remove one or the other")
        if not self.dataset and self.chunks is None:
            raise ValueError("the key 'chunks' is missing; add it, or name a dataset")
        return self

    @property
    def scored_at(self) -> str:
        """The level of its F1. A clip is too short for its seconds to say more than whether it was found."""
        return self.level or ("files" if self.hit_rates else "seconds")

    @property
    def folder(self) -> str:
        return _plain(self.name[:_LONGEST_FOLDER]).lower()

    @property
    def is_in_table(self) -> bool:
        """A sweep's total mixes easy and impossible values, and so is shown as a curve instead."""
        return not self.sweep or self.hit_rates

    def chunks_at(self, size: Size) -> int:
        if self.chunks is None or (isinstance(self.chunks, dict) and size not in self.chunks):
            raise AfbenchError(f"The suite gives {self.name} no chunks for the size {size}; add them.")
        return self.chunks[size] if isinstance(self.chunks, dict) else self.chunks


class Suite(StrictModel, frozen=True):
    """The conditions of a run. With `false_alarms_per_hour`, matchers are ranked at that budget."""

    name: _Name
    version: int | str
    seed: int = 1
    sample_rate: int = 44100
    mono: bool = False
    conditions: Annotated[list[Condition], Field(min_length=1, max_length=MOST_CONDITIONS)]
    false_alarms_per_hour: _Rate | dict[Size, _Rate] | None = None
    negative_hours: _Hours | dict[Size, _Hours] | None = None
    catalogue_sizes_from: Size | None = None

    @field_validator("version", mode="before")
    @classmethod
    def _as_number_or_text(cls, version: object) -> object:
        if isinstance(version, int) or (isinstance(version, float) and version.is_integer()):
            return version
        if not isinstance(text := _as_text(version), str):
            raise ValueError("it should be a number or text")
        return _one_line(text)

    @model_validator(mode="after")
    def _can_be_run(self) -> "Suite":
        folders = [condition.folder for condition in self.conditions]
        if twins := [repr(condition.name) for condition in self.conditions if folders.count(condition.folder) > 1]:
            raise ValueError(f"two conditions have one name, or one folder ({first_few(twins)}); rename one")
        if sum(bool(condition.negatives) for condition in self.conditions) > 1:
            raise ValueError("only one condition can have negatives, since all share one catalogue")
        if not self.has_budget and (self.negative_hours is not None or self.catalogue_sizes_from):
            raise ValueError("negative_hours and catalogue_sizes_from need a budget; add false_alarms_per_hour")
        if self.has_budget and not generated(in_table(self.conditions)):
            raise ValueError("a budget needs a generated condition to make negatives like; add one with a profile")
        return self

    @property
    def has_budget(self) -> bool:
        """Whether matchers are ranked at a rate of false alarms."""
        return self.false_alarms_per_hour is not None

    def seed_for(self, *names: str) -> int:
        """Return the seed of the dataset that goes by these `names`."""
        return int(key_of(self.seed, *names)[:7], 16)

    def budget_at(self, size: Size) -> float:
        """Return the false alarms an hour that a matcher may raise."""
        return _at_size(self.false_alarms_per_hour, size, "false_alarms_per_hour")

    def negative_hours_at(self, size: Size) -> float:
        """Return the hours of audio with no answer on which the budget is checked."""
        return _at_size(_NEGATIVE_HOURS if self.negative_hours is None else self.negative_hours, size, "negative_hours")

    def tries_smaller_catalogues(self, size: Size) -> bool:
        """Return whether the condition that has negatives is also run against fewer references."""
        return get_args(Size).index(size) >= get_args(Size).index(self.catalogue_sizes_from or "small")

    def mean_seconds(self, condition: Condition) -> float:
        """Return the expected length of the chunks of one excerpt: of one chunk, or of one at each value of a sweep."""
        chosen = self.chosen_profile(condition)
        rule, values = chosen.typical.chunks, chosen.sweep.values if chosen.sweep else [0]
        if chosen.sweep and chosen.sweep.name == "length":
            return sum(values)
        seconds = (rule.shortest + 2 * rule.longest) / 3 if rule.favour_long else (rule.shortest + rule.longest) / 2
        return seconds * len(values)

    def negative_chunks(self, size: Size) -> list[tuple[Condition, int]]:
        """Return the chunks of negatives under each condition, in proportion to the chunks that are scored there."""
        if not self.has_budget:
            return []
        scored = generated(in_table(self.conditions))
        share = (
            3600 * self.negative_hours_at(size) / sum(one.chunks_at(size) * self.mean_seconds(one) for one in scored)
        )
        return [(one, math.ceil(share * one.chunks_at(size))) for one in scored]

    def chosen(self, only: str | Sequence[str] | None) -> list[Condition]:
        """The conditions that `only` names, in the suite's order. A text may name several, with commas between."""
        if only is None:
            return self.conditions
        known = {one.folder: one for one in self.conditions} | {one.name: one for one in self.conditions}
        texts = [only] if isinstance(only, str) else only
        words = [word for text in texts for word in ([text] if text in known else map(str.strip, text.split(",")))]
        names = [one.name for one in self.conditions]
        chosen = [known[word if word in known else require_choice(word, names, "condition")] for word in words if word]
        if not chosen:
            raise UsageError(f"--only names no condition; use some of {', '.join(names)}.")
        return [one for one in self.conditions if one in chosen]

    def chosen_profile(self, condition: Condition) -> ChosenProfile:
        with capture_notes():  # Generating the dataset gives them.
            chosen = choose_profile(None, condition.profile, condition.sweep, self.sample_rate)
        if not condition.chunking:
            return chosen
        try:
            chunks = Chunks.model_validate(chosen.profile.chunks.model_dump() | condition.chunking)
        except ValidationError as error:
            raise AfbenchError(f"in chunking, {describe_fault(error, list(Chunks.model_fields))}") from error
        return replace(chosen, profile=chosen.profile.model_copy(update={"chunks": chunks}))

    @property
    def label(self) -> str:
        """Its name and version, and a hash of all that it says, its profiles included."""
        unsaid = {
            at: {"profile", "chunking", "dataset", *(["level"] if one.level is None else [])}
            for at, one in enumerate(self.conditions)
        }
        left_out: dict[str, Any] = {"conditions": unsaid, **({} if self.mono else {"mono": True})}
        if not self.has_budget:
            left_out |= dict.fromkeys(("false_alarms_per_hour", "negative_hours", "catalogue_sizes_from"), True)
        said = [self.model_dump_json(exclude=left_out)]
        said += [self.chosen_profile(condition).profile.model_dump_json() for condition in generated(self.conditions)]
        title = ".".join(map(_plain, f"{self.name}-{self.version}".split(".")))
        return f"{title}-{hashlib.sha256(''.join(said).encode()).hexdigest()[:8]}"


def _at_size(value: float | dict[Size, float] | None, size: Size, key: str) -> float:
    if (number := value.get(size) if isinstance(value, dict) else value) is None:
        raise AfbenchError(f"The suite gives no {key} for the size {size}; add it.")
    return number


def generated(conditions: Sequence[Condition]) -> list[Condition]:
    return [one for one in conditions if not one.dataset]


def in_table(conditions: Sequence[Condition]) -> list[Condition]:
    """Those that count towards the score. If there are only sweeps, all do."""
    return [one for one in conditions if one.is_in_table] or list(conditions)


def load_suite(path: PathLike | None) -> Suite:
    """Read a suite's file, or a built-in suite by its name. Its profiles and datasets are sought beside the file."""
    path = (
        Path(path) if path and Path(path).is_file() else BUILT_IN_SUITES.get(str(path or "default"), Path(path or ""))
    )
    try:
        suite = Suite.model_validate(read_toml(path))
    except ValidationError as error:
        raise AfbenchError(
            f"{path}: {describe_fault(error, [*Suite.model_fields, *Condition.model_fields, *get_args(Size)])}"
        ) from error

    def placed(condition: Condition) -> Condition:
        if condition.dataset:
            return condition.model_copy(update={"dataset": str(path.parent / Path(condition.dataset).expanduser())})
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
            if not condition.dataset:
                sweep, chunks = suite.chosen_profile(condition).sweep, condition.chunks or 0
                most = max(chunks.values(), default=0) if isinstance(chunks, dict) else chunks
                check_chunks(most, len(sweep.values) if sweep else 1, condition.negatives)
            elif not Path(condition.dataset).exists():
                raise AfbenchError(
                    f"{condition.dataset}: no such folder or zip; a path is taken from the suite's folder."
                )
        except AfbenchError as error:
            raise AfbenchError(f"{path}, condition {condition.name}: {error}") from error
    return suite
