"""Changes of tempo and pitch."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from afbench.common.samples import Audio, fit_to_length
from afbench.distortions.effect import Effect, RenderContext, SweepAxis
from afbench.tables.columns import Column, tag_if_set

# Their tags depend on both together, by the rules of Pex's toolkit, and so are made in `scoring.tags`.
_TEMPO, _PITCH = Column("tempo"), Column("pitch")


class _SpeedChange(Effect, frozen=True):
    percent: Annotated[float, Field(ge=25, le=400)]

    @property
    def speed(self) -> float:
        return self.percent / 100


class Tempo(_SpeedChange, frozen=True):
    effect: Literal["tempo"]
    columns = (_TEMPO,)
    sweep_axes = (SweepAxis("tempo", "percent", "%"),)
    job = "stretch"

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.stretch import time_stretch

        return time_stretch(audio, context.rate, self.speed, 1)


class Pitch(Effect, frozen=True):
    effect: Literal["pitch"]
    cents: Annotated[float, Field(ge=-2400, le=2400)]
    columns = (_PITCH,)
    sweep_axes = (SweepAxis("pitch", "cents", "cents"),)
    job = "stretch"

    def annotation(self) -> tuple[object, ...]:
        return (self.cents,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.stretch import time_stretch

        return time_stretch(audio, context.rate, 1, 2 ** (self.cents / 1200))


class TempoAndPitch(_SpeedChange, frozen=True):
    """With one scale for both there is nothing to stretch, and resampling does it all."""

    effect: Literal["tempo_and_pitch"]
    columns: ClassVar[tuple[Column, ...]] = (_TEMPO, _PITCH)

    def annotation(self) -> tuple[object, ...]:
        return self.percent, 1200 * math.log2(self.speed)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.decode import resample

        return fit_to_length(resample(audio, context.rate * self.speed, context.rate), round(len(audio) / self.speed))


class Speed(TempoAndPitch, frozen=True):
    """The same sound, as of a tape at the wrong speed, with a column and a tag of its own."""

    effect: Literal["speed"]  # type: ignore[assignment]
    columns = (_TEMPO, _PITCH, Column("resampled", tag=tag_if_set("resampled")))
    sweep_axes = (SweepAxis("speed", "percent", "%"),)

    def annotation(self) -> tuple[object, ...]:
        return *super().annotation(), 1
