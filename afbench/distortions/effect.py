"""What every distortion has in common."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field

from afbench.common.samples import Audio
from afbench.common.validation import StrictModel
from afbench.dataset.layout import REFERENCES, SOURCES, is_inside_dataset
from afbench.tables.columns import Column

LONGEST_RESPONSE = 10  # seconds that are used of an impulse response


def inside_dataset(name: str) -> str:
    if not is_inside_dataset(name):
        raise ValueError(f"must be a file under the dataset's {REFERENCES}/ or {SOURCES}/")
    return name


DatasetFile = Annotated[str, AfterValidator(inside_dataset)]


@dataclass(frozen=True)
class Recording:
    """Noise, speech or an impulse response: its name in the dataset, and the `seconds` to use of it, from `begin`.

    A room's has its `acoustics`: the decay time in seconds, and the direct-to-reverberant ratio in dB.
    """

    file: str
    seconds: float
    begin: float = 0
    acoustics: tuple[float, float] | None = None


Recordings = Mapping[str, Sequence[Recording]]  # by kind, such as "noise"


@dataclass(frozen=True)
class RenderContext:
    """What rendering needs besides the recipe."""

    rate: int
    paths: Mapping[str, str]  # where each file that the recipe names is on this machine
    allow_spikes: bool = False  # a stored recipe is rendered as it is


@dataclass(frozen=True)
class SweepAxis:
    """`--sweep name=...` gives each value to the effect's field `key`, and keeps its other fields at `fixed`."""

    name: str
    key: str
    unit: str
    fixed: Mapping[str, Any] = field(default_factory=dict)
    comes_last: bool = False  # after the profile's own stages, as noise and codecs do; otherwise before them
    is_synthetic: bool = False  # a recording has its own value, so none can be used


class Effect(StrictModel, frozen=True, defer_build=True):
    """One distortion with its values, as a recipe holds it. A subclass names itself as a `Literal` in `effect`."""

    effect: str
    columns: ClassVar[tuple[Column, ...]] = ()  # of the annotations, which `annotation` fills
    sweep_axes: ClassVar[tuple[SweepAxis, ...]] = ()
    planned: ClassVar[tuple[str, ...]] = ()  # fields that `plan` fills, and a profile therefore cannot
    job: ClassVar[str | None] = None  # the tool that it needs, as `audio.tools` calls it
    recordings: ClassVar[str] = ""  # the kind of the user's recordings that it can use
    adds_sound: ClassVar[bool] = False  # if so, `apply` returns only what is added, and the music keeps its loudness

    @classmethod
    def column_names(cls) -> list[str]:
        return [column.name for column in cls.columns]

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        """Draw the `planned` fields, given the `values` that the profile drew for the others."""
        return {}

    @property
    def speed(self) -> float:
        """How many times as fast the output is: it has `round(len(input) / speed)` samples."""
        return 1

    @property
    def files(self) -> tuple[str, ...]:
        """The recordings that it reads, by their names in the dataset."""
        return ()

    def fits(self, rate: int) -> bool:
        """Whether it means anything at this sample rate. If not, the chunk goes without, and is annotated so."""
        return True

    def annotation(self) -> tuple[object, ...]:
        """A value for each of `columns`."""
        raise NotImplementedError

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        raise NotImplementedError


class SeededEffect(Effect, frozen=True):
    """An effect that makes random numbers of its own, from a seed that the recipe holds."""

    seed: Annotated[int, Field(ge=0, lt=2**32)]
    planned: ClassVar[tuple[str, ...]] = ("seed",)

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        return {"seed": rng.getrandbits(32)}
