"""Keeping notes short when there is much to say."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from afbench.common.cache import cache_folder, key_of
from afbench.common.errors import AfbenchError, capture_notes, first_few, note, plural
from afbench.common.files import write_text

_MOST_NAMED = 5


def summarise_with_file(names: Sequence[str]) -> str:
    """The first few `names`; and if there are more, their count and a file in the cache that lists them all."""
    if len(names) > _MOST_NAMED:
        text = "".join(f"{name}\n" for name in names)
        file = cache_folder() / "lists" / f"{key_of(text)[:12]}.txt"
        with suppress(AfbenchError, OSError):  # a note is no reason to stop
            write_text(file, text)
            return f"{first_few(names, _MOST_NAMED)} (all are in {file})"
    return first_few(names, _MOST_NAMED)


@contextmanager
def merge_similar_notes(files: Iterable[str]) -> Iterator[None]:
    """While many `files` are read, hold back the notes; then give the first of each kind, and count the others.

    Two notes are of one kind if they differ only in the file that they begin with, in numbers and plurals, or in
    what they quote.
    """
    names, notes = set(files), list[str]()
    try:
        with capture_notes() as notes:
            yield
    finally:
        kinds: dict[str, list[str]] = {}
        for message in notes:
            ends = (mark.start() for mark in re.finditer(r"[ ,:]", message))
            end_of_name = max((end for end in ends if message[:end] in names), default=None)
            kind = message if end_of_name is None else re.sub(r"""['"].*['"]|\d[\d,]*|s\b""", "", message[end_of_name:])
            kinds.setdefault(kind, []).append(message)
        for first, *others in kinds.values():
            note(f"{first} Likewise in {plural(len(others), 'other file')}." if others else first)
