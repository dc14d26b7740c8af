"""How afbench tells a user that something is wrong or worth knowing."""

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("afbench")
_gathered: ContextVar[list[str] | None] = ContextVar("gathered notes", default=None)


class AfbenchError(Exception):
    """A fault in the input or the machine. The message names the place, the cause and the cure."""


class MachineError(AfbenchError):
    """A fault of this machine, such as a full disk. It stops a run, and is never counted as a matcher's failure."""


class UsageError(AfbenchError, ValueError):
    """An argument that can never be right, whatever the files hold."""


def note(message: str) -> None:
    """Say something that the user should know, and carry on."""
    if (gathered := _gathered.get()) is None:
        log.warning("%s", message)
    elif message not in gathered:
        gathered.append(message)


@contextmanager
def capture_notes() -> Iterator[list[str]]:
    """Yield a list that gets the body's notes in place of the user, for a caller that returns or stores them."""
    token = _gathered.set(notes := list[str]())
    try:
        yield notes
    finally:
        _gathered.reset(token)


def first_few(items: Sequence[object], most: int = 3) -> str:
    """Name the first few items and count the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def plural(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown word: its nearest choice, or all of them."""
    choices = list(choices)
    close = [one for one in choices if word and one.startswith(word)] or difflib.get_close_matches(word, choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"use one of {', '.join(choices)}."


def require_choice(word: str, choices: Iterable[str], what: str) -> str:
    choices = list(choices)
    if word not in choices:
        raise UsageError(f"Unknown {what} '{word}'; {suggestion(word, choices)}")
    return word
