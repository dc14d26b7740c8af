"""Keeping notes short when there is much to say."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from afbench.common.errors import log, note, plural


@contextmanager
def alike_notes_joined(files: Iterable[str]) -> Iterator[None]:
    """While many `files` are read, hold back the notes; then give the first of each kind, and count the others.

    Two notes are of one kind if they differ only in the file that they begin with, in numbers and plurals, or in
    what they quote.
    """
    names = set(files)
    kinds: dict[str, list[str]] = {}

    def hold_back(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        ends = (mark.start() for mark in re.finditer(r"[ ,:]", message))
        end_of_name = max((end for end in ends if message[:end] in names), default=None)
        if end_of_name is None or record.levelno != logging.WARNING:
            return True
        kind = re.sub(r"""['"].*['"]|\d[\d,]*|s\b""", "", message[end_of_name:])
        kinds.setdefault(kind, []).append(message)
        return False

    log.addFilter(hold_back)
    try:
        yield
    finally:
        log.removeFilter(hold_back)
        for first, *others in kinds.values():
            note(f"{first} Likewise in {plural(len(others), 'other file')}." if others else first)
