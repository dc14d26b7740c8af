"""Reflections. A tail that would ring past the chunk's end is cut, so that the annotated end is the real one."""

import posixpath
import random
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from afbench.common.samples import Audio
from afbench.distortions.effect import (
    LONGEST_RESPONSE,
    DatasetFile,
    Effect,
    Recordings,
    RenderContext,
    SeededEffect,
    SweepAxis,
)
from afbench.tables.columns import Column, is_set, tag_if_set


class Echo(Effect, frozen=True):
    effect: Literal["echo"]
    delay_ms: Annotated[int, Field(ge=1, le=5000)]
    decay: Annotated[float, Field(gt=0, lt=1)]
    columns = (Column("echo_delay", tag=tag_if_set("echo")), Column("echo_decay", "detail"))
    sweep_axes = (SweepAxis("echo", "delay_ms", "ms", {"decay": 0.5}),)

    def annotation(self) -> tuple[object, ...]:
        return self.delay_ms, self.decay

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        delay = round(self.delay_ms * context.rate / 1000)
        return audio + np.float32(self.decay) * np.pad(audio, ((delay, 0), (0, 0)))[: len(audio)]


class Reverb(Effect, frozen=True):
    effect: Literal["reverb"]
    columns = (Column("reverb", tag=tag_if_set("reverb")),)
    job = "reverb"

    def annotation(self) -> tuple[object, ...]:
        return (1,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.reverb import reverberate

        return reverberate(audio, context.rate)


class Room(SeededEffect, frozen=True):
    """An impulse response from the user's folder; without one, a synthetic room of this decay and directness."""

    effect: Literal["room"]
    decay_seconds: Annotated[float, Field(ge=0.05, le=LONGEST_RESPONSE)] = 0.5
    direct_db: Annotated[float, Field(ge=-15, le=30)] = 0
    file: DatasetFile | None = None
    columns = (Column("room", "word", tag=tag_if_set("room"), may_hide=is_set),)
    sweep_axes = (SweepAxis("room", "decay_seconds", "s"),)
    planned = ("seed", "file")
    recordings = "impulses"

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        if not recordings.get(cls.recordings):
            return super().plan(values, rng, recordings)
        response = rng.choice(recordings[cls.recordings])
        return {"seed": 0, "file": response.file, "decay_seconds": min(max(response.seconds, 0.05), LONGEST_RESPONSE)}

    @property
    def files(self) -> tuple[str, ...]:
        return (self.file,) if self.file else ()

    def annotation(self) -> tuple[object, ...]:
        return (posixpath.basename(self.file) if self.file else f"synthetic-{self.decay_seconds:g}s",)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import convolve
        from afbench.audio.reverb import synthetic_room, through_response

        if not self.file:
            return convolve(audio, synthetic_room(context.rate, self.decay_seconds, self.direct_db, self.seed))
        return through_response(audio, context.paths[self.file], self.decay_seconds, context.rate)
