"""Distortions that add reflections: a single echo, a fixed reverb, and a room impulse response.

The reverberation tail is cut off at the end of the excerpt, so that the audio ends where its annotation says.
"""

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
    """A single echo, delayed by `delay_ms` milliseconds and with `decay` times the original amplitude."""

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
    """A reverb with fixed settings. It uses the TAP Reverberator plugin if available, or else a synthetic room."""

    effect: Literal["reverb"]
    columns = (Column("reverb", tag=tag_if_set("reverb")),)
    job = "reverb"

    def annotation(self) -> tuple[object, ...]:
        return (1,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.reverb import reverberate

        return reverberate(audio, context.rate)


def _distance_tag(direct_db: float) -> str:
    """Return the tag `room:far` or `room:near` for a direct-to-reverberant ratio in dB.

    A ratio below -6 dB is `room:far`. At -6 dB, the microphone is at twice the critical distance. The critical distance
    is where the direct sound and the reverberation are equally strong.
    """
    return "room:far" if direct_db < -6 else "room:near"


def _decay_tag(seconds: float) -> str:
    """Return the tag `room:short-decay` or `room:long-decay` for a decay time in seconds."""
    return "room:short-decay" if seconds < 0.7 else "room:long-decay"


class Room(SeededEffect, frozen=True):
    """Convolution with the impulse response of a recorded or synthetic room.

    If the user supplies `--impulse-dir`, `file` is one of the responses in that folder. `decay_seconds` is then not a
    decay time, but the number of seconds that are used from the start of the file. `measured` holds the file's measured
    decay time and direct-to-reverberant ratio.

    Otherwise, a response is synthesised with the decay time `decay_seconds` and the direct-to-reverberant ratio
    `direct_db`. If `coloured` is true, the spectrum of the reverberation is shaped like that of a real room. Otherwise,
    the reverberation is decaying white noise. afbench now sets `coloured` for every synthetic room, but the recipes of
    older datasets do not have it.
    """

    effect: Literal["room"]
    decay_seconds: Annotated[float, Field(ge=0.05, le=LONGEST_RESPONSE)] = 0.5
    direct_db: Annotated[float, Field(ge=-25, le=30)] = 0
    file: DatasetFile | None = None
    measured: tuple[float, float] | None = None
    coloured: bool | None = None
    columns = (
        Column("room", "word", tag=tag_if_set("room"), may_fail_verify=is_set),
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
        used_seconds = min(max(response.seconds, 0.05), LONGEST_RESPONSE)
        return {"seed": 0, "file": response.file, "decay_seconds": used_seconds, "measured": response.acoustics}

    @property
    def files(self) -> tuple[str, ...]:
        return (self.file,) if self.file else ()

    def annotation(self) -> tuple[object, ...]:
        if self.file:
            return posixpath.basename(self.file), *(self.measured or (None, None))
        return f"synthetic-{self.decay_seconds:g}s", self.decay_seconds, self.direct_db

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import convolve
        from afbench.audio.reverb import coloured_room, select_response_channels, synthetic_room, through_response

        if not self.file:
            synthesise = coloured_room if self.coloured else synthetic_room
            response = synthesise(context.rate, self.decay_seconds, self.direct_db, self.seed)
            return convolve(audio, select_response_channels(response, audio))
        return through_response(audio, context.paths[self.file], self.decay_seconds, context.rate)
