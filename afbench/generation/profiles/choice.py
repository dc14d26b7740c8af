"""The one profile that a difficulty, a profile and a sweep come to."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from afbench.common.choices import Difficulty
from afbench.common.errors import UsageError, require_choice
from afbench.common.files import PathLike
from afbench.distortions import EFFECTS, SWEEP_AXES
from afbench.generation.profiles.profile import Profile, load_profile, parse_profile
from afbench.generation.profiles.sweep import Sweep, parse_sweep


@dataclass(frozen=True)
class ChosenProfile:
    name: str | None
    profile: Profile
    sweep: Sweep | None
    sweep_text: str | None

    @property
    def typical(self) -> Profile:
        """The profile with the swept effect in it, which shows the tools and recordings that are needed."""
        return self.sweep.profile(self.profile, self.sweep.values[0]) if self.sweep else self.profile

    @property
    def recordings(self) -> set[str]:
        """The kinds of the user's recordings that it can use."""
        kinds = {effect.recordings for effect in self.typical.effects}
        effect, axis = SWEEP_AXES.get(self.sweep.name if self.sweep else "", ("", None))
        return kinds - {EFFECTS[effect].recordings} if axis and axis.is_synthetic else kinds


def choose_profile(
    difficulty: str | None, profile: PathLike | Mapping[str, Any] | None, sweep: str | None, rate: int
) -> ChosenProfile:
    if difficulty and profile:
        raise UsageError("A difficulty is a profile; give --difficulty or --profile, not both.")
    if isinstance(profile, Mapping):
        name, loaded = None, parse_profile(profile, "The profile")
    elif sweep and not difficulty and not profile:
        description = "The same excerpts at each value of one distortion, and otherwise clean."
        name, loaded = None, Profile(description=description)
    else:
        source = profile or require_choice(difficulty or "hard", get_args(Difficulty), "difficulty")
        name, loaded = Path(source).name, load_profile(source)
    return ChosenProfile(name, loaded, parse_sweep(sweep, rate) if sweep else None, sweep)
