"""Reflections. A tail that would ring past the chunk's end is cut, so that the annotated end is the real one."""

import posixpath
import random
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from afbench.audio.excerpts import excerpt
from afbench.audio.graphs import Audio
from afbench.audio.reverb import reverberated, synthetic_room
from afbench.audio.scan import scan
from afbench.audio.spectra import convolved
from afbench.generation.effects.base import LONGEST_RESPONSE, Effect, Seeded, Sounds, Studio
from afbench.generation.strict import DatasetFile

_FAINT_RESPONSE = 0.01  # under this peak, what comes out could be too quiet to measure


class Echo(Effect, frozen=True):
    effect: Literal["echo"]
    delay_ms: Annotated[int, Field(ge=1, le=5000)]
    decay: Annotated[float, Field(gt=0, lt=1)]
    columns = ("echo_delay", "echo_decay")

    def annotation(self) -> tuple[object, ...]:
        return self.delay_ms, self.decay

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        delay = round(self.delay_ms * studio.rate / 1000)
        return audio + np.float32(self.decay) * np.pad(audio, ((delay, 0), (0, 0)))[: len(audio)]


class Reverb(Effect, frozen=True):
    effect: Literal["reverb"]
    columns = ("reverb",)
    job = "reverb"

    def annotation(self) -> tuple[object, ...]:
        return (1,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return reverberated(audio, studio.rate)


class Room(Seeded, frozen=True):
    """An impulse response from the user's folder; without one, a synthetic room of this decay and directness."""

    effect: Literal["room"]
    decay_seconds: Annotated[float, Field(ge=0.05, le=LONGEST_RESPONSE)] = 0.5
    direct_db: Annotated[float, Field(ge=-15, le=30)] = 0
    file: DatasetFile | None = None
    columns = ("room",)
    planned = ("seed", "file")
    recordings = "impulses"

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, sounds: Sounds) -> dict[str, Any]:
        if not sounds.get(cls.recordings):
            return super().plan(values, rng, sounds)
        response = rng.choice(sounds[cls.recordings])
        return {"seed": 0, "file": response.file, "decay_seconds": min(max(response.seconds, 0.05), LONGEST_RESPONSE)}

    @property
    def files(self) -> tuple[str, ...]:
        return (self.file,) if self.file else ()

    def annotation(self) -> tuple[object, ...]:
        return (posixpath.basename(self.file) if self.file else f"synthetic-{self.decay_seconds:g}s",)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        if not self.file:
            return convolved(audio, synthetic_room(studio.rate, self.decay_seconds, self.direct_db, self.seed))
        return through_response(audio, studio.paths[self.file], self.decay_seconds, studio.rate)


def through_response(audio: Audio, path: str, seconds: float, rate: int) -> Audio:
    """`audio` through at most the first `seconds` of an impulse response, whose strongest sample adds no delay."""
    response = excerpt(path, 0, max(int(min(seconds, scan(path).seconds) * rate), 1), rate)
    if (peak := np.abs(response).max()) < _FAINT_RESPONSE:
        response = response / np.float32(peak or 1)
    return convolved(audio, response, direct=int(np.abs(response).sum(axis=1).argmax()))
