"""Changes to the spectrum."""

from typing import Annotated, Literal

from pydantic import Field

from afbench.audio.graphs import Audio
from afbench.audio.spectra import analogue, convolved
from afbench.generation.effects.base import Effect, Studio

Hertz = Annotated[int, Field(ge=20, le=20_000)]


class _Pass(Effect, frozen=True):
    """A second-order Butterworth filter, as FFmpeg's `highpass` and `lowpass` are."""

    hertz: Hertz

    def fits(self, rate: int) -> bool:
        return self.hertz < rate / 2

    def annotation(self) -> tuple[object, ...]:
        return (self.hertz,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        numerator = [1, 0, 0] if self.effect == "high_pass" else [1]
        return convolved(audio, analogue(numerator, [1, 2**0.5, 1], self.hertz, studio.rate))


class HighPass(_Pass, frozen=True):
    effect: Literal["high_pass"]
    columns = ("high_pass",)


class LowPass(_Pass, frozen=True):
    effect: Literal["low_pass"]
    columns = ("low_pass",)
