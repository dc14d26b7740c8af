"""The names under which a run's matchers, their folders and their settings appear."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.matchers.adapting import MatcherSpec, spec_of
from afbench.matchers.builtin import MatcherName
from afbench.matchers.python_adapters import Embedder, Matcher
from afbench.matchers.settings import Setting

AnyMatcher = MatcherName | PathLike | Matcher | Embedder
Matchers = Sequence[AnyMatcher] | Mapping[str, AnyMatcher]
_LONGEST_NAME = 100
_MOST_FOLDERS_SHOWN = 20


def matcher_specs(matchers: Matchers) -> list[MatcherSpec]:
    """Build a spec for each matcher of a run, under a name of its own."""
    several = [matchers] if isinstance(matchers, str | os.PathLike) or not isinstance(matchers, Iterable) else matchers
    pairs = several.items() if isinstance(several, Mapping) else ((None, one) for one in several)
    specs: list[MatcherSpec] = []
    for given, matcher in pairs:
        spec = _checked_spec(matcher)
        if given is not None and not (
            isinstance(given, str) and given.strip() and given.isprintable() and len(given) <= _LONGEST_NAME
        ):
            raise UsageError(
                f"{given!r:.60} is no name for a matcher; give one line of at most {_LONGEST_NAME} characters."
            )
        if folder_name(name := given or spec.name) in (folder_name(other.name) for other in specs):
            raise UsageError(f"Two matchers are called {name}; give each its own name, in its TOML file or in a dict.")
        specs.append(replace(spec, name=name))
    if not specs:
        raise UsageError("No matcher was given; name at least one, such as baseline.")
    return specs


def _checked_spec(matcher: AnyMatcher) -> MatcherSpec:
    if isinstance(matcher, type):
        raise UsageError(f"{matcher.__name__} is a class; give an object of it, as in {matcher.__name__}().")
    if not (isinstance(matcher, str | os.PathLike | Matcher) or callable(matcher)):
        raise UsageError(
            f"{matcher!r:.60} is no matcher. Give a name, a TOML file, an object with index(paths) and query(path), "
            "or a function from samples to embeddings."
        )
    return spec_of(matcher)


def folder_name(name: str) -> str:
    """Return a name in a form that is safe for a folder."""
    return re.sub(r"[^\w-]", "_", name).lower()


def matches_folder(out: Path, name: str) -> Path:
    """Return the folder of a matcher's matches and logs in the run folder `out`."""
    return out / "matches" / folder_name(name)


def with_short_paths(settings: Sequence[Setting], out: Path) -> list[Setting]:
    """Cut the paths in the settings' values down to the fewest last folders that still tell the settings apart."""
    for folders in range(_MOST_FOLDERS_SHOWN):
        shortened = [
            {key: without_paths(value, out, folders) if isinstance(value, str) else value for key, value in values}
            for values in (setting.values.items() for setting in settings)
        ]
        if len({Setting(values).label for values in shortened}) == len(settings):
            return [Setting(values, setting.name) for values, setting in zip(shortened, settings, strict=True)]
    return list(settings)


def without_paths(text: str, out: Path, folders: int = 0) -> str:
    """Shorten the paths in a text, because results are passed around.

    A path within the run is given from there. Any other keeps its file name and its last `folders`.
    """

    def last_folders(path: re.Match[str]) -> str:
        return "".join(re.findall(r"[^/\\]+[/\\]", path[0])[-folders:]) if folders else ""

    for folder in (out.absolute(), out):
        text = re.sub(rf"(?<![\w/.-]){re.escape(f'{folder}{os.sep}')}", "", text)
    return re.sub(r"""(?<![\w.:/])(?:[A-Z]:)?(?:[/\\][^\s/\\"']+)+[/\\](?=[^\s/\\])""", last_folders, text)
