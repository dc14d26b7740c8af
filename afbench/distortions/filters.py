"""Distortions that change the spectrum: high-pass and low-pass filters, and a peaking equaliser."""

from typing import Annotated, Literal

from pydantic import Field

from afbench.common.samples import Audio
from afbench.distortions.effect import Effect, RenderContext, SweepAxis
from afbench.tables.columns import Column, tag_if_set

Hertz = Annotated[int, Field(ge=20, le=20_000)]


class _ButterworthFilter(Effect, frozen=True):
    """A second-order Butterworth filter with a cutoff of `hertz`, like FFmpeg's `highpass` and `lowpass` filters."""

    fits_broadcast_chain = True
    hertz: Hertz

    def fits(self, rate: int) -> bool:
        return self.hertz < rate / 2

    def annotation(self) -> tuple[object, ...]:
        return (self.hertz,)

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import analogue_impulse_response, convolve

        numerator = [1, 0, 0] if self.effect == "high_pass" else [1]
        return convolve(audio, analogue_impulse_response(numerator, [1, 2**0.5, 1], self.hertz, context.rate))


class HighPass(_ButterworthFilter, frozen=True):
    """A high-pass filter, which attenuates the frequencies below `hertz`."""

    effect: Literal["high_pass"]
    columns = (Column("high_pass", tag=tag_if_set("high-pass")),)
    sweep_axes = (SweepAxis("high_pass", "hertz", "Hz"),)


class LowPass(_ButterworthFilter, frozen=True):
    """A low-pass filter, which attenuates the frequencies above `hertz`."""

    effect: Literal["low_pass"]
    columns = (Column("low_pass", tag=tag_if_set("low-pass")),)
    sweep_axes = (SweepAxis("low_pass", "hertz", "Hz"),)


class Equalizer(Effect, frozen=True):
    """A peaking filter that applies a gain of `gain_db` around `hertz`. A higher `q` gives a narrower peak."""

    effect: Literal["equalizer"]
    hertz: Annotated[int, Field(ge=60, le=20_000)]
    gain_db: Annotated[float, Field(ge=-24, le=24)]
    q: Annotated[float, Field(ge=0.2, le=4)] = 1
    columns = (Column("eq_hertz", tag=tag_if_set("equalizer")), Column("eq_gain", "detail"))

    def fits(self, rate: int) -> bool:
        return self.hertz < rate / 2

    def annotation(self) -> tuple[object, ...]:
        return self.hertz, self.gain_db

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        from afbench.audio.convolution import analogue_impulse_response, convolve

        sqrt_gain = 10 ** (self.gain_db / 40)
        numerator = [1, sqrt_gain / self.q, 1]
        denominator = [1, 1 / (sqrt_gain * self.q), 1]
        return convolve(audio, analogue_impulse_response(numerator, denominator, self.hertz, context.rate))
