"""A sweep: the same excerpts at each value of one distortion."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import ValidationError

from afbench.common.errors import UsageError, one_of
from afbench.generation.draws import Steps
from afbench.generation.profile import Chunks, Option, Profile, Stage
from afbench.generation.strict import explained

_MOST_VALUES = 200


class _Axis(NamedTuple):
    key: str
    option: dict[str, Any]
    last: bool = False  # whether it comes after the profile's stages, as noise and codecs do


_AXES = {
    "tempo": _Axis("percent", {"effect": "tempo"}),
    "pitch": _Axis("cents", {"effect": "pitch"}),
    "speed": _Axis("percent", {"effect": "speed"}),
    "high_pass": _Axis("hertz", {"effect": "high_pass"}),
    "low_pass": _Axis("hertz", {"effect": "low_pass"}),
    "echo": _Axis("delay_ms", {"effect": "echo", "decay": 0.5}),
    "room": _Axis("decay_seconds", {"effect": "room"}),
    "snr": _Axis("snr", {"effect": "continuous_noise", "color": "pink"}, last=True),
    "speech": _Axis("snr", {"effect": "speech"}, last=True),
    "compression": _Axis("ratio", {"effect": "compression"}, last=True),
    "clipping": _Axis("percent", {"effect": "clipping"}, last=True),
    "dropouts": _Axis("percent", {"effect": "dropouts"}, last=True),
    "bitrate": _Axis("kbps", {"effect": "codec", "codec": "mp3"}, last=True),
}


@dataclass(frozen=True)
class Sweep:
    name: str
    values: tuple[float, ...]

    def profile(self, base: Profile, value: float) -> Profile:
        """`base` with one chunk in each query, and with this value in place of whatever it would draw for it.

        In a sweep of length, every value draws the longest excerpt, and the plan cuts it.
        """
        lengths = dict.fromkeys(("shortest", "longest"), max(self.values)) if self.name == "length" else {}
        chunks = Chunks.model_validate(base.chunks.model_dump() | lengths | {"per_query": 1, "extra_per_query": 0})
        if self.name == "length":
            Chunks(shortest=value, longest=value)  # refuses a length that no profile could have
            return base.model_copy(update={"chunks": chunks})
        axis = _AXES[self.name]
        swept = Option.model_validate({**axis.option, axis.key: value})
        stages = [Stage(one_of=[_unless_it_clashes(option, swept) for option in stage.one_of]) for stage in base.stages]
        stages.insert(len(stages) if axis.last else 0, Stage(one_of=[swept]))
        return base.model_copy(update={"chunks": chunks, "stages": stages})


def _unless_it_clashes(option: Option, swept: Option) -> Option:
    clashes = option.kind and swept.kind and set(option.kind.columns) & set(swept.kind.columns)
    return Option(effect="none", weight=option.weight) if clashes else option


def parse_sweep(text: str, rate: int) -> Sweep:
    """`NAME=FROM:TO:STEP`, or `NAME=A,B,C`."""
    name, _, given = text.partition("=")
    name = one_of(name.strip().lower().replace("-", "_").replace("bit_rate", "bitrate"), [*_AXES, "length"], "sweep")
    try:
        if ":" in given:
            steps = Steps.model_validate(dict(zip(("from", "to", "step"), given.split(":"), strict=True)))
            values = [steps[at] for at in range(min(len(steps), _MOST_VALUES + 1))]
        else:
            values = sorted({round(float(value), 6) for value in given.split(",")})
    except (ValueError, OverflowError):
        raise UsageError(f"--sweep {text} cannot be read; write it as tempo=70:130:5 or as snr=0,5,10.") from None
    if len(values) > _MOST_VALUES:
        raise UsageError(f"--sweep {text} has more than the limit of {_MOST_VALUES} values; take larger steps.")
    if name.endswith("_pass") and max(values) >= rate / 2:
        raise UsageError(f"--sweep {text} reaches half the sample rate, where a filter does nothing; stop below it.")
    sweep = Sweep(name, tuple(values))
    try:
        for value in values:
            sweep.profile(Profile(), value)
    except ValidationError as error:
        raise UsageError(f"--sweep {text}: {explained(error, ())}") from None
    return sweep
