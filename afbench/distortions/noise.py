"""Sound that is added to a chunk, `snr` decibels below it in loudness, or in RMS."""

import posixpath
import random
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from afbench.common.numbers import format_number
from afbench.common.samples import Audio, has_one_channel
from afbench.distortions.effect import (
    Effect,
    Recording,
    Recordings,
    RenderContext,
    SeededEffect,
    SweepAxis,
    inside_dataset,
)
from afbench.tables.columns import Column, is_set

SYNTHETIC = ("synthetic-street", "synthetic-park", "synthetic-crowd")  # the loops of `audio.ambience`
_SYNTHETIC_SECONDS = 24
_LOWEST_HEARD = 20  # hertz
_NOISE_COLUMNS = (
    Column("noise_type", "word"),  # this and the colour make one tag together, in `scoring.tags`
    Column("noise_file", "detail"),
    Column("noise_color", "word"),
    Column("noise_seed", "detail"),
    Column("noise_snr", tag=lambda snr: f"noise:{format_number(snr)}dB", may_hide=lambda snr: snr < 5),
)


class _AddedSound(Effect, frozen=True):
    """With `lowest_hertz`, what lies below that is taken out of the sound, and does not count in the music's RMS."""

    snr: Annotated[float, Field(ge=-30, le=60)]
    snr_by: Literal["loudness", "rms"] | None = None  # loudness, unless given
    lowest_hertz: Annotated[float, Field(gt=0, le=100)] | None = None
    adds_sound = True

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        """Loudness leaves out a DC offset and a rumble of itself. RMS would count them, though nobody hears them."""
        lowest = _LOWEST_HEARD if values.get("snr_by") == "rms" else None
        return super().plan(values, rng, recordings) | {"lowest_hertz": lowest}

    def at_snr(self, sound: Audio, music: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import without_lows
        from afbench.audio.decode import mixed_down
        from afbench.audio.normalisation import CHUNK_LUFS, at_loudness

        if has_one_channel(music):
            sound = mixed_down(sound)
        if self.lowest_hertz:
            sound, music = (without_lows(one, self.lowest_hertz, context.rate) for one in (sound, music))
        sound = at_loudness(sound, context.rate, CHUNK_LUFS - self.snr, allow_spikes=context.allow_spikes)
        if self.snr_by == "rms":
            music_power, own_power = (np.square(one, dtype=np.float64).mean() for one in (music, sound))
            sound *= np.float32((music_power / own_power) ** 0.5 * 10 ** (-self.snr / 20))
        return sound


class ContinuousNoise(_AddedSound, SeededEffect, frozen=True):
    effect: Literal["continuous_noise"]
    color: Literal["white", "pink", "brown"]
    planned = ("seed", "lowest_hertz")
    columns = _NOISE_COLUMNS
    sweep_axes: ClassVar[tuple[SweepAxis, ...]] = (SweepAxis("snr", "snr", "dB", {"color": "pink"}, comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return self.effect.removesuffix("_noise"), None, self.color, self.seed, self.snr

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.ffmpeg_io import colored_noise

        return self.at_snr(colored_noise(self.color, self.seed, len(audio), context.rate), audio, context)


class PulsatingNoise(ContinuousNoise, frozen=True):
    """One second on, one off. The SNR is that of the seconds that are on."""

    effect: Literal["pulsating_noise"]  # type: ignore[assignment]
    sweep_axes = ()

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        noise = super().apply(audio, context)
        for second in range(context.rate, len(noise), 2 * context.rate):
            noise[second : second + context.rate] = 0
        return noise


class _RecordedSound(_AddedSound, frozen=True):
    """A loop of a recording or a synthetic ambience, played from `offset_seconds` into the loop."""

    file: Annotated[str, AfterValidator(lambda name: name if name in SYNTHETIC else inside_dataset(name))]
    offset_seconds: Annotated[float, Field(ge=0, le=1e7)]
    loop_seconds: Annotated[float, Field(ge=0.001, le=1e7)]
    loop_begin_seconds: Annotated[float, Field(ge=0, le=1e7)] | None = None
    planned = ("file", "offset_seconds", "loop_seconds", "loop_begin_seconds", "lowest_hertz")
    built_in: ClassVar[tuple[str, ...]]

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        sound = rng.choice(
            recordings.get(cls.recordings) or [Recording(name, _SYNTHETIC_SECONDS) for name in cls.built_in]
        )
        offset = round(rng.random() * sound.seconds, 3)
        loop = {"loop_seconds": sound.seconds, "loop_begin_seconds": sound.begin or None}
        return super().plan(values, rng, recordings) | {"file": sound.file, "offset_seconds": offset, **loop}

    @property
    def files(self) -> tuple[str, ...]:
        return () if self.file in SYNTHETIC else (self.file,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.ambience import ambience
        from afbench.audio.excerpts import read_excerpt

        def read(begin: int, length: int) -> Audio:
            if self.files:
                loop_begin = int((self.loop_begin_seconds or 0) * context.rate)
                return read_excerpt(context.paths[self.file], loop_begin + begin, length, context.rate)
            return ambience(self.file, context.rate)[begin : begin + length]

        loop = int(self.loop_seconds * context.rate)
        offset = int(self.offset_seconds * context.rate) % loop
        sound = read(offset, min(len(audio), loop - offset))
        if rest := len(audio) - len(sound):
            sound = np.concatenate([sound, np.resize(read(0, min(rest, loop)), (rest, 2))])
        return self.at_snr(sound, audio, context)


class SampleNoise(_RecordedSound, frozen=True):
    effect: Literal["sample_noise"]
    columns = _NOISE_COLUMNS
    recordings = "noise"
    built_in = SYNTHETIC

    def annotation(self) -> tuple[object, ...]:
        return "sample", posixpath.basename(self.file), None, None, self.snr


class Speech(_RecordedSound, frozen=True):
    effect: Literal["speech"]
    columns = (
        Column("speech_file", "detail"),
        Column("speech_snr", tag=lambda snr: f"speech:{format_number(snr)}dB", may_hide=is_set),
    )
    sweep_axes = (SweepAxis("speech", "snr", "dB", comes_last=True),)
    recordings = "speech"
    built_in = ("synthetic-crowd",)

    def annotation(self) -> tuple[object, ...]:
        return posixpath.basename(self.file), self.snr
