"""The distortions that can be applied to the excerpts in a query.

Each distortion is a subclass of `Effect`. The class defines the distortion's parameters, its signal processing, the
annotation columns and tags that describe it, and the parameters that `--sweep` can vary. To add a distortion, write its
class in a new module of this package, and add the module's name to `MODULES`.

The scoring code imports this package to read the columns and tags, and must not load any audio libraries. An effect
therefore imports `afbench.audio` only inside the methods that process audio.
"""

import functools
import importlib
import operator
from typing import TYPE_CHECKING, get_args

from afbench.distortions.effect import Effect
from afbench.tables.columns import Column

MODULES = ("tempo_and_pitch", "filters", "reverberation", "microphone", "noise", "transmission", "edits", "custom")


def _effects_in(module: str) -> dict[str, type[Effect]]:
    """Return the effect classes in `module`, keyed by the name that each one declares in its `effect` field."""
    members = vars(importlib.import_module(f"{__name__}.{module}")).values()
    classes = [member for member in members if isinstance(member, type) and issubclass(member, Effect)]
    return {
        name: effect_class
        for effect_class in classes
        for name in get_args(effect_class.model_fields["effect"].annotation)
    }


EFFECTS = {name: effect for module in MODULES for name, effect in _effects_in(module).items()}
# Several effects can share an annotation column, so the columns are deduplicated by name.
_COLUMNS_BY_NAME = {column.name: column for effect in EFFECTS.values() for column in effect.columns}
COLUMNS: list[Column] = list(_COLUMNS_BY_NAME.values())
# The keys are the names that `--sweep` accepts. (`--sweep` also accepts `length`, which is not an effect.) Each value
# is an effect's name and a `SweepAxis`, which says which parameter of that effect is varied.
SWEEP_AXES = {axis.name: (name, axis) for name, effect in EFFECTS.items() for axis in effect.sweep_axes}

# At run time, `AnyEffect` is the union of all effect classes, which pydantic uses to parse a recipe's effects.
if TYPE_CHECKING:
    AnyEffect = Effect
else:
    AnyEffect = functools.reduce(operator.or_, EFFECTS.values())
