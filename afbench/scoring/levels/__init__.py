"""The levels at which a matcher is scored. To add one, write a module here that has a `LEVEL`, and name it below."""

import importlib
from typing import TYPE_CHECKING, Literal, get_args

from afbench.common.errors import require_choice

if TYPE_CHECKING:
    from afbench.scoring.level import Level

LevelName = Literal["files", "boxes", "seconds", "coverage", "events", "structure", "effort", "identification"]
LevelChoice = Literal[LevelName, "all", "full"]
LEVEL_NAMES: tuple[str, ...] = get_args(LevelName)
_SEVERAL = {"seconds": ("boxes", "seconds"), "all": ("files", "boxes", "seconds"), "full": LEVEL_NAMES}


def level_named(name: str) -> "Level":
    return importlib.import_module(f"{__name__}.{require_choice(name, LEVEL_NAMES, 'level')}").LEVEL


def levels_chosen_by(choice: str) -> list["Level"]:
    """The levels that `evaluate --level` gives. As in Pex's toolkit, `seconds` comes with `boxes`."""
    require_choice(choice, get_args(LevelChoice), "level")
    return [level_named(name) for name in _SEVERAL.get(choice, (choice,))]
