"""Sound that is added to a chunk, `snr` decibels of loudness below it."""

import posixpath
import random
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from afbench.audio.decode import excerpt
from afbench.audio.graphs import Audio, colored_noise
from afbench.corpus import ambience
from afbench.generation.effects.base import Effect, Seeded, Sound, Sounds, Studio
from afbench.generation.levels import CHUNK_LUFS, audible_loudness, gain
from afbench.generation.strict import inside_dataset

_NOISE_COLUMNS = ("noise_type", "noise_file", "noise_color", "noise_seed", "noise_snr")


class _Added(Effect, frozen=True):
    snr: Annotated[float, Field(ge=-30, le=60)]
    adds_sound = True

    def levelled(self, sound: Audio, rate: int) -> Audio:
        return sound * gain(audible_loudness(sound, rate), CHUNK_LUFS - self.snr)


class ContinuousNoise(_Added, Seeded, frozen=True):
    effect: Literal["continuous_noise"]
    color: Literal["white", "pink", "brown"]
    columns = _NOISE_COLUMNS

    def annotation(self) -> tuple[object, ...]:
        return self.effect.removesuffix("_noise"), None, self.color, self.seed, self.snr

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return self.levelled(colored_noise(self.color, self.seed, len(audio), studio.rate), studio.rate)


class PulsatingNoise(ContinuousNoise, frozen=True):
    """One second on, one off. The SNR is that of the seconds that are on."""

    effect: Literal["pulsating_noise"]  # type: ignore[assignment]

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        noise = super().apply(audio, studio)
        for second in range(studio.rate, len(noise), 2 * studio.rate):
            noise[second : second + studio.rate] = 0
        return noise


class _Recorded(_Added, frozen=True):
    """The first `loop_seconds` of a recording or a synthetic ambience, looped, from `offset_seconds` on."""

    file: Annotated[str, AfterValidator(lambda name: name if name in ambience.AMBIENCES else inside_dataset(name))]
    offset_seconds: Annotated[float, Field(ge=0, le=1e7)]
    loop_seconds: Annotated[float, Field(ge=0.001, le=1e7)]
    planned = ("file", "offset_seconds", "loop_seconds")
    built_in: ClassVar[tuple[str, ...]]

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, sounds: Sounds) -> dict[str, Any]:
        sound = rng.choice(sounds.get(cls.recordings) or [Sound(name, ambience.SECONDS) for name in cls.built_in])
        offset = round(rng.random() * sound.seconds, 3)
        return {"file": sound.file, "offset_seconds": offset, "loop_seconds": sound.seconds}

    @property
    def files(self) -> tuple[str, ...]:
        return () if self.file in ambience.AMBIENCES else (self.file,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        def read(begin: int, length: int) -> Audio:
            if self.files:
                return excerpt(studio.paths[self.file], begin, length, studio.rate)
            return ambience.ambience(self.file, studio.rate)[begin : begin + length]

        loop = int(self.loop_seconds * studio.rate)
        offset = int(self.offset_seconds * studio.rate) % loop
        sound = read(offset, min(len(audio), loop - offset))
        if rest := len(audio) - len(sound):
            sound = np.concatenate([sound, np.resize(read(0, min(rest, loop)), (rest, 2))])
        return self.levelled(sound, studio.rate)


class SampleNoise(_Recorded, frozen=True):
    effect: Literal["sample_noise"]
    columns = _NOISE_COLUMNS
    recordings = "noise"
    built_in = tuple(ambience.AMBIENCES)

    def annotation(self) -> tuple[object, ...]:
        return "sample", posixpath.basename(self.file), None, None, self.snr


class Speech(_Recorded, frozen=True):
    effect: Literal["speech"]
    columns = ("speech_file", "speech_snr")
    recordings = "speech"
    built_in = ("synthetic-crowd",)

    def annotation(self) -> tuple[object, ...]:
        return posixpath.basename(self.file), self.snr
