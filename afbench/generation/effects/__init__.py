"""The distortions. A new one is a class in one of these modules and a name in `AnyEffect`."""

from typing import get_args

from afbench.generation.effects import damage, filters, noise, space, timing
from afbench.generation.effects.base import Effect

AnyEffect = (
    timing.Tempo
    | timing.Pitch
    | timing.TempoAndPitch
    | timing.Speed
    | filters.HighPass
    | filters.LowPass
    | filters.Equalizer
    | space.Echo
    | space.Reverb
    | space.Room
    | noise.ContinuousNoise
    | noise.PulsatingNoise
    | noise.SampleNoise
    | noise.Speech
    | damage.Codec
    | damage.Compression
    | damage.Clipping
    | damage.Dropouts
    | damage.Ladspa
)
EFFECTS: dict[str, type[Effect]] = {
    get_args(kind.model_fields["effect"].annotation)[0]: kind for kind in get_args(AnyEffect)
}
