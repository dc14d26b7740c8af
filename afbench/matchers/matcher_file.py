"""A matcher's file: the TOML that says how to run a user's program."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field, StrictInt, ValidationError

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike
from afbench.common.limits import MOST_SETTINGS
from afbench.common.validation import StrictModel, describe_fault
from afbench.formats import Form
from afbench.matchers.program import (
    ALL_OF,
    ENV_PLACEHOLDERS,
    INDEX_PLACEHOLDERS,
    PLACEHOLDERS,
    Frames,
    Program,
    Wav,
    check_placeholders,
    fill_in,
)
from afbench.matchers.revision import files_matching
from afbench.matchers.settings import Setting, Value, as_argument
from afbench.tables.text import read_toml

_Arguments = Annotated[list[str], Field(min_length=1)]


class _Fields(StrictModel, frozen=True):
    name: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    version: str = ""
    index: _Arguments | None = None
    query: _Arguments
    format: Form | None = None
    audio: Wav | None = None
    embeddings: Frames | None = None
    env: dict[str, str | StrictInt] = {}
    depends: list[Annotated[str, Field(min_length=1)]] = []
    reuse: bool = False
    probes: bool = True  # Files for afbench 1.2 may have this key, which has no effect.
    lower_is_better: bool = False
    settings: dict[str, object] | list[dict[str, object]] = {}


def _settings_in(path: PathLike, said: object) -> list[Setting]:
    """Every combination of the values under `[settings]`; or one setting for each `[[settings]]`."""
    if isinstance(said, dict):
        axes = [values if isinstance(values, list) else [values] for values in said.values()]
        if not 0 < math.prod(map(len, axes)) <= MOST_SETTINGS:
            raise AfbenchError(f"{path}: [settings] must make 1 to {MOST_SETTINGS:,} combinations; change its lists.")
        settings = [Setting(dict(zip(said, values, strict=True))) for values in itertools.product(*axes) if said]
    elif isinstance(said, list) and all(isinstance(table, dict) for table in said):
        if len(said) > MOST_SETTINGS:
            raise AfbenchError(f"{path} has {len(said):,} settings, over the limit of {MOST_SETTINGS:,}; remove some.")
        settings = [Setting({key: own[key] for key in own if key != "name"}, str(own.get("name", ""))) for own in said]
    else:
        raise AfbenchError(f"{path}: settings must be one [settings] table, or several [[settings]] tables.")
    seen: set[str] = set()
    for number, setting in enumerate(settings, 1):
        if fault := _fault_of(setting, settings[0], seen):
            raise AfbenchError(f"{path}, setting {number}: {fault}")
        seen |= {setting.label, repr(setting.values)}
    return settings


def _fault_of(setting: Setting, first: Setting, seen: set[str]) -> str | None:
    for key, value in setting.values.items():
        if not re.fullmatch(r"\w+", key) or key in (*PLACEHOLDERS, *ALL_OF):
            return f"{key!r} is one of afbench's placeholders, or is more than a word; rename it."
        if not isinstance(value, Value) or (isinstance(value, float) and not math.isfinite(value)):
            return f"{key} is {value!r}, but must be a text, a finite number, true or false."
    if setting.values.keys() != first.values.keys():
        return f"it must have the same keys as the first, which are {', '.join(first.values)}."
    if setting.label in seen or repr(setting.values) in seen:
        return "an earlier one has the same name or the same values; remove one."
    return None


def _with_values(file: _Fields, setting: Setting | None) -> _Fields:
    if not (values := {key: as_argument(value) for key, value in (setting.values if setting else {}).items()}):
        return file
    words = [*file.query, *(file.index or ()), *map(str, file.env.values())]
    for key in (key for key in values if not any(f"{{{key}}}" in word for word in words)):
        raise UsageError(f"no step has {{{key}}}, so that setting would change nothing; use it or remove it.")
    index, query = ([fill_in(word, values) for word in step] for step in (file.index or (), file.query))
    env = {name: fill_in(str(value), values) for name, value in file.env.items()}
    return file.model_copy(update={"index": index or None, "query": query, "env": env})


@dataclass(frozen=True)
class MatcherFile:
    """A matcher's file, read once."""

    path: Path
    fields: _Fields
    settings: list[Setting]

    def program(self, setting: Setting | None) -> Program:
        """Return the program with the values of `setting` filled in."""
        folder = self.path.absolute().parent
        try:
            file = _with_values(self.fields, setting)
            env = {name: str(value) for name, value in file.env.items()}
            check_placeholders(file.index or (), INDEX_PLACEHOLDERS, "reference")
            check_placeholders(file.query, PLACEHOLDERS, "query")
            check_placeholders(list(env.values()), ENV_PLACEHOLDERS)
            _check_the_rest(file, env, folder)
        except UsageError as error:
            raise AfbenchError(f"{self.path}: {error}") from error
        return Program(
            file.name or self.path.stem,
            file.query,
            file.index or (),
            form=file.format,
            audio=file.audio,
            embeddings=file.embeddings,
            env=env,
            folder=folder,
            depends=file.depends,
            version=file.version,
            reuse=file.reuse,
            lower_is_better=file.lower_is_better,
        )


def read_matcher_file(path: PathLike) -> MatcherFile:
    """Read a matcher's file, and check its keys and settings."""
    fields = read_toml(path)
    settings = _settings_in(path, fields.get("settings", []))
    for step in ("index", "query"):
        if isinstance(fields.get(step), str):
            raise AfbenchError(
                f'{path}: {step} is one string, but no shell runs it; write ["program", "argument", ...].'
            )
    if isinstance(fields.get("depends"), str):
        fields["depends"] = [fields["depends"]]
    try:
        return MatcherFile(Path(path), _Fields.model_validate(fields), settings)
    except ValidationError as error:
        keys = [key for model in (_Fields, Wav, Frames) for key in model.model_fields]
        raise AfbenchError(f"{path}: {describe_fault(error, keys)}") from error


def _check_the_rest(file: _Fields, env: dict[str, str], folder: Path) -> None:
    if file.embeddings and not file.index:
        raise UsageError("embeddings need an index step, which writes those of the references.")
    for name in env:
        if not name or "=" in name:
            raise UsageError(f"env has {name!r}, which cannot be the name of a variable; rename it.")
    if any("\0" in word for word in (*file.query, *(file.index or ()), *env, *env.values(), *file.depends)):
        raise UsageError("a program cannot be handed the character \\u0000; remove it.")
    for pattern in file.depends:
        if not files_matching(pattern, folder):
            raise UsageError(f"depends has {pattern!r}, which fits no file; mend it. Paths count from {folder}.")
