"""Choose the names that a run's results use for its matchers, their folders and their settings.

A setting may be named after its parameter values, which can include paths. This module also shortens such paths, and
the paths in messages, before they are written to the results.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from afbench.common.errors import UsageError, require_choice
from afbench.common.files import PathLike
from afbench.matchers.builtin import MatcherName
from afbench.matchers.python_adapters import Embedder, Matcher
from afbench.matchers.settings import Setting, Value
from afbench.matchers.specs import MatcherSpec, spec_of

AnyMatcher = MatcherName | PathLike | Matcher | Embedder
Matchers = Sequence[AnyMatcher] | Mapping[str, AnyMatcher]
# A matcher's name becomes a folder name and a table cell, so it is limited to this many characters.
_LONGEST_NAME = 100
# A path in a setting is shown with as few parent folders as are needed to tell the settings apart. If this many folders
# or more would be needed, the whole path is shown.
_MOST_FOLDERS_SHOWN = 20


def matcher_specs(matchers: Matchers) -> list[MatcherSpec]:
    """Build a `MatcherSpec`, which holds a matcher's name and says how to run it, for each matcher of a run.

    `matchers` may be a list, a dict whose keys are the names to use, or a single matcher. A `UsageError` is raised if a
    name is invalid or is used twice.
    """
    if isinstance(matchers, str | os.PathLike) or not isinstance(matchers, Iterable):
        matchers = [matchers]
    named_matchers = matchers.items() if isinstance(matchers, Mapping) else ((None, matcher) for matcher in matchers)
    specs: list[MatcherSpec] = []
    for custom_name, matcher in named_matchers:
        spec = _checked_spec(matcher)
        if custom_name is not None and not _is_valid_name(custom_name):
            raise UsageError(
                f"{custom_name!r:.60} is not a valid name for a matcher; use one line of at most {_LONGEST_NAME} "
                "characters."
            )
        name = custom_name or spec.name
        if any(folder_name(name) == folder_name(existing.name) for existing in specs):
            raise UsageError(
                f"Two matchers are called {name}; change `name` in one matcher's TOML file. In Python, you can "
                "also pass the matchers as a dict whose keys are their names."
            )
        specs.append(replace(spec, name=name))
    if not specs:
        raise UsageError("No matcher was given; pass at least one, such as the built-in matcher baseline.")
    return specs


def without_settings(specs: Sequence[MatcherSpec], skipped: str | Sequence[str]) -> list[MatcherSpec]:
    """Return `specs` without the settings in `skipped`, each of which is written as `MATCHER:SETTING`."""
    skipped = [skipped] if isinstance(skipped, str) else skipped
    choices = [f"{spec.name}:{setting.label}" for spec in specs for setting in spec.settings]
    if skipped and not choices:
        raise UsageError("None of these matchers has settings, so there is none to skip; remove --skip-setting.")
    for choice in skipped:
        require_choice(choice, choices, "setting")
    reduced = []
    for spec in specs:
        removed = [setting for setting in spec.settings if f"{spec.name}:{setting.label}" in skipped]
        kept = [setting for setting in spec.settings if setting not in removed]
        if removed and not kept:
            raise UsageError(f"--skip-setting removes every setting of {spec.name}; keep at least one.")
        reduced.append(replace(spec, settings=kept, skipped_settings=removed))
    return reduced


def _is_valid_name(name: object) -> bool:
    """Return whether `name` is one short line of printable text that is not blank."""
    return isinstance(name, str) and bool(name.strip()) and name.isprintable() and len(name) <= _LONGEST_NAME


def _checked_spec(matcher: AnyMatcher) -> MatcherSpec:
    """Build the spec of one matcher, or raise a `UsageError` if the argument cannot be a matcher."""
    if isinstance(matcher, type):
        raise UsageError(f"{matcher.__name__} is a class; pass an instance of it, as in {matcher.__name__}().")
    if not (isinstance(matcher, str | os.PathLike | Matcher) or callable(matcher)):
        raise UsageError(
            f"{matcher!r:.60} is not a matcher. Pass a name, a TOML file, an object with index(paths) and "
            "query(path), or a function that turns audio samples into embeddings."
        )
    return spec_of(matcher)


def folder_name(name: str) -> str:
    """Convert a name to a form that is safe to use as a folder name."""
    return re.sub(r"[^\w-]", "_", name).lower()


def matches_folder(out: Path, name: str) -> Path:
    """Return the folder that holds a matcher's matches and logs, inside the run folder `out`."""
    return out / "matches" / folder_name(name)


def with_short_paths(settings: Sequence[Setting], out: Path) -> list[Setting]:
    """Return the settings with the paths in their values shortened, while keeping the settings distinct.

    For example, `/data/a/model.pt` and `/data/b/model.pt` become `a/model.pt` and `b/model.pt`.
    """
    for folders in range(_MOST_FOLDERS_SHOWN):
        shortened = [_values_without_paths(setting, out, folders) for setting in settings]
        if len({Setting(values).label for values in shortened}) == len(settings):
            return [Setting(values, setting.name) for values, setting in zip(shortened, settings, strict=True)]
    return list(settings)


def _values_without_paths(setting: Setting, out: Path, folders: int) -> dict[str, Value]:
    """Return a setting's values, with `without_paths` applied to each value that is a string."""
    return {
        key: without_paths(value, out, folders) if isinstance(value, str) else value
        for key, value in setting.values.items()
    }


def without_paths(text: str, out: Path, folders: int = 0) -> str:
    """Shorten the paths in a text, so that results can be shared without revealing the user's folders.

    A path inside the run folder `out` becomes relative to that folder. Any other absolute path is reduced to its file
    name, preceded by as many parent folders as `folders` says. With `folders=1`, `/data/a/model.pt` becomes
    `a/model.pt`.
    """

    def last_folders(path: re.Match[str]) -> str:
        return "".join(re.findall(r"[^/\\]+[/\\]", path[0])[-folders:]) if folders else ""

    for folder in (out.absolute(), out):
        text = re.sub(rf"(?<![\w/.-]){re.escape(f'{folder}{os.sep}')}", "", text)
    # The pattern matches the folders of an absolute POSIX or Windows path, up to the file name.
    return re.sub(r"""(?<![\w.:/])(?:[A-Z]:)?(?:[/\\][^\s/\\"']+)+[/\\](?=[^\s/\\])""", last_folders, text)
