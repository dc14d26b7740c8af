"""Provide the built-in matchers, which users can run by name.

To add a matcher, write a module in this package and add its name to `MatcherName`. The module must define a function
`program(job)`. That function returns the `Program` that runs the matcher or, if the matcher is not installed, raises an
error that explains how to install it.

The module may also define `SETTINGS`, a short list of `Setting` objects that `afbench run` tries. The first setting
holds the matcher's own defaults. `OTHER_SETTINGS` lists any settings that are only run when a user names them. A module
with settings must validate them in `program`, for which it can use `_values.Parameters`.

Modules whose names begin with an underscore contain code that several matchers share.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Literal, get_args

from afbench.common.errors import require_choice
from afbench.matchers.settings import Setting

if TYPE_CHECKING:
    from afbench.matchers.program import Job, Program

MatcherName = Literal["baseline", "audfprint", "olaf", "chromaprint", "panako"]
MATCHER_NAMES: tuple[str, ...] = get_args(MatcherName)
_INDEPENDENT = "Developed independently of afbench."
# The leaderboard shows these statements of what each matcher was developed on.
TRAINING_DATA = {
    "baseline": "Developed by the authors of afbench, on its distortions and the 91 tracks of 'make music'.",
    "audfprint": _INDEPENDENT,
    "olaf": _INDEPENDENT,
    "chromaprint": "The fingerprints were developed independently of afbench, but the search is afbench's own.",
    "panako": _INDEPENDENT,
}


def builtin_program(name: str, job: "Job") -> "Program":
    """Return the `Program` that runs the built-in matcher `name`, or raise an error if it is not installed."""
    return _module(name).program(job)


def builtin_settings(name: str) -> list[Setting]:
    """Return the settings of the built-in matcher `name`. The list is empty if the matcher has no parameters."""
    return list(getattr(_module(name), "SETTINGS", ()))


def other_builtin_settings(name: str) -> list[Setting]:
    """Return the settings of the built-in matcher `name` that a user can select, but `afbench run` does not try."""
    return list(getattr(_module(name), "OTHER_SETTINGS", ()))


def _module(name: str) -> ModuleType:
    """Import the module of the built-in matcher `name`."""
    return importlib.import_module(f"{__name__}.{require_choice(name, MATCHER_NAMES, 'matcher')}")
