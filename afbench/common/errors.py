"""Define afbench's exceptions, its warnings, and helpers for wording messages.

In names such as `note`, a "note" is a warning for the user. Warnings do not stop the work. They are logged, unless a
caller collects them with `capture_notes`.
"""

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("afbench")
_captured_notes: ContextVar[list[str] | None] = ContextVar("gathered notes", default=None)


class AfbenchError(Exception):
    """A problem with the input or the user's computer. The message gives its location, its cause and a remedy."""


class MachineError(AfbenchError):
    """An error that is caused by the computer that afbench runs on, such as a full disk.

    It stops the run, and is never counted as a failure of the matcher under test.
    """


class UsageError(AfbenchError, ValueError):
    """An error in the arguments of a command or function, as opposed to an error in the content of an input file."""


def note(message: str) -> None:
    """Log a warning for the user.

    Inside a `capture_notes` block, the warning is added to the captured list instead, unless it is already there.
    """
    if (captured := _captured_notes.get()) is None:
        log.warning("%s", message)
    elif message not in captured:
        captured.append(message)


@contextmanager
def capture_notes() -> Iterator[list[str]]:
    """Collect the warnings that are issued in the `with` block into the yielded list, instead of logging them.

    This is for callers that return the warnings or store them.
    """
    notes: list[str] = []
    token = _captured_notes.set(notes)
    try:
        yield notes
    finally:
        _captured_notes.reset(token)


def first_few(items: Sequence[object], limit: int = 3) -> str:
    """Join the first `limit` items with commas and count the rest, as in "a, b, c and 4 more"."""
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + rest


def plural(number: int, noun: str, plural: str = "") -> str:
    """Format a count with its noun, as in "1 file" or "2,000 files". Pass `plural` if the plural is irregular."""
    plural_form = plural or noun + "s"
    return f"{number:,} {noun if number == 1 else plural_form}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the advice that ends an error message about an unknown word.

    The advice names the most similar of `choices`, or lists them all if none is similar.
    """
    choices = list(choices)
    completions = [choice for choice in choices if word and choice.startswith(word)]
    close = completions or difflib.get_close_matches(word, choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"use one of {', '.join(choices)}."


def require_choice(word: str, choices: Iterable[str], what: str) -> str:
    """Return `word` if it is one of `choices`, or else raise a `UsageError`.

    `what` is the noun for the error message, such as "codec" in "Unknown codec 'mp4'".
    """
    choices = list(choices)
    if word not in choices:
        raise UsageError(f"Unknown {what} '{word}'; {suggestion(word, choices)}")
    return word
