"""Reflections. A tail that would ring past the chunk's end is cut, so that the annotated end is the real one."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from afbench.audio.graphs import Audio
from afbench.audio.reverb import reverberated
from afbench.generation.effects.base import Effect, Studio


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
