"""What every distortion is."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from afbench.audio.graphs import Audio
from afbench.generation.strict import Strict

LONGEST_RESPONSE = 10  # seconds that are used of an impulse response


@dataclass(frozen=True)
class Sound:
    """A recording that effects can use: its name in the dataset, and the `seconds` to use of it, from `begin`."""

    file: str
    seconds: float
    begin: float = 0


Sounds = Mapping[str, Sequence[Sound]]  # by kind, such as "noise"


@dataclass(frozen=True)
class Studio:
    """What rendering needs besides the recipe."""

    rate: int
    paths: Mapping[str, str]  # where each file that the recipe names is on this machine
    allow_spikes: bool = False  # a stored recipe is rendered as it is


class Effect(Strict, frozen=True):
    """One distortion with its values, as a recipe holds it. Subclasses name themselves in `effect`."""

    effect: str
    columns: ClassVar[tuple[str, ...]] = ()  # of the annotations, which `annotation` fills
    planned: ClassVar[tuple[str, ...]] = ()  # fields that `plan` fills, and a profile therefore cannot
    job: ClassVar[str | None] = None  # the tool that it needs, as `audio.tools` calls it
    recordings: ClassVar[str] = ""  # the kind of the user's recordings that it can use
    adds_sound: ClassVar[bool] = False  # if so, `apply` returns only what is added, and the chunk keeps its level

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, sounds: Sounds) -> dict[str, Any]:
        """The `planned` fields, given the profile's `values`."""
        return {}

    @property
    def speed(self) -> float:
        """The output has `round(len(input) / speed)` samples."""
        return 1

    @property
    def files(self) -> tuple[str, ...]:
        return ()

    def fits(self, rate: int) -> bool:
        """Whether it means anything at this sample rate. If not, the chunk goes without, and is annotated so."""
        return True

    def annotation(self) -> tuple[object, ...]:
        raise NotImplementedError

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        raise NotImplementedError


class Seeded(Effect, frozen=True):
    """An effect that makes random numbers of its own, from a seed that the recipe holds."""

    seed: Annotated[int, Field(ge=0, lt=2**32)]
    planned: ClassVar[tuple[str, ...]] = ("seed",)

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, sounds: Sounds) -> dict[str, Any]:
        return {"seed": rng.getrandbits(32)}
