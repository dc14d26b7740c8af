"""Read and validate a matcher file, which is a TOML file that tells afbench how to run a user's program.

The file lists the command lines of the index step and the query step. It may also list settings, which are alternative
sets of parameter values. For example, a setting with `density = 20` replaces the placeholder `{density}` in the command
lines by 20.

The keys `window` and `hop` make afbench cut long queries into clips. A setting may have these keys too, and then
overrides the file's values. However, if the file uses `{window}` or `{hop}` as a placeholder, the setting's key of that
name is an ordinary parameter of the program.
"""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field, StrictFloat, StrictInt, ValidationError

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike
from afbench.common.limits import MAX_SETTINGS
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.formats import Form
from afbench.matchers.cache_keys import files_matching
from afbench.matchers.program import (
    BATCH_PLACEHOLDERS,
    ENV_PLACEHOLDERS,
    INDEX_PLACEHOLDERS,
    PLACEHOLDERS,
    Frames,
    Program,
    Wav,
    check_placeholders,
    fill_in,
)
from afbench.matchers.settings import Setting, Value, as_argument
from afbench.matchers.window import WINDOW_KEYS, Window, window_of
from afbench.tables.text import read_toml

_Arguments = Annotated[list[str], Field(min_length=1)]


class _Fields(StrictModel, frozen=True):
    """The keys of a matcher file, with their types and defaults."""

    name: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    version: str = ""
    training_data: Annotated[str, Field(max_length=1000)] = ""
    index: _Arguments | None = None
    query: _Arguments
    format: Form | None = None
    audio: Wav | None = None
    embeddings: Frames | None = None
    window: StrictFloat | None = None
    hop: StrictFloat | None = None
    env: dict[str, str | StrictInt] = {}
    depends: list[Annotated[str, Field(min_length=1)]] = []
    reuse: bool = False
    probes: bool = True  # Files for afbench 1.2 may have this key, which has no effect.
    lower_is_better: bool = False
    settings: dict[str, object] | list[dict[str, object]] = {}


def _parse_settings(path: PathLike, section: object) -> list[Setting]:
    """Parse and validate the `settings` section of the matcher file `path`.

    A single `[settings]` table is a grid, which gives one setting for every combination of its values. A series of
    `[[settings]]` tables gives one setting per table.
    """
    if isinstance(section, dict):
        axes = [values if isinstance(values, list) else [values] for values in section.values()]
        if not 0 < math.prod(map(len, axes)) <= MAX_SETTINGS:
            raise AfbenchError(
                f"{path}: the lists in [settings] must give 1 to {MAX_SETTINGS:,} combinations of values; "
                "check that no list is empty, or shorten the lists."
            )
        combinations = itertools.product(*axes) if section else ()
        settings = [Setting(dict(zip(section, values, strict=True))) for values in combinations]
    elif isinstance(section, list) and all(isinstance(table, dict) for table in section):
        if len(section) > MAX_SETTINGS:
            raise AfbenchError(
                f"{path} has {len(section):,} settings, over the limit of {MAX_SETTINGS:,}; remove some."
            )
        settings = []
        for table in section:
            parameters = {key: value for key, value in table.items() if key != "name"}
            settings.append(Setting(parameters, str(table.get("name", ""))))
    else:
        raise AfbenchError(f"{path}: settings must be one [settings] table, or several [[settings]] tables.")
    seen: set[str] = set()
    for number, setting in enumerate(settings, 1):
        if problem := _setting_problem(setting, settings[0], seen):
            raise AfbenchError(f"{path}, setting {number}: {problem}")
        seen |= {setting.label, repr(setting.values)}
    return settings


def _setting_problem(setting: Setting, first: Setting, seen: set[str]) -> str | None:
    """Return a description of what is wrong with `setting`, or None if it is valid.

    `first` is the file's first setting, and `seen` holds the labels and the values (as text) of earlier settings.
    """
    for key, value in setting.values.items():
        if not re.fullmatch(r"\w+", key) or key in (*PLACEHOLDERS, *BATCH_PLACEHOLDERS):
            return f"the parameter name {key!r} is one of afbench's placeholders, or is not a single word; rename it."
        if not isinstance(value, Value) or (isinstance(value, float) and not math.isfinite(value)):
            return f"{key} is {value!r}, but must be a string, a finite number, true or false."
    if setting.values.keys() != first.values.keys():
        return f"it must have the same keys as the first setting, which are {', '.join(first.values)}."
    if setting.label in seen or repr(setting.values) in seen:
        return "an earlier setting has the same name or the same values; remove one."
    return None


def _has_placeholder(file: _Fields, key: str) -> bool:
    """Return whether the file's steps or environment variables contain `key` in braces."""
    return any(f"{{{key}}}" in word for word in (*file.query, *(file.index or ()), *map(str, file.env.values())))


def _with_values(file: _Fields, setting: Setting | None) -> _Fields:
    """Return the file's fields with the values of `setting` substituted into the steps and environment variables."""
    if not setting or not setting.values:
        return file
    values = {key: as_argument(value) for key, value in setting.values.items()}
    for key in values:
        if key not in WINDOW_KEYS and not _has_placeholder(file, key):
            raise UsageError(
                f"no step has {{{key}}}, so the parameter {key} would have no effect; "
                f"add {{{key}}} to the index command, the query command or env, "
                f"or remove {key} from the settings."
            )
    index = [fill_in(word, values) for word in file.index or ()]
    query = [fill_in(word, values) for word in file.query]
    env = {name: fill_in(str(value), values) for name, value in file.env.items()}
    return file.model_copy(update={"index": index or None, "query": query, "env": env})


@dataclass(frozen=True)
class MatcherFile:
    """The parsed contents of a matcher file, from which the `Program` for any setting can be built."""

    path: Path
    fields: _Fields
    settings: list[Setting]

    @property
    def window_keys(self) -> list[str]:
        """Return those of `window` and `hop` that control cutting when a setting has them."""
        return [key for key in WINDOW_KEYS if not _has_placeholder(self.fields, key)]

    def window(self, setting: Setting | None) -> Window | None:
        """Validate and return the rule for cutting long queries with `setting`, or None if queries are passed whole."""
        values: dict[str, Value] = self.fields.model_dump(include=set(WINDOW_KEYS), exclude_none=True)
        if setting:
            values |= {key: setting.values[key] for key in self.window_keys if key in setting.values}
        try:
            return window_of(values)
        except UsageError as error:
            place = f"{self.path}, setting {setting.label}" if setting else self.path
            raise AfbenchError(f"{place}: {error}") from error

    def program(self, setting: Setting | None) -> Program:
        """Validate and return the program that the file describes, with the values of `setting` filled in."""
        folder = self.path.absolute().parent
        try:
            file = _with_values(self.fields, setting)
            env = {name: str(value) for name, value in file.env.items()}
            check_placeholders(file.index or (), INDEX_PLACEHOLDERS, "reference")
            check_placeholders(file.query, PLACEHOLDERS, "query")
            check_placeholders(list(env.values()), ENV_PLACEHOLDERS)
            _check_other_fields(file, env, folder)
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
            window=self.window(setting),
        )


def read_matcher_file(path: PathLike) -> MatcherFile:
    """Read a matcher file, and validate its keys and settings."""
    fields = read_toml(path)
    settings = _parse_settings(path, fields.get("settings", []))
    for step in ("index", "query"):
        if isinstance(fields.get(step), str):
            raise AfbenchError(
                f"{path}: {step} is one string, but it must be a list because afbench does not use a shell; "
                'write ["program", "argument", ...].'
            )
    if isinstance(fields.get("depends"), str):
        fields["depends"] = [fields["depends"]]
    for key in WINDOW_KEYS:
        value = fields.get(key, 1)
        if isinstance(value, bool) or not isinstance(value, int | float) or value <= 0:
            raise AfbenchError(
                f"{path}: {key} is {value!r}, but must be a positive number of seconds, as in {key} = 10; "
                "to pass queries whole, leave out window and hop."
            )
    try:
        file = MatcherFile(Path(path), _Fields.model_validate(fields), settings)
    except ValidationError as error:
        keys = [key for model in (_Fields, Wav, Frames) for key in model.model_fields]
        raise AfbenchError(f"{path}: {describe_validation_error(error, keys)}") from error
    # Every setting is checked now, so that a bad value does not end a run after the earlier settings have been tried.
    for setting in settings:
        file.window(setting)
    return file


def _check_other_fields(file: _Fields, env: dict[str, str], folder: Path) -> None:
    """Raise a `UsageError` if the file's embeddings, environment variables, arguments or `depends` are invalid."""
    if file.embeddings and not file.index:
        raise UsageError("embeddings need an index step; add an index command that writes the references' embeddings.")
    for name in env:
        if not name or "=" in name:
            raise UsageError(f"env has {name!r}, which cannot be the name of an environment variable; rename it.")
    if any("\0" in word for word in (*file.query, *(file.index or ()), *env, *env.values(), *file.depends)):
        raise UsageError("the character \\u0000 cannot be passed to a program; remove it.")
    for pattern in file.depends:
        if not files_matching(pattern, folder):
            raise UsageError(
                f"the pattern {pattern!r} in depends matches no file; fix it. Paths are relative to {folder}."
            )
