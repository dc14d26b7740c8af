"""Represent a matcher's settings, and choose one from the user's `--set` option.

A *setting* is one set of values for a matcher's parameters. `afbench run` tries all of a matcher's settings, whereas
`afbench match` uses one.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from afbench.common.errors import UsageError, require_choice

Value = str | bool | int | float
# A user chooses a setting by its name, by `KEY=VALUE`, by a sequence of such strings, or by a mapping of values.
Choice = str | Sequence[str] | Mapping[str, Value]


@dataclass(frozen=True)
class Setting:
    """One set of values for a matcher's parameters. `name` is empty unless the matcher's author named the setting."""

    values: Mapping[str, Value] = field(default_factory=dict)
    name: str = ""

    @property
    def label(self) -> str:
        """Return the setting's name or, if it has none, its values in the form `key=value, key=value`."""
        return self.name or ", ".join(f"{key}={as_argument(value)}" for key, value in self.values.items())


def as_argument(value: Value) -> str:
    """Format a value as a command-line argument. Booleans become `true` and `false`, as in TOML."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def choose_setting(
    settings: Sequence[Setting], choice: Choice, extra_keys: Sequence[str] | None = ()
) -> Setting | None:
    """Return the setting that the user's `choice` describes.

    For example, `["fast", "density=70"]` selects the setting named "fast" and changes its density to 70. If `choice`
    contains no name, the changes are applied to the first of the `settings`.

    `extra_keys` may be set even if the settings do not have them. If there are no `settings` and `choice` sets none of
    the extra keys, the choice does not apply to the matcher, and the result is None. If `extra_keys` is None, every key
    is accepted, because the matcher checks the keys itself.
    """
    names: list[str] = []
    overrides: dict[str, Value] = {}
    if isinstance(choice, Mapping):
        overrides.update(choice)
    else:
        texts = [choice] if isinstance(choice, str) else choice
        # A string may hold several assignments, as in "a=1, b=2", so that users can paste the text of `Setting.label`.
        words = [word for text in texts for word in re.split(r", (?=\w+=)", text)]
        for word in words:
            if "=" in word:
                key, _, value = word.partition("=")
                overrides[key.strip()] = value
            else:
                names.append(word)
    if not settings and not overrides.keys() & (extra_keys or ()):
        return None
    named = {setting.name: setting for setting in settings if setting.name}
    if len(names) > 1 or (names and not named):
        raise UsageError(
            f"--set takes KEY=VALUE, or the name of one setting; the names are: {', '.join(named) or 'none'}."
        )
    base = named[require_choice(names[0], named, "setting")] if names else next(iter(settings), Setting())
    for key in overrides:
        if extra_keys is not None and key not in extra_keys:
            require_choice(key, [*base.values] or extra_keys, "key of a setting")
    return Setting({**base.values, **overrides}) if overrides else base
