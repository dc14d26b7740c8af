"""Edits that uploaders make to a track: a drifting tempo, loops, cut-ups and tricks with the stereo channels."""

import itertools
import math
import random
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from afbench.common.samples import Audio, fit_to_length
from afbench.distortions.effect import Effect, MappedEffect, Piece, RenderContext, SeededEffect, SweepAxis
from afbench.tables.columns import Column, tag_if_set

# Each cut is faded for this many seconds on either side, so that it does not click.
_CUT_FADE_SECONDS = 0.003
# A drifting tempo changes this many times in each period, but no more often than once a second.
_STEPS_PER_PERIOD = 12
# Each piece of a drifting chunk is stretched with this many seconds of its neighbours, and crossfaded with them.
_STRETCH_MARGIN_SECONDS, _STRETCH_FADE_SECONDS = 0.3, 0.01
# After the centre is removed, at least this fraction of the power must be left. Otherwise the track is nearly mono, and
# only the noise of its codec would remain.
_MIN_SIDE_POWER = 0.003


def _edges(length: int, piece_length: int) -> list[int]:
    """Return the positions that cut `length` samples into pieces. A last piece of under half the length is not cut."""
    return [*range(0, max(length - piece_length // 2, 1), piece_length), length]


class Drift(SeededEffect, MappedEffect, frozen=True):
    """A tempo that rises and falls by up to `percent` per cent, and repeats that course every `period_seconds`.

    The tempo follows a sine wave in small steps. Unless `keep_pitch` is set, the pitch follows it, as on a worn tape.
    """

    effect: Literal["drift"]
    percent: Annotated[float, Field(gt=0, le=50)]
    period_seconds: Annotated[float, Field(ge=4, le=600)] = 24
    keep_pitch: bool = True
    columns = (Column("drift_percent", tag=tag_if_set("drift")),)
    sweep_axes = (SweepAxis("drift", "percent", "%"),)
    planned = ("seed", "pieces")
    job = "stretch"

    def fitted(self, length: int, rate: int, channels: int) -> Self:
        phase = random.Random(self.seed).random()
        pieces: list[Piece] = []
        edges = _edges(length, round(max(self.period_seconds / _STEPS_PER_PERIOD, 1) * rate))
        for source_begin, source_end in itertools.pairwise(edges):
            cycles = phase + (source_begin + source_end) / 2 / rate / self.period_seconds
            speed = 1 + self.percent / 100 * math.sin(2 * math.pi * cycles)
            begin = pieces[-1].end if pieces else 0
            piece = Piece(source_begin, source_end, begin, begin + round((source_end - source_begin) / speed))
            pieces.append(piece if self.keep_pitch else piece._replace(cents=round(1200 * math.log2(piece.speed), 6)))
        return self.model_copy(update={"pieces": pieces})

    def annotation(self) -> tuple[object, ...]:
        return (self.percent,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.decode import resample
        from afbench.audio.stretch import time_stretch

        rate = context.rate
        pieces = self.time_map(len(audio))
        margin, fade = round(_STRETCH_MARGIN_SECONDS * rate), round(_STRETCH_FADE_SECONDS * rate)
        padded = np.pad(audio, ((margin, margin), (0, 0)))
        # The output has `fade` extra samples at each end, which are dropped at the end.
        output = np.zeros((max(piece.end for piece in pieces) + 2 * fade, audio.shape[1]), np.float32)
        ramp = np.linspace(0, 1, 2 * fade, dtype=np.float32)[:, None]
        for piece in pieces:
            part = padded[piece.source_begin : piece.source_end + 2 * margin]
            if not part.any():
                continue
            part = (
                time_stretch(part, rate, piece.speed, 1)
                if self.keep_pitch
                else resample(part, rate * piece.speed, rate)
            )
            part = fit_to_length(part[round(margin / piece.speed) - fade :], piece.end - piece.begin + 2 * fade).copy()
            part[: 2 * fade] *= ramp
            part[-2 * fade :] *= ramp[::-1]
            output[piece.begin : piece.end + 2 * fade] += part
        return output[fade:-fade]


class _Rearrangement(MappedEffect, frozen=True):
    """A base class for effects that play pieces of `seconds` of their input in a new order, at the original speed."""

    seconds: Annotated[float, Field(ge=0.25, le=150)]

    def annotation(self) -> tuple[object, ...]:
        return (self.seconds,)

    def fits_length(self, length: int, rate: int) -> bool:
        return len(_edges(length, round(self.seconds * rate))) > 2

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        pieces = self.time_map(len(audio))
        output = np.zeros((max(piece.end for piece in pieces), audio.shape[1]), np.float32)
        for piece in pieces:
            part = fit_to_length(audio[piece.source_begin : piece.source_end], piece.end - piece.begin)
            distance_to_cut = np.minimum(np.arange(len(part)), np.arange(len(part))[::-1])
            envelope = np.minimum(distance_to_cut / (_CUT_FADE_SECONDS * context.rate), 1)
            output[piece.begin : piece.end] = part * envelope[:, None]
        return output


def _length_tag(name: str) -> Column:
    """Return the column for the length of an effect's pieces, which gives tags such as `loop:4s`."""
    return Column(f"{name}_seconds", tag=lambda seconds: f"{name}:{seconds:g}s")


class Loop(_Rearrangement, frozen=True):
    """A loop of the excerpt's first `seconds`, which is repeated for about as long as the excerpt lasts."""

    effect: Literal["loop"]
    columns = (_length_tag("loop"),)
    sweep_axes = (SweepAxis("loop", "seconds", "s"),)
    planned = ("pieces",)

    def fitted(self, length: int, rate: int, channels: int) -> Self:
        size = round(self.seconds * rate)
        pieces = [Piece(0, size, begin, begin + size) for begin in _edges(length, size)[:-1]]
        return self.model_copy(update={"pieces": pieces})


class CutUp(SeededEffect, _Rearrangement, frozen=True):
    """The excerpt cut into pieces of `seconds`, which are shuffled so that none follows its original predecessor."""

    effect: Literal["cut_up"]
    columns = (_length_tag("cut_up"),)
    sweep_axes = (SweepAxis("cut_up", "seconds", "s"),)
    planned = ("seed", "pieces")

    def fitted(self, length: int, rate: int, channels: int) -> Self:
        parts = list(itertools.pairwise(_edges(length, round(self.seconds * rate))))
        rng = random.Random(self.seed)
        # More than a third of all orders are acceptable, so this needs only a few attempts.
        while any(first[1] == second[0] for first, second in itertools.pairwise(parts)):
            rng.shuffle(parts)
        edges = itertools.accumulate((end - begin for begin, end in parts), initial=0)
        pieces = [Piece(*part, *place) for part, place in zip(parts, itertools.pairwise(edges), strict=True)]
        return self.model_copy(update={"pieces": pieces})


class Stereo(Effect, frozen=True):
    """A trick with the two channels.

    `left` and `right` keep that channel and silence the other. `inverted` reverses the polarity of the right channel,
    so that the centre cancels in a mono downmix. `centre_removed` plays the channels' difference in both channels.
    """

    effect: Literal["stereo"]
    trick: Literal["left", "right", "inverted", "centre_removed"]
    columns = (Column("stereo_trick", "word", tag=lambda trick: trick and f"stereo:{trick}"),)
    needs_stereo = True
    # Multiplying the samples by one of these matrices applies the trick.
    matrices: ClassVar[dict[str, list[list[float]]]] = {
        "left": [[1, 0], [0, 0]],
        "right": [[0, 0], [0, 1]],
        "inverted": [[1, 0], [0, -1]],
        "centre_removed": [[0.5, 0.5], [-0.5, -0.5]],
    }

    def annotation(self) -> tuple[object, ...]:
        return (self.trick,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.normalisation import SILENT, Inaudible

        result = audio @ np.array(self.matrices[self.trick], np.float32)
        if np.square(result).sum() < _MIN_SIDE_POWER * np.square(audio).sum():
            raise Inaudible(SILENT)
        return result
