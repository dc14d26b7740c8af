"""Sound that is added to a chunk, `snr` decibels of loudness below it."""

import posixpath
import random
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from afbench.audio.excerpts import excerpt
from afbench.audio.graphs import Audio, colored_noise
from afbench.corpus import ambience
from afbench.generation.effects.base import Effect, Seeded, Sound, Sounds, Studio
from afbench.generation.levels import CHUNK_LUFS, at_loudness
from afbench.generation.strict import inside_dataset

_NOISE_COLUMNS = ("noise_type", "noise_file", "noise_color", "noise_seed", "noise_snr")


class _Added(Effect, frozen=True):
    snr: Annotated[float, Field(ge=-30, le=60)]
    adds_sound = True

    def levelled(self, sound: Audio, studio: Studio) -> Audio:
        return at_loudness(sound, studio.rate, CHUNK_LUFS - self.snr, allow_spikes=studio.allow_spikes)


class ContinuousNoise(_Added, Seeded, frozen=True):
    effect: Literal["continuous_noise"]
    color: Literal["white", "pink", "brown"]
    columns = _NOISE_COLUMNS

    def annotation(self) -> tuple[object, ...]:
        return self.effect.removesuffix("_noise"), None, self.color, self.seed, self.snr

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return self.levelled(colored_noise(self.color, self.seed, len(audio), studio.rate), studio)


class PulsatingNoise(ContinuousNoise, frozen=True):
    """One second on, one off. The SNR is that of the seconds that are on."""

    effect: Literal["pulsating_noise"]  # type: ignore[assignment]

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        noise = super().apply(audio, studio)
        for second in range(studio.rate, len(noise), 2 * studio.rate):
            noise[second : second + studio.rate] = 0
        return noise


class _Recorded(_Added, frozen=True):
    """A loop of a recording or a synthetic ambience, played from `offset_seconds` into the loop."""

    file: Annotated[str, AfterValidator(lambda name: name if name in ambience.AMBIENCES else inside_dataset(name))]
    offset_seconds: Annotated[float, Field(ge=0, le=1e7)]
    loop_seconds: Annotated[float, Field(ge=0.001, le=1e7)]
    loop_begin_seconds: Annotated[float, Field(ge=0, le=1e7)] | None = None
    planned = ("file", "offset_seconds", "loop_seconds", "loop_begin_seconds")
    built_in: ClassVar[tuple[str, ...]]

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, sounds: Sounds) -> dict[str, Any]:
        sound = rng.choice(sounds.get(cls.recordings) or [Sound(name, ambience.SECONDS) for name in cls.built_in])
        offset = round(rng.random() * sound.seconds, 3)
        loop = {"loop_seconds": sound.seconds, "loop_begin_seconds": sound.begin or None}
        return {"file": sound.file, "offset_seconds": offset, **loop}

    @property
    def files(self) -> tuple[str, ...]:
        return () if self.file in ambience.AMBIENCES else (self.file,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        def read(begin: int, length: int) -> Audio:
            if self.files:
                loop_begin = int((self.loop_begin_seconds or 0) * studio.rate)
                return excerpt(studio.paths[self.file], loop_begin + begin, length, studio.rate)
            return ambience.ambience(self.file, studio.rate)[begin : begin + length]

        loop = int(self.loop_seconds * studio.rate)
        offset = int(self.offset_seconds * studio.rate) % loop
        sound = read(offset, min(len(audio), loop - offset))
        if rest := len(audio) - len(sound):
            sound = np.concatenate([sound, np.resize(read(0, min(rest, loop)), (rest, 2))])
        return self.levelled(sound, studio)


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
