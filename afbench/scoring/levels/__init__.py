"""The scoring levels, each of which is one way of comparing a matcher's matches with the annotations.

Each level's module describes what that level counts. To add a level, write a module in this package that defines
`LEVEL`, an instance of a `Level` subclass. Then add the module's name to `LevelName` below.
"""

import importlib
from typing import TYPE_CHECKING, Literal, get_args

from afbench.common.errors import require_choice

if TYPE_CHECKING:
    from afbench.scoring.level import Level

LevelName = Literal["files", "boxes", "seconds", "coverage", "events", "plays", "structure", "effort", "identification"]
LevelChoice = Literal[LevelName, "all", "full"]
LEVEL_NAMES: tuple[str, ...] = get_args(LevelName)
# These values of `--level` select more than one level.
_LEVEL_SETS = {"seconds": ("boxes", "seconds"), "all": ("files", "boxes", "seconds"), "full": LEVEL_NAMES}


def level_named(name: str) -> "Level":
    """Import and return the level with this name."""
    return importlib.import_module(f"{__name__}.{require_choice(name, LEVEL_NAMES, 'level')}").LEVEL


def levels_chosen_by(choice: str) -> list["Level"]:
    """Return the scoring levels that `evaluate --level` selects.

    As in Pex's toolkit, `seconds` also selects `boxes`, which compares rectangles of query time by reference time.
    """
    require_choice(choice, get_args(LevelChoice), "level")
    return [level_named(name) for name in _LEVEL_SETS.get(choice, (choice,))]
