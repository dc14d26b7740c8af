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
        if self.name not in SWEEP_AXES:
            stages = [self._with_parameter(stage, value) for stage in base.stages]
            return base.model_copy(update={"chunks": chunks, "stages": stages})
        effect_name, axis = SWEEP_AXES[self.name]
        swept_option = Option.model_validate({"effect": effect_name, **axis.fixed, axis.key: value})
        stages = [
            EffectStage(one_of=[_disable_if_conflicting(option, swept_option) for option in stage.one_of])
            for stage in base.stages
        ]
        stages.insert(len(stages) if axis.comes_last else 0, EffectStage(one_of=[swept_option]))
        return base.model_copy(update={"chunks": chunks, "stages": stages})

    def _with_parameter(self, stage: EffectStage, value: float) -> EffectStage:
        """Set a parameter of the user's own effects to `value`. A stage that has such effects always applies one."""
        options = [
            Option.model_validate(option.model_dump() | {self.name: value})
            for option in stage.one_of
            if self.name in option.parameters
        ]
        return EffectStage(one_of=options) if options else stage


def _disable_if_conflicting(option: Option, swept: Option) -> Option:
    """Disable a profile's `option` if it conflicts with the `swept` effect, and otherwise return it unchanged.

    An option is one of the effects from which a stage of the profile chooses at random. Two effects conflict if they
    write to the same annotation column, as two tempo changes do. A disabled option applies no distortion, but it is
    chosen as often as before, so the probabilities of the other options do not change.
    """
    clashes = option.kind and swept.kind and set(option.kind.column_names()) & set(swept.kind.column_names())
    return Option(effect="none", weight=option.weight) if clashes else option


def parse_sweep(text: str, rate: int, profile: Profile) -> Sweep:
    """Parse and validate a sweep written as `NAME=FROM:TO:STEP` or `NAME=A,B,C`, for a sample rate of `rate` Hz.

    The name may also be a parameter of one of the user's own effects in `profile`.
    """
    parameters = sorted({key for option in profile.options for key in option.parameters})
    name, _, values_text = text.partition("=")
    normalised_name = name.strip().lower().replace("-", "_").replace("bit_rate", "bitrate")
    built_in = [*SWEEP_AXES, "length"]
    name = (
        name.strip() if name.strip() in parameters else require_choice(normalised_name, built_in + parameters, "sweep")
    )
    if name in parameters and name in built_in:
        raise UsageError(f"--sweep {name} could mean afbench's own {name} or the profile's; rename it in the profile.")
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
    if name in ("high_pass", "low_pass") and max(values) >= rate / 2:
        raise UsageError(
            f"--sweep {text} reaches half the sample rate, where a filter does nothing; use values below {rate / 2:g} "
            "Hz."
        )
    sweep = Sweep(name, tuple(values))
    try:
        for value in values:
            sweep.profile(profile if name in parameters else Profile(), value)
    except ValidationError as error:
        raise UsageError(f"--sweep {text}: {describe_validation_error(error, ())}") from None
    return sweep
