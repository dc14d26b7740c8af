"""Changes of tempo and pitch."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from afbench.audio.decode import resampled
from afbench.audio.graphs import Audio, fitted
from afbench.audio.stretch import stretched
from afbench.generation.effects.base import Effect, Studio


class _Faster(Effect, frozen=True):
    percent: Annotated[float, Field(ge=25, le=400)]

    @property
    def speed(self) -> float:
        return self.percent / 100


class Tempo(_Faster, frozen=True):
    effect: Literal["tempo"]
    columns = ("tempo",)
    job = "stretch"

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return stretched(audio, studio.rate, self.speed, 1)


class Pitch(Effect, frozen=True):
    effect: Literal["pitch"]
    cents: Annotated[float, Field(ge=-2400, le=2400)]
    columns = ("pitch",)
    job = "stretch"

    def annotation(self) -> tuple[object, ...]:
        return (self.cents,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return stretched(audio, studio.rate, 1, 2 ** (self.cents / 1200))


class TempoAndPitch(_Faster, frozen=True):
    """With one scale for both there is nothing to stretch, and resampling does it all."""

    effect: Literal["tempo_and_pitch"]
    columns: ClassVar[tuple[str, ...]] = ("tempo", "pitch")

    def annotation(self) -> tuple[object, ...]:
        return self.percent, 1200 * math.log2(self.speed)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return fitted(resampled(audio, studio.rate * self.speed, studio.rate), round(len(audio) / self.speed))


class Speed(TempoAndPitch, frozen=True):
    """The same sound, as of a tape at the wrong speed, with a column and a tag of its own."""

    effect: Literal["speed"]  # type: ignore[assignment]
    columns = ("tempo", "pitch", "resampled")

    def annotation(self) -> tuple[object, ...]:
        return *super().annotation(), 1
