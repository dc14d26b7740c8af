"""Changes to the spectrum."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.signal import butter, sosfilt

from afbench.audio.graphs import Audio
from afbench.generation.effects.base import Effect, Studio

Hertz = Annotated[int, Field(ge=20, le=20_000)]


def _through(sections: np.ndarray, audio: Audio) -> Audio:
    return sosfilt(sections, audio, axis=0).astype(np.float32)


class _Pass(Effect, frozen=True):
    """A second-order Butterworth filter, as FFmpeg's `highpass` and `lowpass` are."""

    hertz: Hertz

    def fits(self, rate: int) -> bool:
        return self.hertz < rate / 2

    def annotation(self) -> tuple[object, ...]:
        return (self.hertz,)

    def apply(self, audio: Audio, studio: Studio) -> Audio:
        side: Literal["highpass", "lowpass"] = "highpass" if self.effect == "high_pass" else "lowpass"
        return _through(butter(2, self.hertz, side, fs=studio.rate, output="sos"), audio)


class HighPass(_Pass, frozen=True):
    effect: Literal["high_pass"]
    columns = ("high_pass",)


class LowPass(_Pass, frozen=True):
    effect: Literal["low_pass"]
    columns = ("low_pass",)
