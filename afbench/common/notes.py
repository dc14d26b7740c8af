"""Shorten warnings that concern many files. The code calls a warning a "note"."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from afbench.common.cache import cache_folder, key_of
from afbench.common.errors import AfbenchError, capture_notes, first_few, note, plural
from afbench.common.files import write_text

_MAX_NAMES_SHOWN = 5


def summarise_with_file(names: Sequence[str]) -> str:
    """Join the first few `names` for use in a message, and count the rest.

    If some names are left out, the full list is written to a file in the cache, and the text says where that file is.
    """
    if len(names) > _MAX_NAMES_SHOWN:
        text = "".join(f"{name}\n" for name in names)
        file = cache_folder() / "lists" / f"{key_of(text)[:12]}.txt"
        # A failure to write the list must not stop the run, because the list is only needed for a warning.
        with suppress(AfbenchError, OSError):
            write_text(file, text)
            return f"{first_few(names, _MAX_NAMES_SHOWN)} (all are in {file})"
    return first_few(names, _MAX_NAMES_SHOWN)


@contextmanager
def merge_similar_notes(files: Iterable[str]) -> Iterator[None]:
    """Collect the warnings that are issued while many `files` are read, and merge those that are similar.

    When the `with` block ends, only the first warning of each group is issued, with an ending such as "Likewise in 3
    other files." Two warnings are in the same group if they differ only in the file name that they start with, in
    numbers, in plural endings or in quoted text.
    """
    names = set(files)
    notes: list[str] = []
    try:
        with capture_notes() as notes:
            yield
    finally:
        notes_by_pattern: dict[str, list[str]] = {}
        for message in notes:
            notes_by_pattern.setdefault(_pattern_of(message, names), []).append(message)
        for first, *similar in notes_by_pattern.values():
            note(f"{first} Likewise in {plural(len(similar), 'other file')}." if similar else first)


def _pattern_of(message: str, file_names: set[str]) -> str:
    """Return a warning without its leading file name, quoted text, numbers and plural endings.

    A warning that does not start with one of `file_names` is returned unchanged.
    """
    separator_positions = (separator.start() for separator in re.finditer(r"[ ,:]", message))
    end_of_name = max((end for end in separator_positions if message[:end] in file_names), default=None)
    if end_of_name is None:
        return message
    return re.sub(r"""['"].*['"]|\d[\d,]*|s\b""", "", message[end_of_name:])
