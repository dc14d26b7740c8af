"""Define profiles, and load them from TOML files.

A profile holds the rules for making random queries. A query consists of chunks, which are distorted excerpts of tracks.
The profile sets the number and length of the chunks, the transitions between them, and a list of *effect stages*. An
effect stage is a list of alternative distortions, called *options*. A chunk passes through the effect stages in order,
and each effect stage applies one option at random.

A profile with a `[programme]` table describes long recordings instead. Its effect stages are the *broadcast chain*,
through which the whole recording passes.
"""

import importlib.util
import itertools
import os
import random
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from afbench.common.errors import AfbenchError, note, require_choice, suggestion
from afbench.common.files import PathLike
from afbench.common.limits import LARGEST_TOML, MAX_OPTIONS_PER_EFFECT_STAGE, read_limited
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.distortions import EFFECTS
from afbench.distortions.effect import Effect, Recordings
from afbench.distortions.user_function import source_hash
from afbench.generation.profiles import distributions
from afbench.tables.text import read_toml

_FOLDER = Path(__file__).parent
BUILT_IN = sorted(path.stem for path in _FOLDER.glob("*.toml"))
JoinType = Literal["concat", "fade", "overlap", "gap", "dj", "mix"]
_Seconds = Annotated[float, Field(ge=0.5, le=300)]
_Weight = Annotated[float, Field(ge=0, le=1e9)]
_Probability = Annotated[float, Field(ge=0, le=1)]


class Chunks(StrictModel, frozen=True):
    """The rules for choosing at random the length of each chunk, in seconds, and the number of chunks per query."""

    shortest: _Seconds = 4.5
    longest: _Seconds = 30
    # If true, the probability of a length is proportional to that length. If false, all lengths are equally likely.
    favour_long: bool = True
    per_query: Annotated[int, Field(ge=1, le=100)] = 3
    # A query has `per_query` chunks, plus a random number of extra chunks. That number is drawn from an exponential
    # distribution with this mean, and rounded down.
    extra_per_query: Annotated[float, Field(ge=0, le=20)] = 2

    @model_validator(mode="after")
    def _check_order(self) -> "Chunks":
        if self.longest < self.shortest:
            raise ValueError("longest must not be below shortest")
        return self


class Joins(StrictModel, frozen=True):
    """The rules for choosing at random the type and duration of each transition between consecutive chunks."""

    types: Annotated[list[JoinType], Field(min_length=1)] = ["concat"]
    seconds: distributions.Numbers = distributions.Steps.model_validate({"from": 2, "to": 5, "step": 0.1})
    # In a mash-up, which the type `mix` makes, this is the level in dB of each later chunk relative to the first.
    mix_level: distributions.Numbers = [0]

    @model_serializer(mode="wrap")
    def _without_unused_level(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out an unused `mix_level`, so that the rules equal their copy in the manifests of earlier versions."""
        return {key: value for key, value in serialise(self).items() if key != "mix_level" or "mix" in self.types}

    @model_validator(mode="after")
    def _check_range(self) -> "Joins":
        distributions.check_range(self.mix_level, "mix_level", -40, 40)
        distributions.check_range(self.seconds, "seconds", 0.1, 60)
        return self

    @field_validator("seconds", "mix_level", mode="before")
    @classmethod
    def _parse_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        return distributions.parse_numbers(value, str(info.field_name))


class ProgrammeMix(StrictModel, frozen=True):
    """The rules for filling a programme, which is a long query that imitates a radio broadcast.

    Attributes:
        minutes: The greatest length of one programme.
        talk: The weight of talk without music. This weight and the next four divide the time between them.
        unknown_music: The weight of whole songs that are not in the catalogue.
        songs: The weight of whole songs from the catalogue.
        beds: The weight of beds. A bed is an excerpt from the catalogue that plays quietly under talk.
        jingles: The weight of jingles and advertisements, which are the catalogue's tracks of 2 to 30 seconds.
        repeats: The probability that a play repeats a reference that the programme has already played.
        song_speed: The playback speed of a song, in per cent.
        longest_song: The number of seconds after which a song is faded out.
        crossfade_seconds: The duration of the crossfade between two songs.
        talk_over_intro: The probability that someone talks over the start of a song.
        bed_seconds: The duration of a bed.
        bed_level: The loudness of a bed relative to the speech over it, in dB.
        bed_rise: The number of dB by which a bed rises during the pauses in the speech.
    """

    minutes: Annotated[float, Field(ge=1, le=60)] = 60
    talk: _Weight = 0
    unknown_music: _Weight = 0
    songs: _Weight = 0
    beds: _Weight = 0
    jingles: _Weight = 0
    repeats: _Probability = 0.25
    song_speed: distributions.Numbers = [100, 100, 100, 100, 100, 100, 102, 103, 104]
    longest_song: Annotated[float, Field(ge=30, le=3600)] = 600
    crossfade_seconds: distributions.Numbers = [1, 2, 3, 4, 5]
    talk_over_intro: _Probability = 0.5
    bed_seconds: distributions.Numbers = distributions.Steps.model_validate({"from": 15, "to": 75})
    bed_level: distributions.Numbers = [-10, -15, -20, -25]
    bed_rise: Annotated[float, Field(ge=0, le=30)] = 6

    @field_validator("song_speed", "crossfade_seconds", "bed_seconds", "bed_level", mode="before")
    @classmethod
    def _parse_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        return distributions.parse_numbers(value, str(info.field_name))

    @model_validator(mode="after")
    def _check_values(self) -> "ProgrammeMix":
        if not self.songs + self.beds + self.jingles:
            raise ValueError("the programme would play nothing from the catalogue; set songs, beds or jingles above 0")
        distributions.check_range(self.song_speed, "song_speed", 50, 200)
        distributions.check_range(self.crossfade_seconds, "crossfade_seconds", 0, 10)
        distributions.check_range(self.bed_seconds, "bed_seconds", 5, 600)
        distributions.check_range(self.bed_level, "bed_level", -60, 0)
        return self


class Option(BaseModel, frozen=True, extra="allow"):
    """One option of an effect stage: an effect, its parameters and its `weight` (relative probability).

    Every key other than `effect` and `weight` is a parameter of the effect, and holds a fixed value or a distribution.
    """

    effect: str
    weight: Annotated[float, Field(gt=0, le=1e9)] = 1

    @property
    def kind(self) -> type[Effect] | None:
        """Return the effect's class, or None for the option `none`, which applies no distortion."""
        return EFFECTS.get(self.effect)

    @cached_property
    def values(self) -> dict[str, Any]:
        """Return the effect's parameters by name, each parsed into a fixed value or a distribution."""
        return {key: distributions.parse_value(value, key) for key, value in (self.model_extra or {}).items()}

    @property
    def parameters(self) -> list[str]:
        """Return the keys that the user has defined for an FFmpeg filter or a Python function."""
        if not (self.kind and self.kind.takes_parameters):
            return []
        # A parameter may share its name with a field that afbench fills in, such as `delay`. Only `seed` is passed on.
        reserved = self.kind.model_fields.keys() - (set(self.kind.planned) - {"seed"})
        return [key for key in self.model_extra or {} if key not in reserved]

    def extremes(self, key: str) -> list[Any]:
        """Return representative values of the parameter `key`, or an empty list if the option does not set it."""
        return distributions.extremes(self.values[key], key) if key in self.values else []

    def sample(self, rng: random.Random) -> dict[str, Any]:
        """Choose a random value for each parameter, in alphabetical order so that the file's order does not matter."""
        return {key: distributions.sample_value(self.values[key], key, rng) for key in sorted(self.values)}

    def build(self, values: dict[str, Any], rng: random.Random, recordings: Recordings) -> Effect:
        """Create the effect from the chosen parameter `values`, using `rng` to choose any noise seed or recording."""
        effect_class = EFFECTS[self.effect]
        planned_values = effect_class.plan(values, rng, recordings)
        if effect_class.takes_parameters:
            # A range gives floats, but a function may need a whole number to be an `int`.
            planned_values["parameters"] = {
                key: int(values[key]) if isinstance(values[key], float) and values[key].is_integer() else values[key]
                for key in sorted(self.parameters)
            }
            planned_values["tagged"] = [key for key in self.parameters if distributions.is_few(self.values[key])]
            values = {key: value for key, value in values.items() if key not in self.parameters}
        return effect_class.model_validate({"effect": self.effect, **values, **planned_values})

    @model_validator(mode="after")
    def _check_effect(self) -> "Option":
        """Check the effect's name, the names of its parameters, and their values.

        To check the values, the effect is built from up to 5,000 combinations of the values that `extremes` returns.
        """
        names = ["none", *EFFECTS]
        if self.effect not in names:
            raise ValueError(f"unknown effect '{self.effect}'; {suggestion(self.effect, names)}")
        allowed_keys = []
        if self.kind:
            allowed_keys = [key for key in self.kind.model_fields if key not in ("effect", *self.kind.planned)]
        for key in self.model_extra or {}:
            if key not in allowed_keys and key not in self.parameters:
                raise ValueError(f"{self.effect} has no key '{key}'; {suggestion(key, [*allowed_keys, 'weight'])}")
        try:
            combinations = itertools.product(*map(self.extremes, self.values)) if self.kind else ()
            for values in itertools.islice(combinations, 5000):
                self.build(dict(zip(self.values, values, strict=True)), random.Random(0), {})
        except ValidationError as error:
            raise ValueError(
                f"in {self.effect}, {describe_validation_error(error, ['from', 'to', 'step', 'sigma'])}"
            ) from None
        return self


class EffectStage(StrictModel, frozen=True):
    """A weighted list of options, of which each chunk gets exactly one. Effect stages are applied in order."""

    one_of: Annotated[list[Option], Field(min_length=1, max_length=MAX_OPTIONS_PER_EFFECT_STAGE)]


class Profile(StrictModel, frozen=True):
    """The rules for choosing at random a query's chunks, the transitions between them and their distortions."""

    description: str = ""
    chunks: Chunks = Chunks()
    joins: Joins = Joins()
    stages: Annotated[list[EffectStage], Field(max_length=20)] = []
    programme: ProgrammeMix | None = None

    @model_serializer(mode="wrap")
    def _without_unset_programme(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out an unset `programme`, so that the profile equals its copy in the manifests of earlier versions."""
        return {key: value for key, value in serialise(self).items() if key != "programme" or value}

    @property
    def effects(self) -> list[type[Effect]]:
        """Return the class of every effect that the profile can apply."""
        return [option.kind for option in self.options if option.kind]

    @property
    def options(self) -> list[Option]:
        """Return the options of all the effect stages."""
        return [option for stage in self.stages for option in stage.one_of]

    @property
    def functions(self) -> dict[str, str]:
        """Return the hash of the source of each Python function that the profile can apply, by the function's name."""
        python_options = (option.values for option in self.options if option.effect == "python")
        return {values["function"]: source_hash(values["source"]) for values in python_options}

    @property
    def jobs(self) -> set[str]:
        """Return the tasks, such as `stretch`, for which the profile's effects need an external audio tool."""
        return {effect.job for effect in self.effects if effect.job}

    @property
    def plugins(self) -> set[tuple[str, str]]:
        """Return every LADSPA plugin that the profile can apply, as a (library, plugin) tuple."""
        pairs: set[tuple[str, str]] = set()
        for option in (option for option in self.options if option.effect == "ladspa"):
            pairs.update(itertools.product(option.extremes("library"), option.extremes("plugin")))
        return pairs

    @model_validator(mode="after")
    def _check_function_files(self) -> "Profile":
        """Check that each file name has one source, because the manifest and `--allow-plugin` identify it by name."""
        sources: dict[str, str] = {}
        for option in (option for option in self.options if option.effect == "python"):
            function, source = option.values["function"], option.values["source"]
            if not (isinstance(function, str) and isinstance(source, str)):
                raise ValueError('the effect python needs one function, written as function = "mine.py:name"')
            if sources.setdefault(file := function.rpartition(":")[0], source) != source:
                raise ValueError(f"two different files are called {file}; rename one of them")
        return self

    @model_validator(mode="after")
    def _check_programme(self) -> "Profile":
        """Check that a profile of programmes has no rules for chunks, and only effects that suit a broadcast chain."""
        if not self.programme:
            return self
        if self.chunks != Chunks() or self.joins != Joins():
            raise ValueError("[chunks] and [joins] do not apply to a programme; remove them, or remove [programme]")
        allowed = [name for name, effect in EFFECTS.items() if effect.fits_broadcast_chain]
        for option in self.options:
            if option.kind and option.effect not in allowed:
                raise ValueError(f"{option.effect} cannot be applied to a whole programme; use {', '.join(allowed)}")
        return self


# Error messages use these keys to suggest a correction for a misspelt one.
_KEYS = [
    field.alias or key
    for model in (Profile, Chunks, Joins, ProgrammeMix, EffectStage, distributions.Steps)
    for key, field in model.model_fields.items()
]


def load_profile(name: PathLike) -> Profile:
    """Load a profile, where `name` is either the name of a built-in profile or the path of a TOML file."""
    name = os.fspath(name)
    is_file = name not in BUILT_IN and (name.lower().endswith(".toml") or os.path.isfile(name))
    path = name if is_file else _FOLDER / f"{require_choice(name, BUILT_IN, 'profile')}.toml"
    return parse_profile(with_sources(read_toml(path), Path(path).parent, str(path)), str(path))


def with_sources(fields: Any, folder: Path, source_name: str) -> Any:
    """Return a copy of a profile's `fields` in which each Python effect holds the text of its file.

    The files' paths are relative to `folder`. Afterwards, each `function` names only its file, without a folder, so the
    profile does not depend on where it is stored. `source_name` is the profile's name in messages.
    """
    if isinstance(fields, list):
        return [with_sources(item, folder, source_name) for item in fields]
    if not isinstance(fields, Mapping):
        return fields
    if fields.get("effect") != "python" or "source" in fields:
        return {key: with_sources(value, folder, source_name) for key, value in fields.items()}
    function = fields.get("function")
    file, _, name = function.rpartition(":") if isinstance(function, str) else ("", "", "")
    if not file.endswith(".py") or not name.isidentifier():
        raise AfbenchError(
            f'{source_name}: the effect python needs one function, written as function = "mine.py:name".'
        )
    path = folder / Path(file).expanduser()
    try:
        source = importlib.util.decode_source(read_limited(path, LARGEST_TOML))
    except (OSError, SyntaxError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not text"
        raise AfbenchError(
            f"{source_name}: cannot read {path} ({cause}). A relative path starts from the folder of the file that "
            "holds the profile."
        ) from error
    return {**fields, "function": f"{path.name}:{name}", "source": source}


def parse_profile(fields: Mapping[str, Any], source_name: str) -> Profile:
    """Validate `fields` as a profile, and warn if it is empty. `source_name` is the profile's name in messages."""
    try:
        profile = Profile.model_validate(dict(fields))
    except ValidationError as error:
        raise AfbenchError(f"{source_name}: {describe_validation_error(error, _KEYS)}") from error
    if not fields.keys() & {"stages", "programme"} and not (
        profile.chunks.model_fields_set or profile.joins.model_fields_set
    ):
        note(
            f"{source_name} has no settings, so it adds no distortion to the queries. "
            "Add [[stages]], or write stages = [] if you want undistorted queries."
        )
    return profile
