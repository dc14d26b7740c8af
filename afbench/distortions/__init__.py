"""The distortions. Each is an `Effect` class that carries its values, columns, tags, sweep axes and signal processing.

To add one, write it in a new module of this package, and name that module in `MODULES`.
Scoring reads the columns and tags from here, so an effect imports `afbench.audio` only inside `apply`.
"""

import functools
import importlib
import operator
from typing import TYPE_CHECKING, get_args

from afbench.distortions.effect import Effect
from afbench.tables.columns import Column

MODULES = ("tempo_and_pitch", "filters", "reverberation", "microphone", "noise", "transmission")


def _effects_in(module: str) -> dict[str, type[Effect]]:
    """The module's effects, by the name that each gives itself in its `effect` field."""
    members = vars(importlib.import_module(f"{__name__}.{module}")).values()
    classes = [member for member in members if isinstance(member, type) and issubclass(member, Effect)]
    return {name: effect for effect in classes for name in get_args(effect.model_fields["effect"].annotation)}


EFFECTS = {name: effect for module in MODULES for name, effect in _effects_in(module).items()}
COLUMNS: list[Column] = list({column.name: column for one in EFFECTS.values() for column in one.columns}.values())
SWEEP_AXES = {axis.name: (name, axis) for name, effect in EFFECTS.items() for axis in effect.sweep_axes}

if TYPE_CHECKING:
    AnyEffect = Effect
else:
    AnyEffect = functools.reduce(operator.or_, EFFECTS.values())
