"""The distortions. A new one is a class in one of these modules and a name in `AnyEffect`."""

from typing import get_args

from afbench.generation.effects import filters, noise, space, timing
from afbench.generation.effects.base import Effect

AnyEffect = (
    timing.Tempo
    | timing.Pitch
    | timing.TempoAndPitch
    | filters.HighPass
    | filters.LowPass
    | space.Echo
    | space.Reverb
    | noise.ContinuousNoise
    | noise.PulsatingNoise
    | noise.SampleNoise
)
EFFECTS: dict[str, type[Effect]] = {
    get_args(kind.model_fields["effect"].annotation)[0]: kind for kind in get_args(AnyEffect)
}
