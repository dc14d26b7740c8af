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


def _distance_tag(direct_db: float) -> str:
    """At -6 dB the listener is twice as far away as where the direct sound and the reverberation are equal."""
    return "room:far" if direct_db < -6 else "room:near"


def _decay_tag(seconds: float) -> str:
    return "room:short-decay" if seconds < 0.7 else "room:long-decay"


class Room(SeededEffect, frozen=True):
    """An impulse response from the user's folder; without one, a synthetic room of this decay and directness.

    Of a `file`, `decay_seconds` is how much is used, and `measured` holds its own decay and directness. A synthetic
    room that is not `coloured` has a tail of white noise; stored recipes hold such rooms.
    """

    effect: Literal["room"]
    decay_seconds: Annotated[float, Field(ge=0.05, le=LONGEST_RESPONSE)] = 0.5
    direct_db: Annotated[float, Field(ge=-25, le=30)] = 0
    file: DatasetFile | None = None
    measured: tuple[float, float] | None = None
    coloured: bool | None = None
    columns = (
        Column("room", "word", tag=tag_if_set("room"), may_hide=is_set),
        Column("room_decay", tag=_decay_tag),
        Column("room_direct_db", tag=_distance_tag),
    )
    sweep_axes = (
        SweepAxis("room", "decay_seconds", "s", is_synthetic=True),
        SweepAxis("direct", "direct_db", "dB", {"decay_seconds": 1}, is_synthetic=True),
    )
    planned = ("seed", "file", "measured", "coloured")
    recordings = "impulses"

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        if not recordings.get(cls.recordings):
            return super().plan(values, rng, recordings) | {"coloured": True}
        response = rng.choice(recordings[cls.recordings])
        used = min(max(response.seconds, 0.05), LONGEST_RESPONSE)
        return {"seed": 0, "file": response.file, "decay_seconds": used, "measured": response.acoustics}

    @property
    def files(self) -> tuple[str, ...]:
        return (self.file,) if self.file else ()

    def annotation(self) -> tuple[object, ...]:
        if self.file:
            return posixpath.basename(self.file), *(self.measured or (None, None))
        return f"synthetic-{self.decay_seconds:g}s", self.decay_seconds, self.direct_db

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import convolve
        from afbench.audio.reverb import as_heard, coloured_room, synthetic_room, through_response

        if not self.file:
            room = coloured_room if self.coloured else synthetic_room
            return convolve(audio, as_heard(room(context.rate, self.decay_seconds, self.direct_db, self.seed), audio))
        return through_response(audio, context.paths[self.file], self.decay_seconds, context.rate)
