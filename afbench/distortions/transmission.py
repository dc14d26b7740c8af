"""What transmission and processing do to a signal."""

import random
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from afbench.common.numbers import format_number
from afbench.common.samples import Audio, has_one_channel
from afbench.distortions.effect import Effect, RenderContext, SeededEffect, SweepAxis
from afbench.tables.columns import Column, is_set, tag_if_set

_PluginName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_+-]{0,99}$")]  # never a path or filter text


class Codec(Effect, frozen=True):
    effect: Literal["codec"]
    codec: Literal["mp3", "aac", "opus"]
    kbps: Annotated[int, Field(ge=8, le=64)]
    columns = (
        Column("codec", "word", tag=lambda codec: codec and f"codec:{codec}", may_hide=is_set),
        Column("codec_kbps", tag=lambda kbps: f"codec:{format_number(kbps)}kbps"),
    )
    sweep_axes = (SweepAxis("bitrate", "kbps", "kb/s", {"codec": "mp3"}, comes_last=True),)

    @model_validator(mode="after")
    def _exists(self) -> "Codec":
        if self.codec == "mp3" and self.kbps % 8:
            raise ValueError(f"MP3 has no rate of {self.kbps} kb/s; use a multiple of 8")
        return self

    def annotation(self) -> tuple[object, ...]:
        return self.codec, self.kbps

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.codec_round_trip import through_codec

        peak = np.float32(max(np.abs(audio).max(), 1))  # the encoder must not clip
        return through_codec(audio / peak, context.rate, self.codec, self.kbps)


class Compression(Effect, frozen=True):
    """FFmpeg's `acompressor`, which does not look ahead. The chunk comes to it at -24 LUFS."""

    effect: Literal["compression"]
    ratio: Annotated[float, Field(gt=1, le=20)]
    threshold_db: Annotated[float, Field(ge=-60, le=0)] = -36
    columns = (Column("compression", tag=tag_if_set("compression")),)
    sweep_axes = (SweepAxis("compression", "ratio", "to 1", comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return (self.ratio,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.ffmpeg_io import apply_filters

        settings = {"ratio": self.ratio, "threshold": 10 ** (self.threshold_db / 20), "attack": 5, "release": 100}
        return apply_filters(
            audio, context.rate, lambda node: node.filter("acompressor", **settings), quick=has_one_channel(audio)
        )


class Clipping(Effect, frozen=True):
    """The loudest `percent` of the samples are cut flat."""

    effect: Literal["clipping"]
    percent: Annotated[float, Field(gt=0, le=90)]
    columns = (Column("clipping", tag=tag_if_set("clipping"), may_hide=is_set),)
    sweep_axes = (SweepAxis("clipping", "percent", "%", comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        sizes = np.abs(audio)
        limit = np.quantile(sizes[sizes > 1e-5], 1 - self.percent / 100)
        return audio.clip(-limit, limit) / limit


class Dropouts(SeededEffect, frozen=True):
    """`percent` of the time is lost, in gaps of `milliseconds`. The rest stays where it was."""

    effect: Literal["dropouts"]
    percent: Annotated[float, Field(ge=1, le=50)]
    milliseconds: Annotated[int, Field(ge=5, le=500)] = 60
    columns = (Column("dropouts", tag=tag_if_set("dropouts"), may_hide=is_set),)
    sweep_axes = (SweepAxis("dropouts", "percent", "%", comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        gap, rng = min(round(self.milliseconds * context.rate / 1000), len(audio) // 2), random.Random(self.seed)
        gaps = max(round(len(audio) * self.percent / 100 / gap), 1)
        period, audio = len(audio) // gaps, audio.copy()
        for begin in range(0, gaps * period, period):
            audio[begin + int(rng.random() * (period - gap)) :][:gap] = 0
        return audio


class Ladspa(Effect, frozen=True):
    """Any installed plugin: the name of its library without `.so`, its label, and its controls in order."""

    effect: Literal["ladspa"]
    library: _PluginName
    plugin: _PluginName
    controls: Annotated[tuple[float, ...], Field(max_length=200)] = ()
    columns = (Column("ladspa", "word", tag=lambda plugin: plugin and f"ladspa:{plugin}", may_hide=is_set),)

    def annotation(self) -> tuple[object, ...]:
        return (self.plugin,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.ladspa import without_latency

        return without_latency(audio, context.rate, self.library, self.plugin, self.controls)
