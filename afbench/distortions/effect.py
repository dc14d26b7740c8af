"""Define `Effect`, the base class of all distortions, and the types that its methods use.

An effect is applied to a *chunk*, which is one excerpt of a track within a query. A *profile* holds the rules for
choosing an effect's parameters at random. The chosen values are stored in the query's *recipe*, from which the audio is
rendered.
"""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, Field

from afbench.common.samples import Audio
from afbench.common.validation import StrictModel
from afbench.dataset.layout import REFERENCES, SOURCES, is_inside_dataset
from afbench.tables.columns import Column

LONGEST_RESPONSE = 10  # At most this many seconds of an impulse response are used.


def inside_dataset(name: str) -> str:
    """Return `name` if it is a path inside the dataset's audio folders, and otherwise raise a `ValueError`."""
    if not is_inside_dataset(name):
        raise ValueError(f"must be a file under the dataset's {REFERENCES}/ or {SOURCES}/")
    return name


DatasetFile = Annotated[str, AfterValidator(inside_dataset)]


@dataclass(frozen=True)
class Recording:
    """A recording of noise, speech or an impulse response, and the part of it to use.

    Attributes:
        file: The path of the recording inside the dataset.
        seconds: The duration of the part to use.
        begin: The time at which that part begins, in seconds.
        acoustics: For a room impulse response, the decay time in seconds and the direct-to-reverberant ratio in dB.
    """

    file: str
    seconds: float
    begin: float = 0
    acoustics: tuple[float, float] | None = None


Recordings = Mapping[str, Sequence[Recording]]  # The keys are kinds of recording, such as "noise".


@dataclass(frozen=True)
class RenderContext:
    """The information, other than its own parameters, that an effect needs in order to process audio."""

    rate: int  # This is the sample rate, in Hz.
    paths: Mapping[str, str]  # This maps each file name in the recipe to its path on this machine.
    # Normally, audio with a spike (a few samples that are far louder than the rest) is rejected, and another excerpt is
    # chosen. A stored recipe must be rendered as it is, so this flag turns that check off.
    allow_spikes: bool = False


@dataclass(frozen=True)
class SweepAxis:
    """A parameter of an effect that `--sweep` can vary.

    Attributes:
        name: The name that the user writes in `--sweep name=...`.
        key: The field of the effect that receives each swept value.
        unit: The unit of the values, for display.
        fixed: Constant values for the effect's other fields.
        comes_last: Whether the swept effect is applied after the profile's other distortions, as noise and codecs are.
            By default, the swept effect is applied first.
        is_synthetic: Whether the sweep must use synthetic audio even if the user has supplied recordings for the
            effect. For example, a recorded room has a fixed decay time, so only a synthetic room can be used to sweep
            that parameter.
    """

    name: str
    key: str
    unit: str
    fixed: Mapping[str, Any] = field(default_factory=dict)
    comes_last: bool = False
    is_synthetic: bool = False


_Position = Annotated[int, Field(ge=0, le=2**28)]


class Piece(NamedTuple):
    """A part of an effect's output that plays one part of the input at a constant speed.

    The input from `source_begin` to `source_end` is heard from `begin` to `end` of the output. Positions are in
    samples. `cents` is the pitch shift.
    """

    source_begin: _Position
    source_end: _Position
    begin: _Position
    end: _Position
    cents: float = 0

    @property
    def speed(self) -> float:
        return (self.source_end - self.source_begin) / (self.end - self.begin)


class Effect(StrictModel, frozen=True, defer_build=True):
    """A distortion with concrete parameter values, as stored in a recipe.

    A subclass declares its name as the type of the field `effect`, as in `effect: Literal["echo"]`. It also implements
    `annotation` and `apply`.
    """

    effect: str
    columns: ClassVar[tuple[Column, ...]] = ()  # These are the annotation columns whose values `annotation` returns.
    sweep_axes: ClassVar[tuple[SweepAxis, ...]] = ()
    planned: ClassVar[tuple[str, ...]] = ()  # These fields are filled in by `plan`, so a profile cannot set them.
    # If the effect needs an external tool, this names the kind of work, such as "stretch". `audio.tools` chooses an
    # installed tool for that work.
    job: ClassVar[str | None] = None
    recordings: ClassVar[str] = ""  # This is the kind of user-supplied recording that the effect can use, if any.
    # If true, `apply` returns only the added sound, which the caller mixes in without changing the music's loudness.
    adds_sound: ClassVar[bool] = False
    # If true, the effect can be applied to a long recording one block at a time, because it keeps the timing, forgets
    # its input within a second, and does not adapt to the block as a whole.
    fits_broadcast_chain: ClassVar[bool] = False
    needs_stereo: ClassVar[bool] = False
    # If true, a profile can give the effect keys of its own choice, which are collected in the field `parameters`.
    takes_parameters: ClassVar[bool] = False

    @classmethod
    def column_names(cls) -> list[str]:
        return [column.name for column in cls.columns]

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        """Choose at random the fields that a profile cannot set, such as a noise seed. `planned` lists those fields.

        `values` holds the parameters that have already been chosen according to the profile.
        """
        return {}

    @property
    def speed(self) -> float:
        """Return the effect's speed factor. The output of `apply` has `round(len(input) / speed)` samples."""
        return 1

    def fitted(self, length: int, rate: int, channels: int) -> Self:
        """Return the effect as it is stored for an input of `length` samples. Most effects do not depend on that."""
        return self

    def fits_length(self, length: int, rate: int) -> bool:
        """Return whether an input of `length` samples is long enough for the effect to change it.

        If not, the effect is neither applied to the chunk nor listed in the chunk's annotation.
        """
        return True

    def time_map(self, length: int) -> Sequence[Piece]:
        """Return where in the output of `apply` each part of an input of `length` samples is heard."""
        return [Piece(0, length, 0, round(length / self.speed))]

    @property
    def files(self) -> tuple[str, ...]:
        """Return the paths, inside the dataset, of the recordings that the effect reads."""
        return ()

    def makeup_db(self, lufs: float) -> float:
        """Return the fixed gain that a broadcast chain applies after the effect, if its input's loudness is `lufs`."""
        return 0

    def fits(self, rate: int) -> bool:
        """Return whether the effect can be applied at a sample rate of `rate` Hz.

        If not, the effect is neither applied to the chunk nor listed in the chunk's annotation.
        """
        return True

    def annotation(self) -> tuple[object, ...]:
        """Return the values that describe this effect in the annotations, one for each of `columns`."""
        raise NotImplementedError

    def cells(self) -> dict[str, Any]:
        """Return the cells that describe this effect in the annotations, by the name of their column."""
        return dict(zip(self.column_names(), self.annotation(), strict=True))

    def extra_tags(self) -> list[str]:
        """Return any tags that are not derived from `columns`."""
        return []

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        """Return the distorted `audio` or, if `adds_sound` is true, only the sound to add to it."""
        raise NotImplementedError


class SeededEffect(Effect, frozen=True):
    """An effect that needs random numbers. Its seed is stored in the recipe, so that rendering is reproducible."""

    seed: Annotated[int, Field(ge=0, lt=2**32)]
    planned: ClassVar[tuple[str, ...]] = ("seed",)

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        return {"seed": rng.getrandbits(32)}


class MappedEffect(Effect, frozen=True):
    """An effect whose timing is not a constant speed that is known in advance.

    `fitted` works out its time map, and stores it in the recipe as `pieces`. Each piece becomes one annotation.
    """

    pieces: Annotated[list[Piece], Field(min_length=1, max_length=10_000)] | None = None

    def time_map(self, length: int) -> Sequence[Piece]:
        for piece in self.pieces or ():
            if not (piece.source_begin < piece.source_end <= length and piece.begin < piece.end):
                raise ValueError(f"a piece of the effect {self.effect} is empty or lies outside its input")
        return self.pieces or super().time_map(length)
