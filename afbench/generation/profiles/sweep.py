"""Parse the `--sweep` option, and derive a profile for each value of the swept parameter.

A sweep renders the same excerpts at several values of one parameter, such as tempo or SNR, to show how a matcher's
accuracy depends on that parameter. A profile holds the rules for choosing excerpts and distortions at random.
"""

from dataclasses import dataclass

from pydantic import ValidationError

from afbench.common.errors import UsageError, require_choice
from afbench.common.validation import describe_validation_error
from afbench.distortions import SWEEP_AXES
from afbench.generation.profiles.distributions import Steps
from afbench.generation.profiles.profile import Chunks, EffectStage, Option, Profile

_MAX_VALUES = 200


@dataclass(frozen=True)
class Sweep:
    """The name of the swept parameter and the values that it takes."""

    name: str
    values: tuple[float, ...]

    def profile(self, base: Profile, value: float) -> Profile:
        """Return a copy of the `base` profile with one chunk per query and the swept parameter fixed at `value`.

        If the swept parameter is `length`, the returned profile always asks for an excerpt of the longest length in the
        sweep. `Plan` later shortens that excerpt to `value` seconds. The excerpts for all values therefore begin at the
        same point in the track.
        """
        lengths = dict.fromkeys(("shortest", "longest"), max(self.values)) if self.name == "length" else {}
        chunks = Chunks.model_validate(base.chunks.model_dump() | lengths | {"per_query": 1, "extra_per_query": 0})
        if self.name == "length":
            Chunks(shortest=value, longest=value)  # This raises an error if the length is out of range.
            return base.model_copy(update={"chunks": chunks})
        effect_name, axis = SWEEP_AXES[self.name]
        swept_option = Option.model_validate({"effect": effect_name, **axis.fixed, axis.key: value})
        stages = [
            EffectStage(one_of=[_disable_if_conflicting(option, swept_option) for option in stage.one_of])
            for stage in base.stages
        ]
        stages.insert(len(stages) if axis.comes_last else 0, EffectStage(one_of=[swept_option]))
        return base.model_copy(update={"chunks": chunks, "stages": stages})


def _disable_if_conflicting(option: Option, swept: Option) -> Option:
    """Disable a profile's `option` if it conflicts with the `swept` effect, and otherwise return it unchanged.

    An option is one of the effects from which a stage of the profile chooses at random. Two effects conflict if they
    write to the same annotation column, as two tempo changes do. A disabled option applies no distortion, but it is
    chosen as often as before, so the probabilities of the other options do not change.
    """
    clashes = option.kind and swept.kind and set(option.kind.column_names()) & set(swept.kind.column_names())
    return Option(effect="none", weight=option.weight) if clashes else option


def parse_sweep(text: str, rate: int) -> Sweep:
    """Parse and validate a sweep written as `NAME=FROM:TO:STEP` or `NAME=A,B,C`, for a sample rate of `rate` Hz."""
    name, _, values_text = text.partition("=")
    normalised_name = name.strip().lower().replace("-", "_").replace("bit_rate", "bitrate")
    name = require_choice(normalised_name, [*SWEEP_AXES, "length"], "sweep")
    try:
        if ":" in values_text:
            steps = Steps.model_validate(dict(zip(("from", "to", "step"), values_text.split(":"), strict=True)))
            values = [steps[index] for index in range(min(len(steps), _MAX_VALUES + 1))]
        else:
            values = sorted({round(float(value), 6) for value in values_text.split(",")})
    except (ValueError, OverflowError):
        raise UsageError(f"--sweep {text} cannot be read; write it as tempo=70:130:5 or as snr=0,5,10.") from None
    if len(values) > _MAX_VALUES:
        raise UsageError(f"--sweep {text} has more than the limit of {_MAX_VALUES} values; take larger steps.")
    if name.endswith("_pass") and max(values) >= rate / 2:
        raise UsageError(
            f"--sweep {text} reaches half the sample rate, where a filter does nothing; use values below {rate / 2:g} "
            "Hz."
        )
    sweep = Sweep(name, tuple(values))
    try:
        for value in values:
            sweep.profile(Profile(), value)
    except ValidationError as error:
        raise UsageError(f"--sweep {text}: {describe_validation_error(error, ())}") from None
    return sweep
