"""The matchers that afbench knows. To add one, write a module here and name it in `MatcherName`.

A module has `program(job)`, which says how to run the matcher, or raises an error that says how to install it.
It may have `SETTINGS`, a few `Setting`s with the same keys: its own defaults first. Modules whose names begin
with an underscore hold what several matchers share.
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


def builtin_program(name: str, job: "Job") -> "Program":
    return _module(name).program(job)


def builtin_settings(name: str) -> list[Setting]:
    return list(getattr(_module(name), "SETTINGS", ()))


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{require_choice(name, MATCHER_NAMES, 'matcher')}")
