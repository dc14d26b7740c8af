"""Distortions from transmission and processing: lossy codecs, compression, clipping and dropouts."""

import random
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from afbench.common.numbers import format_number
from afbench.common.samples import Audio, has_one_channel
from afbench.distortions.effect import Effect, RenderContext, SeededEffect, SweepAxis
from afbench.tables.columns import Column, is_set, tag_if_set

# MP3 offers every multiple of 8 kb/s up to 64 kb/s, and these bit rates above that.
_HIGH_MP3_KBPS = (80, 96, 112, 128, 160, 192, 224, 256, 320)
# This is the highest bit rate that Opus and AAC can reach for every number of channels.
_HIGHEST_MONO_KBPS = 256


class Codec(Effect, frozen=True):
    """A round trip through a lossy codec: the audio is encoded at `kbps` kilobits per second, and decoded again."""

    effect: Literal["codec"]
    codec: Literal["mp3", "aac", "opus"]
    kbps: Annotated[int, Field(ge=8, le=320)]
    columns = (
        Column("codec", "word", tag=lambda codec: codec and f"codec:{codec}", may_fail_verify=is_set),
        Column("codec_kbps", tag=lambda kbps: f"codec:{format_number(kbps)}kbps"),
    )
    sweep_axes = (SweepAxis("bitrate", "kbps", "kb/s", {"codec": "mp3"}, comes_last=True),)
    fits_broadcast_chain = True

    @model_validator(mode="after")
    def _check_bit_rate(self) -> "Codec":
        if self.codec == "mp3" and self.kbps > 64 and self.kbps not in _HIGH_MP3_KBPS:
            raise ValueError(f"MP3 has no rate of {self.kbps} kb/s; use one of {', '.join(map(str, _HIGH_MP3_KBPS))}")
        if self.codec == "mp3" and self.kbps % 8:
            raise ValueError(f"MP3 has no rate of {self.kbps} kb/s; use a bit rate that is a multiple of 8")
        return self

    def annotation(self) -> tuple[object, ...]:
        return self.codec, self.kbps

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.codec_round_trip import through_codec

        if self.codec != "mp3" and self.kbps > _HIGHEST_MONO_KBPS and has_one_channel(audio):
            # The encoder cannot spend this many bits on one channel, so the audio is encoded as stereo.
            return self.apply(audio.repeat(2, axis=1), context).mean(axis=1, keepdims=True)
        # If the peak exceeds full scale, attenuate the whole signal so that the encoder does not clip.
        peak = np.float32(max(np.abs(audio).max(), 1))
        return through_codec(audio / peak, context.rate, self.codec, self.kbps)


class Compression(Effect, frozen=True):
    """Dynamic range compression with FFmpeg's `acompressor` filter, which has no look-ahead.

    The music is normalised to -24 LUFS before any effect is applied, so choose `threshold_db` relative to that
    loudness.
    """

    effect: Literal["compression"]
    ratio: Annotated[float, Field(gt=1, le=20)]
    threshold_db: Annotated[float, Field(ge=-60, le=0)] = -36
    columns = (Column("compression", tag=tag_if_set("compression")),)
    sweep_axes = (SweepAxis("compression", "ratio", "to 1", comes_last=True),)
    fits_broadcast_chain = True

    def makeup_db(self, lufs: float) -> float:
        return max(lufs - self.threshold_db, 0) * (1 - 1 / self.ratio)

    def annotation(self) -> tuple[object, ...]:
        return (self.ratio,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.ffmpeg_io import apply_filters

        settings = {"ratio": self.ratio, "threshold": 10 ** (self.threshold_db / 20), "attack": 5, "release": 100}
        return apply_filters(
            audio, context.rate, lambda node: node.filter("acompressor", **settings), quick=has_one_channel(audio)
        )


class Clipping(Effect, frozen=True):
    """Hard clipping of the largest samples. If `percent` is 10, the top 10% of the non-silent samples are clipped."""

    effect: Literal["clipping"]
    percent: Annotated[float, Field(gt=0, le=90)]
    columns = (Column("clipping", tag=tag_if_set("clipping"), may_fail_verify=is_set),)
    sweep_axes = (SweepAxis("clipping", "percent", "%", comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        amplitudes = np.abs(audio)
        limit = np.quantile(amplitudes[amplitudes > 1e-5], 1 - self.percent / 100)
        return audio.clip(-limit, limit) / limit


class Dropouts(SeededEffect, frozen=True):
    """Gaps of silence that replace parts of the audio.

    Each gap lasts `milliseconds`, and `percent` is the percentage of the audio that is lost. The remaining audio keeps
    its timing.
    """

    effect: Literal["dropouts"]
    percent: Annotated[float, Field(ge=1, le=50)]
    milliseconds: Annotated[int, Field(ge=5, le=500)] = 60
    columns = (Column("dropouts", tag=tag_if_set("dropouts"), may_fail_verify=is_set),)
    sweep_axes = (SweepAxis("dropouts", "percent", "%", comes_last=True),)

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        rng = random.Random(self.seed)
        gap_length = min(round(self.milliseconds * context.rate / 1000), len(audio) // 2)
        gap_count = max(round(len(audio) * self.percent / 100 / gap_length), 1)
        # Divide the audio into equal periods, and silence one gap at a random position in each period.
        period = len(audio) // gap_count
        audio = audio.copy()
        for period_begin in range(0, gap_count * period, period):
            gap_begin = period_begin + int(rng.random() * (period - gap_length))
            audio[gap_begin : gap_begin + gap_length] = 0
        return audio
