"""Resolve the `--difficulty`, `--profile` and `--sweep` options into one profile and an optional sweep.

A profile holds the rules for choosing excerpts and distortions at random. A difficulty is the name of a built-in
profile. A sweep renders each excerpt at several values of one parameter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from afbench.common.choices import Difficulty
from afbench.common.errors import UsageError, require_choice
from afbench.common.files import PathLike
from afbench.distortions import EFFECTS, SWEEP_AXES
from afbench.generation.profiles.profile import Profile, load_profile, parse_profile, with_sources
from afbench.generation.profiles.sweep import Sweep, parse_sweep


@dataclass(frozen=True)
class ChosenProfile:
    """The profile that the user selected, together with the sweep, if there is one.

    `name` is the name of the built-in profile or of the profile's file, and is None if the profile came from neither.
    `sweep_text` is the sweep as the user wrote it, such as `tempo=70:130:5`.
    """

    name: str | None
    profile: Profile
    sweep: Sweep | None
    sweep_text: str | None

    @property
    def typical(self) -> Profile:
        """Return the profile with the sweep's first value applied, or unchanged if there is no sweep.

        Callers use this profile to find out which audio tools the dataset needs, and which kinds of user-supplied
        recording, such as noise or speech.
        """
        return self.sweep.profile(self.profile, self.sweep.values[0]) if self.sweep else self.profile

    @property
    def recordings(self) -> set[str]:
        """Return the kinds of user-supplied recording, such as `noise`, that the profile's effects can use."""
        kinds = {effect.recordings for effect in self.typical.effects}
        if mix := self.profile.programme:
            return {"speech", "negatives"} if mix.unknown_music else {"speech"}
        if self.sweep and self.sweep.name in SWEEP_AXES:
            effect_name, axis = SWEEP_AXES[self.sweep.name]
            if axis.is_synthetic:
                return kinds - {EFFECTS[effect_name].recordings}
        return kinds


def choose_profile(
    difficulty: str | None, profile: PathLike | Mapping[str, Any] | None, sweep: str | None, rate: int
) -> ChosenProfile:
    """Load the profile and parse the sweep that the user's options select.

    If only `sweep` is set, the profile has no distortions, so the swept distortion is the only one in the queries. If
    no option is set, the profile is `hard`. `rate` is the sample rate of the queries.
    """
    if difficulty and profile:
        raise UsageError("A difficulty is a built-in profile; give --difficulty or --profile, not both.")
    if isinstance(profile, Mapping):
        name, loaded = None, parse_profile(with_sources(profile, Path(), "The profile"), "The profile")
    elif sweep and not difficulty and not profile:
        description = "The same excerpts at each value of one distortion, and otherwise clean."
        name, loaded = None, Profile(description=description)
    else:
        source = profile or require_choice(difficulty or "hard", get_args(Difficulty), "difficulty")
        name, loaded = Path(source).name, load_profile(source)
    return ChosenProfile(name, loaded, parse_sweep(sweep, rate, loaded) if sweep else None, sweep)
