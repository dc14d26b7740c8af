"""Changes of tempo and pitch."""

import math
from typing import Annotated, Literal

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

    @property
    def cents(self) -> float:
        return 1200 * math.log2(self.speed)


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
    effect: Literal["tempo_and_pitch"]
    columns = ("tempo", "pitch")
    job = "stretch"

    def annotation(self) -> tuple[object, ...]:
        return self.percent, self.cents

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return stretched(audio, studio.rate, self.speed, self.speed)


class Speed(_Faster, frozen=True):
    """A tape or a record at the wrong speed: plain resampling, which needs no Rubber Band."""

    effect: Literal["speed"]
    columns = ("tempo", "pitch", "resampled")

    def annotation(self) -> tuple[object, ...]:
        return self.percent, self.cents, 1

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return fitted(resampled(audio, studio.rate * self.speed, studio.rate), round(len(audio) / self.speed))
