"""A matcher is a family of settings. `run` tries them all, and `match` takes one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from afbench.common.errors import UsageError, require_choice

Value = str | bool | int | float
Choice = str | Sequence[str] | Mapping[str, Value]  # a setting's name, `KEY=VALUE`, several of those, or values by key


@dataclass(frozen=True)
class Setting:
    """Values for a matcher's parameters, with a `name` if its author gave them one."""

    values: Mapping[str, Value] = field(default_factory=dict)
    name: str = ""

    @property
    def label(self) -> str:
        return self.name or ", ".join(f"{key}={as_argument(value)}" for key, value in self.values.items())


def as_argument(value: Value) -> str:
    """As TOML writes it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def choose_setting(settings: Sequence[Setting], choice: Choice) -> Setting:
    """The setting that `choice` names, or else the first, with the values that `choice` gives."""
    if isinstance(choice, Mapping):
        names, given = [], dict(choice)
    else:
        typed = [choice] if isinstance(choice, str) else choice
        words = [word for text in typed for word in re.split(r", (?=\w+=)", text)]  # as in a setting's label
        names = [word for word in words if "=" not in word]
        given = {key.strip(): value for key, _, value in (word.partition("=") for word in words if "=" in word)}
    named = {setting.name: setting for setting in settings if setting.name}
    if len(names) > 1 or (names and not named):
        raise UsageError(
            f"--set takes KEY=VALUE, or the name of one setting; the names are: {', '.join(named) or 'none'}."
        )
    base = named[require_choice(names[0], named, "setting")] if names else settings[0]
    for key in given:
        require_choice(key, base.values, "key of a setting")
    return Setting({**base.values, **given}) if given else base
