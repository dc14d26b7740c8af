"""A sweep: the same excerpts at each value of one distortion."""

from dataclasses import dataclass

from pydantic import ValidationError

from afbench.common.errors import UsageError, require_choice
from afbench.common.validation import describe_fault
from afbench.distortions import SWEEP_AXES
from afbench.generation.profiles.distributions import Steps
from afbench.generation.profiles.profile import Chunks, EffectStage, Option, Profile

_MOST_VALUES = 200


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
        effect, axis = SWEEP_AXES[self.name]
        swept = Option.model_validate({"effect": effect, **axis.fixed, axis.key: value})
        stages = [
            EffectStage(one_of=[_unless_it_clashes(option, swept) for option in stage.one_of]) for stage in base.stages
        ]
        stages.insert(len(stages) if axis.comes_last else 0, EffectStage(one_of=[swept]))
        return base.model_copy(update={"chunks": chunks, "stages": stages})


def _unless_it_clashes(option: Option, swept: Option) -> Option:
    clashes = option.kind and swept.kind and set(option.kind.column_names()) & set(swept.kind.column_names())
    return Option(effect="none", weight=option.weight) if clashes else option


def parse_sweep(text: str, rate: int) -> Sweep:
    """`NAME=FROM:TO:STEP`, or `NAME=A,B,C`."""
    name, _, given = text.partition("=")
    name = require_choice(
        name.strip().lower().replace("-", "_").replace("bit_rate", "bitrate"), [*SWEEP_AXES, "length"], "sweep"
    )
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
        raise UsageError(f"--sweep {text}: {describe_fault(error, ())}") from None
    return sweep
