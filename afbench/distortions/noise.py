"""Distortions that add noise or speech to the music at a chosen signal-to-noise ratio (SNR)."""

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

# These are the names of the built-in background sounds that `audio.ambience` synthesises.
SYNTHETIC = ("synthetic-street", "synthetic-park", "synthetic-crowd")
_SYNTHETIC_SECONDS = 24  # Each synthetic background sound is a loop of this many seconds.
_LOWEST_AUDIBLE_HZ = 20
_NOISE_COLUMNS = (
    Column("noise_type", "word"),  # `scoring.tags` combines the type and the colour into one tag.
    Column("noise_file", "detail"),
    Column("noise_color", "word"),
    Column("noise_seed", "detail"),
    Column("noise_snr", tag=lambda snr: f"noise:{format_number(snr)}dB", may_fail_verify=lambda snr: snr < 5),
)


class _AddedSound(Effect, frozen=True):
    """A base class for effects that add a sound `snr` decibels below the music.

    `snr_by` selects whether the ratio is measured by loudness (the default) or by RMS amplitude. If `lowest_hertz` is
    set, the frequencies below it are removed from the added sound. The music keeps those frequencies, but they are
    ignored when its RMS is measured.
    """

    snr: Annotated[float, Field(ge=-30, le=60)]
    snr_by: Literal["loudness", "rms"] | None = None  # None means loudness.
    lowest_hertz: Annotated[float, Field(gt=0, le=100)] | None = None
    adds_sound = True

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        """Set `lowest_hertz` if the SNR is measured by RMS.

        DC offset and infrasonic rumble are inaudible, so they should not count towards the SNR. A loudness measurement
        already ignores them, but RMS needs a high-pass filter to do so.
        """
        lowest_hertz = _LOWEST_AUDIBLE_HZ if values.get("snr_by") == "rms" else None
        return super().plan(values, rng, recordings) | {"lowest_hertz": lowest_hertz}

    def at_snr(self, sound: Audio, music: Audio, context: RenderContext) -> Audio:
        """Scale `sound` to `snr` decibels below `music`. If the music is mono, mix `sound` down to mono first."""
        from afbench.audio.convolution import without_lows
        from afbench.audio.decode import mixed_down
        from afbench.audio.normalisation import CHUNK_LUFS, at_loudness

        if has_one_channel(music):
            sound = mixed_down(sound)
        if self.lowest_hertz:
            sound, music = (without_lows(signal, self.lowest_hertz, context.rate) for signal in (sound, music))
        sound = at_loudness(sound, context.rate, CHUNK_LUFS - self.snr, allow_spikes=context.allow_spikes)
        if self.snr_by == "rms":
            music_power, sound_power = (np.square(signal, dtype=np.float64).mean() for signal in (music, sound))
            sound *= np.float32((music_power / sound_power) ** 0.5 * 10 ** (-self.snr / 20))
        return sound


class ContinuousNoise(_AddedSound, SeededEffect, frozen=True):
    """White, pink or brown noise that lasts for the whole excerpt."""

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
    """Noise that is alternately on for one second and off for one second. The SNR applies while it is on."""

    effect: Literal["pulsating_noise"]  # type: ignore[assignment]
    sweep_axes = ()

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        noise = super().apply(audio, context)
        for silence_begin in range(context.rate, len(noise), 2 * context.rate):
            noise[silence_begin : silence_begin + context.rate] = 0
        return noise


class _RecordedSound(_AddedSound, frozen=True):
    """A base class for effects that add a looped recording or a looped synthetic background sound.

    The loop is the part of `file` that starts at `loop_begin_seconds` and lasts `loop_seconds`. Playback starts
    `offset_seconds` into the loop.
    """

    file: Annotated[str, AfterValidator(lambda name: name if name in SYNTHETIC else inside_dataset(name))]
    offset_seconds: Annotated[float, Field(ge=0, le=1e7)]
    loop_seconds: Annotated[float, Field(ge=0.001, le=1e7)]
    loop_begin_seconds: Annotated[float, Field(ge=0, le=1e7)] | None = None
    planned = ("file", "offset_seconds", "loop_seconds", "loop_begin_seconds", "lowest_hertz")
    built_in: ClassVar[tuple[str, ...]]  # These synthetic sounds are used if the user supplies no recordings.

    @classmethod
    def plan(cls, values: Mapping[str, Any], rng: random.Random, recordings: Recordings) -> dict[str, Any]:
        """Choose at random a recording to add, and the position in its loop at which playback starts."""
        candidates = recordings.get(cls.recordings) or [Recording(name, _SYNTHETIC_SECONDS) for name in cls.built_in]
        sound = rng.choice(candidates)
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
            """Read `length` samples, starting `begin` samples into the loop."""
            if self.files:
                loop_begin = int((self.loop_begin_seconds or 0) * context.rate)
                return read_excerpt(context.paths[self.file], loop_begin + begin, length, context.rate)
            return ambience(self.file, context.rate)[begin : begin + length]

        loop_length = int(self.loop_seconds * context.rate)
        offset = int(self.offset_seconds * context.rate) % loop_length
        sound = read(offset, min(len(audio), loop_length - offset))
        remaining = len(audio) - len(sound)
        if remaining:
            from_loop_start = read(0, min(remaining, loop_length))
            repeated = np.resize(from_loop_start, (remaining, 2))
            sound = np.concatenate([sound, repeated])
        return self.at_snr(sound, audio, context)


class SampleNoise(_RecordedSound, frozen=True):
    """Background noise from the user's `--noise-dir`, or else a synthetic street, park or crowd."""

    effect: Literal["sample_noise"]
    columns = _NOISE_COLUMNS
    recordings = "noise"
    built_in = SYNTHETIC

    def annotation(self) -> tuple[object, ...]:
        return "sample", posixpath.basename(self.file), None, None, self.snr


class Speech(_RecordedSound, frozen=True):
    """Speech from the user's `--speech-dir`, or else the babble of a synthetic crowd."""

    effect: Literal["speech"]
    columns = (
        Column("speech_file", "detail"),
        Column("speech_snr", tag=lambda snr: f"speech:{format_number(snr)}dB", may_fail_verify=is_set),
    )
    sweep_axes = (SweepAxis("speech", "snr", "dB", comes_last=True),)
    recordings = "speech"
    built_in = ("synthetic-crowd",)

    def annotation(self) -> tuple[object, ...]:
        return posixpath.basename(self.file), self.snr
