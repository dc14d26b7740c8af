"""What transmission and processing do to a signal."""

import random
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from afbench.audio import graphs
from afbench.audio.codec_pass import through_codec
from afbench.audio.graphs import Audio
from afbench.audio.ladspa import without_latency
from afbench.generation.effects.base import Effect, Seeded, Studio

_PluginName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_+-]{0,99}$")]  # never a path or filter text


class Codec(Effect, frozen=True):
    effect: Literal["codec"]
    codec: Literal["mp3", "aac", "opus"]
    kbps: Annotated[int, Field(ge=8, le=64)]
    columns = ("codec", "codec_kbps")

    @model_validator(mode="after")
    def _exists(self) -> "Codec":
        if self.codec == "mp3" and self.kbps % 8:
            raise ValueError(f"MP3 has no rate of {self.kbps} kb/s; use a multiple of 8")
        return self

    def annotation(self) -> tuple[object, ...]:
        return self.codec, self.kbps

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        peak = np.float32(max(np.abs(audio).max(), 1))  # the encoder must not clip
        return through_codec(audio / peak, studio.rate, self.codec, self.kbps)


class Compression(Effect, frozen=True):
    """FFmpeg's `acompressor`, which does not look ahead. The chunk comes to it at -24 LUFS."""

    effect: Literal["compression"]
    ratio: Annotated[float, Field(gt=1, le=20)]
    threshold_db: Annotated[float, Field(ge=-60, le=0)] = -36
    columns = ("compression",)

    def annotation(self) -> tuple[object, ...]:
        return (self.ratio,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        settings = {"ratio": self.ratio, "threshold": 10 ** (self.threshold_db / 20), "attack": 5, "release": 100}
        return graphs.filtered(audio, studio.rate, lambda node: node.filter("acompressor", **settings))


class Clipping(Effect, frozen=True):
    """The loudest `percent` of the samples are cut flat."""

    effect: Literal["clipping"]
    percent: Annotated[float, Field(gt=0, le=90)]
    columns = ("clipping",)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        sizes = np.abs(audio)
        limit = np.quantile(sizes[sizes > 1e-5], 1 - self.percent / 100)
        return audio.clip(-limit, limit) / limit


class Dropouts(Seeded, frozen=True):
    """`percent` of the time is lost, in gaps of `milliseconds`. The rest stays where it was."""

    effect: Literal["dropouts"]
    percent: Annotated[float, Field(ge=1, le=50)]
    milliseconds: Annotated[int, Field(ge=5, le=500)] = 60
    columns = ("dropouts",)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        gap, rng = min(round(self.milliseconds * studio.rate / 1000), len(audio) // 2), random.Random(self.seed)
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
    columns = ("ladspa",)

    def annotation(self) -> tuple[object, ...]:
        return (self.plugin,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        return without_latency(audio, studio.rate, self.library, self.plugin, self.controls)
