"""The name that each matcher of a run goes by."""

import os
from collections.abc import Iterable, Mapping, Sequence

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.leaderboard.entries import folder_name
from afbench.matchers.adapting import adapter_of
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName
from afbench.matchers.program import Job
from afbench.matchers.python_adapters import Embedder, Matcher

AnyMatcher = MatcherName | PathLike | Matcher | Embedder
Matchers = Sequence[AnyMatcher] | Mapping[str, AnyMatcher]
_LONGEST_NAME = 100


def by_name(matchers: Matchers) -> dict[str, AnyMatcher]:
    """A file that is wrong stops the run now; a matcher that is not installed fails later."""
    several = [matchers] if isinstance(matchers, str | os.PathLike) or not isinstance(matchers, Iterable) else matchers
    pairs = several.items() if isinstance(several, Mapping) else ((None, one) for one in several)
    named: dict[str, AnyMatcher] = {}
    for given, matcher in pairs:
        own = _own_name(matcher)
        if given is not None and not (
            isinstance(given, str) and given.strip() and given.isprintable() and len(given) <= _LONGEST_NAME
        ):
            raise UsageError(
                f"{given!r:.60} is no name for a matcher; give one line of at most {_LONGEST_NAME} characters."
            )
        if folder_name(name := given or own) in map(folder_name, named):
            raise UsageError(f"Two matchers are called {name}; give each its own name, in its TOML file or in a dict.")
        named[name] = matcher
    if not named:
        raise UsageError("No matcher was given; name at least one, such as baseline.")
    return named


def _own_name(matcher: AnyMatcher) -> str:
    if isinstance(matcher, str | os.PathLike):
        return os.fspath(matcher) if matcher in MATCHER_NAMES else adapter_of(matcher, Job()).name
    if isinstance(matcher, type):
        raise UsageError(f"{matcher.__name__} is a class; give an object of it, as in {matcher.__name__}().")
    if not (isinstance(matcher, Matcher) or callable(matcher)):
        raise UsageError(
            f"{matcher!r:.60} is no matcher. Give a name, a TOML file, an object with index(paths) and query(path), "
            "or a function from samples to embeddings."
        )
    adapter_of(matcher, Job())  # which checks a function's attributes
    return getattr(matcher, "__name__", type(matcher).__name__)
