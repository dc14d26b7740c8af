"""Read and validate a suite, which is a TOML file that lists the conditions under which matchers are tested.

A condition is one kind of query. It is usually generated from a profile, which is a set of rules for choosing excerpts
and distortions at random. An excerpt with its distortions is called a chunk, and a query consists of one or more
chunks. A negative query is one whose audio is not in the catalogue, and a match in such a query is a false alarm.

A run has a size, which is `small`, `standard` or `large`. Several options of a suite can have a value for each size.
"""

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
from afbench.common.limits import MAX_CHUNKS, MAX_CONDITIONS, check_chunks
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.generation.profiles.choice import ChosenProfile, choose_profile
from afbench.generation.profiles.profile import BUILT_IN, Chunks, with_sources
from afbench.scoring.tuning import TUNING_FRACTION
from afbench.tables.text import read_toml

BUILT_IN_SUITES = {
    name: Path(__file__).parent / "suites" / f"{name}.toml" for name in ("default", "broadcast", "uploads", "default-4")
}
# These are the hours of negative queries for each run size, if the suite does not set `negative_hours`.
_NEGATIVE_HOURS: dict[Size, float] = {"small": 1.5, "standard": 20, "large": 100}
_Rate = Annotated[float, Field(ge=1e-9, le=1e9)]
_Hours = Annotated[float, Field(gt=0, le=1000)]
_ProgrammeHours = Annotated[float, Field(ge=0.01, le=10_000)]
_Chunks = Annotated[int, Field(ge=1, le=MAX_CHUNKS)]
# These keys of a condition say how to generate queries, so they cannot be used with an existing `dataset`.
_GENERATION_KEYS = ("chunks", "hours", "profile", "sweep", "negatives", "chunking")
# These keys of a condition apply only to short queries, so they cannot be used with `hours`.
_CHUNK_KEYS = ("chunks", "sweep", "negatives", "chunking", "hit_rates")
# The programmes for tuning last at most this many times `negative_hours`, however little of them is unannotated.
_MOST_HOURS_PER_NEGATIVE_HOUR = 10
# The name of a suite or a condition may have at most this many characters.
_LONGEST_NAME = 100
# A folder name of this many characters is within any file system's limit, however the characters are encoded.
_LONGEST_FOLDER = 40
# This matches white space, and all ASCII punctuation except the hyphen and the underscore.
_PUNCTUATION_OR_SPACE = re.compile(r"[!-,./:-@\[-^`{-~\s]")


def _as_text(value: object) -> object:
    """Convert a number or a date to text, because TOML parses unquoted names such as `2024` or `2024-05-01`."""
    return str(value) if isinstance(value, int | float | datetime.date) and not isinstance(value, bool) else value


def _one_line(name: str) -> str:
    """Return `name` if it is one short line of text, and raise a `ValueError` otherwise."""
    if not name.strip() or any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in name):
        raise ValueError("it should be one line of text, and not blank")
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"it should have at most {_LONGEST_NAME} characters")
    return name


def _without_punctuation(name: str) -> str:
    """Replace white space and punctuation with hyphens, so that a name is safe in a path or a run's signature."""
    return _PUNCTUATION_OR_SPACE.sub("-", name)


_Name = Annotated[str, BeforeValidator(_as_text), AfterValidator(_one_line)]


class Condition(StrictModel, frozen=True):
    """One kind of query in a suite, which is tested with one dataset.

    Attributes:
        name: The name under which the condition is reported.
        chunks: The number of excerpts to choose at random, not counting those for negative queries. It is either one
            number, or a TOML table with a number for each run size.
        hours: The hours of programmes to generate, in place of `chunks`. A programme is a long query that imitates a
            broadcast. Like `chunks`, it is one number or a table.
        profile: A built-in profile's name, the path of a profile file, or an inline profile.
        sweep: A parameter to vary and its values, as in `snr=-5,0,5`.
        negatives: The fraction of the queries that are negative queries.
        hit_rates: Whether to also report the top-1, top-3 and top-10 hit rates.
        level: The scoring level. `seconds` counts seconds of audio, `coverage` counts seconds but ignores the position
            in the reference, `plays` counts whole plays, and `files` counts query-reference pairs. See `scored_at`
            for the default.
        resolution: The seconds to which times are rounded for scoring. By default, the `seconds` level rounds to
            whole seconds, and the other levels do not round.
        chunking: Values that override the same keys in the profile's `[chunks]` table.
        dataset: The folder or zip of an external dataset, which is one that the user supplies. If this is set, nothing
            is generated, and the dataset's queries are matched against its own references.
        tuning: The fraction of an external dataset's audio to set aside for tuning. Its unannotated time is also used
            to count false alarms. The results are measured on the rest of the dataset.
    """

    name: _Name
    chunks: _Chunks | dict[Size, _Chunks] | None = None
    hours: _ProgrammeHours | dict[Size, _ProgrammeHours] | None = None
    profile: str | dict[str, Any] | None = None
    sweep: str | None = None
    negatives: Annotated[float, Field(ge=0, le=0.9)] = 0
    hit_rates: bool = False
    level: Literal["seconds", "coverage", "plays", "files"] | None = None
    resolution: Annotated[float, Field(ge=1e-6, le=3600)] | None = None
    chunking: dict[str, Any] | None = None
    dataset: str | None = None
    tuning: Annotated[float, Field(ge=0, le=0.9)] = 0

    @model_validator(mode="after")
    def _check_generated_or_external(self) -> "Condition":
        """Check that the condition either names an external dataset or describes queries to generate, but not both."""
        generation_keys = [key for key in _GENERATION_KEYS if key in self.model_fields_set]
        if self.dataset is not None and generation_keys:
            raise ValueError(
                f"a condition that names a dataset takes no {' or '.join(generation_keys)}; remove either the "
                "dataset or the keys for generating one"
            )
        if self.tuning and not self.dataset:
            raise ValueError("'tuning' applies only to a dataset, because generated conditions get new tuning queries")
        if self.hours is not None and (keys := [key for key in _CHUNK_KEYS if key in self.model_fields_set]):
            raise ValueError(f"a condition that sets hours generates programmes, which take no {' or '.join(keys)}")
        if not self.dataset and self.chunks is None and self.hours is None:
            raise ValueError("the key 'chunks' is missing; add it, or set 'dataset' to use an existing dataset")
        return self

    @property
    def scored_at(self) -> str:
        """Return the name of the scoring level at which the condition's F1 is computed.

        The default is `seconds`, or `files` if the condition sets `hit_rates`. Hit rates are meant for very short
        clips, where it matters only whether each clip was identified. For programmes, the default is `plays`.
        """
        return self.level or ("plays" if self.is_programme else "files" if self.hit_rates else "seconds")

    @property
    def is_programme(self) -> bool:
        """Return whether the condition's queries are generated programmes."""
        return self.hours is not None

    @property
    def uses_unannotated_time(self) -> bool:
        """Return whether false alarms are counted between the annotations of the condition's tuning queries.

        For any other generated condition, they are counted in separate negative queries.
        """
        return self.is_programme or self.tuning > 0

    def hours_at(self, size: Size) -> float:
        """Return the hours of programmes to test in a run of this size."""
        return _at_size(self.hours, size, "hours")

    @property
    def folder(self) -> str:
        """Return the folder name of the condition's dataset."""
        return _without_punctuation(self.name[:_LONGEST_FOLDER]).lower()

    @property
    def is_in_table(self) -> bool:
        """Return whether this is a main condition, which counts towards the mean F1 and has a leaderboard column.

        A sweep is not a main condition unless it sets `hit_rates`. A single F1 for a sweep would mix easy and
        impossible parameter values, so the sweep is shown as a curve instead.
        """
        return not self.sweep or self.hit_rates

    def tuning_chunks_at(self, size: Size) -> int:
        """Return the number of excerpts in the condition's tuning dataset."""
        return math.ceil(self.chunks_at(size) * TUNING_FRACTION)

    def chunks_at(self, size: Size) -> int:
        """Return the number of excerpts to choose at random in a run of this size."""
        if self.chunks is None or (isinstance(self.chunks, dict) and size not in self.chunks):
            raise AfbenchError(
                f"The suite gives {self.name} no chunks for the size {size}; add a {size} entry to that condition's "
                "chunks table."
            )
        return self.chunks[size] if isinstance(self.chunks, dict) else self.chunks


class Suite(StrictModel, frozen=True):
    """A list of conditions, and the options that apply to all of them.

    Attributes:
        name, version: The name and version that identify the suite in results.
        seed: The seed from which every dataset's seed is derived.
        sample_rate, mono: The audio format of the generated queries.
        conditions: The conditions, in the order in which they are reported.
        false_alarms_per_hour: The false-alarm budget. If this is set, each matcher's threshold is raised until the
            matcher has at most this many false alarms per hour.
        negative_hours: The hours of negative queries on which false alarms are counted.
        catalogue_sizes_from: The smallest run size at which the effect of catalogue size is tested. In that test, the
            condition that sets the key `negatives` is repeated with two smaller catalogues.
    """

    name: _Name
    version: int | str
    seed: int = 1
    sample_rate: int = 44100
    mono: bool = False
    conditions: Annotated[list[Condition], Field(min_length=1, max_length=MAX_CONDITIONS)]
    false_alarms_per_hour: _Rate | dict[Size, _Rate] | None = None
    negative_hours: _Hours | dict[Size, _Hours] | None = None
    catalogue_sizes_from: Size | None = None

    @field_validator("version", mode="before")
    @classmethod
    def _as_number_or_text(cls, version: object) -> object:
        """Accept a version that is a whole number or one line of text. Other numbers and dates become text."""
        if isinstance(version, int) or (isinstance(version, float) and version.is_integer()):
            return version
        text = _as_text(version)
        if not isinstance(text, str):
            raise ValueError("it should be a number or text")
        return _one_line(text)

    @model_validator(mode="after")
    def _check_consistency(self) -> "Suite":
        """Check that the conditions and the budget's options do not conflict with each other."""
        folders = [condition.folder for condition in self.conditions]
        if duplicates := [repr(condition.name) for condition in self.conditions if folders.count(condition.folder) > 1]:
            raise ValueError(f"two conditions have the same name or folder name ({first_few(duplicates)}); rename one")
        if sum(bool(condition.negatives) for condition in self.conditions) > 1:
            raise ValueError(
                "only one condition can have the key 'negatives', because that key can decide which tracks are left "
                "out of the catalogue that the conditions share; remove the key from the others"
            )
        if not self.has_budget and (self.negative_hours is not None or self.catalogue_sizes_from):
            raise ValueError("negative_hours and catalogue_sizes_from need a budget; add false_alarms_per_hour")
        if not self.has_budget and any(condition.is_programme for condition in self.conditions):
            raise ValueError("a condition that sets hours needs a false-alarm budget; add false_alarms_per_hour")
        if self.has_budget and not tunable(self.conditions):
            raise ValueError(
                "a false-alarm budget needs negative queries, which are generated from the profiles of the main "
                "conditions; add a condition that has a profile and no sweep, or set tuning for a dataset"
            )
        return self

    @property
    def has_budget(self) -> bool:
        """Return whether the suite sets a false-alarm budget."""
        return self.false_alarms_per_hour is not None

    @property
    def has_mash_ups(self) -> bool:
        """Return whether any generated condition plays several tracks at once."""
        profiles = (self.chosen_profile(condition).profile for condition in generated(self.conditions))
        return any("mix" in profile.joins.types for profile in profiles)

    def seed_for(self, *names: str) -> int:
        """Derive a dataset's seed from the suite's seed and the `names` that identify the dataset."""
        return int(key_of(self.seed, *names)[:7], 16)

    def budget_at(self, size: Size) -> float:
        """Return the number of false alarms per hour that a matcher is allowed in a run of this size."""
        return _at_size(self.false_alarms_per_hour, size, "false_alarms_per_hour")

    def negative_hours_at(self, size: Size) -> float:
        """Return the hours of negative queries on which false alarms are counted in a run of this size."""
        return _at_size(_NEGATIVE_HOURS if self.negative_hours is None else self.negative_hours, size, "negative_hours")

    def tries_smaller_catalogues(self, size: Size) -> bool:
        """Return whether the condition that sets `negatives` is also tested with smaller catalogues at this size."""
        return get_args(Size).index(size) >= get_args(Size).index(self.catalogue_sizes_from or "small")

    def mean_seconds(self, condition: Condition) -> float:
        """Return the expected seconds of query audio that a condition makes from one excerpt.

        Normally this is the mean length of a chunk. A sweep makes one chunk from the excerpt for each swept value, so
        the lengths of those chunks are added up.
        """
        chosen = self.chosen_profile(condition)
        rule = chosen.typical.chunks
        values = chosen.sweep.values if chosen.sweep else [0]
        if chosen.sweep and chosen.sweep.name == "length":
            return sum(values)
        seconds = (rule.shortest + 2 * rule.longest) / 3 if rule.favour_long else (rule.shortest + rule.longest) / 2
        return seconds * len(values)

    def negative_chunks(self, size: Size) -> list[tuple[Condition, int]]:
        """Return how many chunks of negative queries to generate for each condition, as (condition, count) pairs.

        False alarms are counted on separate datasets of negative queries. There is one for each main condition that is
        neither an external dataset nor made of programmes, whether or not it sets `negatives`. Each has the condition's
        distortions, and a number of chunks in proportion to the condition's `chunks`. Together, the chunks last about
        `negative_hours`. The list is empty if the suite has no false-alarm budget.
        """
        if not self.has_budget:
            return []
        scored = [condition for condition in tunable(self.conditions) if not condition.uses_unannotated_time]
        if not scored:
            return []
        test_seconds = sum(condition.chunks_at(size) * self.mean_seconds(condition) for condition in scored)
        scale = 3600 * self.negative_hours_at(size) / test_seconds
        return [(condition, math.ceil(scale * condition.chunks_at(size))) for condition in scored]

    def tuning_hours(self, condition: Condition, size: Size) -> float:
        """Return the hours of tuning programmes whose talk and unknown music last about `negative_hours`."""
        mix = self.chosen_profile(condition).profile.programme
        assert mix
        unannotated = mix.talk + mix.unknown_music
        fraction = unannotated / (unannotated + mix.songs + mix.beds + mix.jingles)
        return max(round(self.negative_hours_at(size) / max(fraction, 1 / _MOST_HOURS_PER_NEGATIVE_HOUR), 2), 0.01)

    def chosen(self, only: str | Sequence[str] | None) -> list[Condition]:
        """Return the conditions that `only` names, in the suite's order, or all conditions if `only` is None.

        Each string may hold several names separated by commas. A condition's folder name is accepted too.
        """
        if only is None:
            return self.conditions
        by_name = {condition.folder: condition for condition in self.conditions}
        by_name |= {condition.name: condition for condition in self.conditions}
        requested: list[str] = []
        for text in [only] if isinstance(only, str) else only:
            # A condition's name may itself contain a comma, so a known name is not split.
            requested += [text] if text in by_name else [part.strip() for part in text.split(",")]
        names = [condition.name for condition in self.conditions]
        selected = []
        for name in filter(None, requested):
            if name not in by_name:
                require_choice(name, names, "condition")  # This raises an error that suggests the nearest name.
            selected.append(by_name[name])
        if not selected:
            raise UsageError(f"--only names no condition; use some of {', '.join(names)}.")
        return [condition for condition in self.conditions if condition in selected]

    def chosen_profile(self, condition: Condition) -> ChosenProfile:
        """Load a condition's profile and sweep, and apply the condition's `chunking` overrides."""
        with capture_notes():  # Generating the dataset repeats these warnings, so they are dropped here.
            profile = condition.profile or ("programme" if condition.is_programme else condition.profile)
            chosen = choose_profile(None, profile, condition.sweep, self.sample_rate)
        if condition.is_programme != bool(chosen.profile.programme):
            raise AfbenchError("a profile of programmes needs the key 'hours', and any other profile needs 'chunks'.")
        if not condition.chunking:
            return chosen
        try:
            chunks = Chunks.model_validate(chosen.profile.chunks.model_dump() | condition.chunking)
        except ValidationError as error:
            raise AfbenchError(f"in chunking, {describe_validation_error(error, list(Chunks.model_fields))}") from error
        return replace(chosen, profile=chosen.profile.model_copy(update={"chunks": chunks}))

    @property
    def label(self) -> str:
        """Return a label made of the suite's name, its version, and a hash of its contents and its profiles."""
        # Paths are left out of the hash, so that moving a file does not change the label. The contents of the profiles
        # are added below, and external datasets are hashed elsewhere. Some optional keys are also left out if they are
        # not set. Those keys were added in later releases, and including them would change the labels of older suites.
        excluded_by_condition = {}
        for position, condition in enumerate(self.conditions):
            excluded_by_condition[position] = {"profile", "chunking", "dataset"}
            excluded_by_condition[position] |= {
                key for key in ("level", "hours", "tuning", "resolution") if not getattr(condition, key)
            }
        excluded: dict[str, Any] = {"conditions": excluded_by_condition}
        if not self.mono:
            excluded["mono"] = True
        if not self.has_budget:
            excluded |= dict.fromkeys(("false_alarms_per_hour", "negative_hours", "catalogue_sizes_from"), True)
        parts = [self.model_dump_json(exclude=excluded)]
        parts += [self.chosen_profile(condition).profile.model_dump_json() for condition in generated(self.conditions)]
        title = ".".join(map(_without_punctuation, f"{self.name}-{self.version}".split(".")))
        return f"{title}-{hashlib.sha256(''.join(parts).encode()).hexdigest()[:8]}"


def _at_size(value: float | dict[Size, float] | None, size: Size, key: str) -> float:
    """Return the value of the suite's option `key` for a run size. The option is one number, or one per size."""
    number = value.get(size) if isinstance(value, dict) else value
    if number is None:
        raise AfbenchError(f"The suite gives no {key} for the size {size}; add a {size} entry to {key} in the suite.")
    return number


def generated(conditions: Sequence[Condition]) -> list[Condition]:
    """Return the conditions whose queries are generated, leaving out external datasets."""
    return [condition for condition in conditions if not condition.dataset]


def tunable(conditions: Sequence[Condition]) -> list[Condition]:
    """Return the main conditions that can supply tuning queries: the generated ones, and datasets that set `tuning`."""
    return [condition for condition in in_table(conditions) if not condition.dataset or condition.tuning]


def in_table(conditions: Sequence[Condition]) -> list[Condition]:
    """Return the conditions that count towards the mean F1. If every condition is a sweep, all of them count."""
    return [condition for condition in conditions if condition.is_in_table] or list(conditions)


def load_suite(path: PathLike | None) -> Suite:
    """Load a suite from a file, or a built-in suite by name. None selects the default suite.

    Relative paths of profiles and external datasets are resolved from the folder that contains the suite's file.
    """
    if path and Path(path).is_file():
        path = Path(path)
    else:
        path = BUILT_IN_SUITES.get(str(path or "default"), Path(path or ""))
    try:
        suite = Suite.model_validate(read_toml(path))
    except ValidationError as error:
        known_keys = [*Suite.model_fields, *Condition.model_fields, *get_args(Size)]
        raise AfbenchError(f"{path}: {describe_validation_error(error, known_keys)}") from error

    def with_resolved_paths(condition: Condition) -> Condition:
        if condition.dataset:
            return condition.model_copy(update={"dataset": str(path.parent / Path(condition.dataset).expanduser())})
        profile = condition.profile
        if isinstance(profile, dict):
            name = f"{path}, condition {condition.name}"
            return condition.model_copy(update={"profile": with_sources(profile, path.parent, name)})
        if isinstance(profile, str) and profile not in BUILT_IN and profile.lower().endswith(".toml"):
            return condition.model_copy(update={"profile": str(path.parent / profile)})
        return condition

    suite = suite.model_copy(update={"conditions": list(map(with_resolved_paths, suite.conditions))})
    for condition in suite.conditions:
        try:
            if not condition.dataset:
                sweep = suite.chosen_profile(condition).sweep
                chunks = condition.chunks or 0
                most_chunks = max(chunks.values(), default=0) if isinstance(chunks, dict) else chunks
                check_chunks(most_chunks, len(sweep.values) if sweep else 1, condition.negatives)
            elif not Path(condition.dataset).exists():
                raise AfbenchError(
                    f"{condition.dataset}: no such folder or zip; a relative path starts from the suite's folder."
                )
        except AfbenchError as error:
            raise AfbenchError(f"{path}, condition {condition.name}: {error}") from error
    return suite
