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


class Equalizer(Effect, frozen=True):
    """A bell of `gain_db` around `hertz`; the higher `q`, the narrower."""

    effect: Literal["equalizer"]
    hertz: Annotated[int, Field(ge=60, le=20_000)]
    gain_db: Annotated[float, Field(ge=-24, le=24)]
    q: Annotated[float, Field(ge=0.2, le=4)] = 1
    columns = ("eq_hertz", "eq_gain")

    def fits(self, rate: int) -> bool:
        return self.hertz < rate / 2

    def annotation(self) -> tuple[object, ...]:
        return self.hertz, self.gain_db

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        root = 10 ** (self.gain_db / 40)
        return convolved(audio, analogue([1, root / self.q, 1], [1, 1 / (root * self.q), 1], self.hertz, studio.rate))
