"""A distortion that simulates the frequency response of a microphone."""

import posixpath
import random
from collections.abc import Mapping
from typing import Any, Literal

from afbench.common.samples import Audio
from afbench.distortions.effect import LONGEST_RESPONSE, DatasetFile, Recordings, RenderContext, SeededEffect
from afbench.tables.columns import Column, is_set, tag_if_set


class Microphone(SeededEffect, frozen=True):
    """Convolution with the impulse response of a microphone.

    The impulse response is chosen at random from the files in the user's `--microphone-dir`. Without that folder, a
    synthetic response of a small microphone is generated from `seed`.
    """

    effect: Literal["microphone"]
    file: DatasetFile | None = None
    columns = (Column("microphone", "word", tag=tag_if_set("microphone"), may_fail_verify=is_set),)
    planned = ("seed", "file")
    recordings = "microphones"

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        if responses := recordings.get(cls.recordings):
            return {"seed": 0, "file": rng.choice(responses).file}
        return super().plan(values, rng, recordings)

    @property
    def files(self) -> tuple[str, ...]:
        return (self.file,) if self.file else ()

    def annotation(self) -> tuple[object, ...]:
        return (posixpath.basename(self.file) if self.file else f"synthetic-{self.seed}",)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import convolve
        from afbench.audio.reverb import synthetic_microphone, through_response

        if self.file:
            return through_response(audio, context.paths[self.file], LONGEST_RESPONSE, context.rate)
        response = synthetic_microphone(context.rate, self.seed)
        return convolve(audio, response, direct=len(response) // 2)
