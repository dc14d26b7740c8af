"""Distortions that change the tempo, the pitch, or both."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from afbench.common.samples import Audio, fit_to_length
from afbench.distortions.effect import Effect, RenderContext, SweepAxis
from afbench.tables.columns import Column, tag_if_set

# A tag is a label for a kind of distortion, such as `tempo:large`. Most annotation columns define their own tags, but
# these two do not. afbench follows Pex's benchmark toolkit, whose tags depend on the tempo and the pitch together, so
# `scoring.tags` computes those tags from both columns.
_TEMPO, _PITCH = Column("tempo"), Column("pitch")


class _SpeedChange(Effect, frozen=True):
    """A base class for effects that play the audio at `percent` per cent of its original tempo."""

    percent: Annotated[float, Field(ge=25, le=400)]

    @property
    def speed(self) -> float:
        return self.percent / 100


class Tempo(_SpeedChange, frozen=True):
    """A change of tempo that preserves the pitch."""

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
    """A pitch shift of `cents` that preserves the tempo."""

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
    """A change of tempo and pitch by the same factor, which needs only resampling and no time stretching."""

    effect: Literal["tempo_and_pitch"]
    columns: ClassVar[tuple[Column, ...]] = (_TEMPO, _PITCH)

    def annotation(self) -> tuple[object, ...]:
        return self.percent, 1200 * math.log2(self.speed)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.decode import resample

        return fit_to_length(resample(audio, context.rate * self.speed, context.rate), round(len(audio) / self.speed))


class Speed(TempoAndPitch, frozen=True):
    """A change of playback speed, like a tape that runs too fast or too slowly.

    The audio is the same as for `TempoAndPitch`. The only difference is that the annotation also has 1 in the column
    `resampled`, which gives the chunk the tag `resampled`.
    """

    effect: Literal["speed"]  # type: ignore[assignment]
    columns = (_TEMPO, _PITCH, Column("resampled", tag=tag_if_set("resampled")))
    sweep_axes = (SweepAxis("speed", "percent", "%"),)

    def annotation(self) -> tuple[object, ...]:
        return *super().annotation(), 1
