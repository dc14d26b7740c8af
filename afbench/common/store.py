"""Folders that are slow to make, each kept with the key that it was made for.

Datasets, indexes and answers are all kept this way. An entry is built under a hidden name and then renamed. It is used
again only if its key is the same and its files still have their checksums.
"""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from afbench.common.copying import remove
from afbench.common.errors import AfbenchError, log
from afbench.common.locks import locked
from afbench.common.ownership import RECORD, is_intact, read_record, record_files, remove_own_files

Key = Mapping[str, str]  # everything that an entry depends on, under names that a user would recognise
_HASHED_NAME = re.compile(r"\.?([0-9a-f]{24}(?:-[0-9a-f]{24})?)(?:\.draft|\.json)?")


@dataclass(frozen=True)
class Store:
    """A folder of entries.

    Attributes:
        root: The folder.
        user_folder: The run folder that the store lies in. A file that afbench did not write is moved to `replaced/`
            there, and never deleted. It is None for the cache and for temporary folders, which are afbench's alone.
    """

    root: Path
    user_folder: Path | None = None

    def get(self, name: str, key: Key) -> Path | None:
        """Return an entry's folder if it was made for `key` and is unchanged, else None."""
        folder = self.root / name
        if self.key_of(name) != key:
            return None
        if not is_intact(folder):
            log.info("%s has changed since it was made, so it is not reused.", folder)
            return None
        with suppress(OSError):
            os.utime(folder)  # `evict` goes by this date.
        return folder

    def get_or_make(
        self,
        name: str,
        key: Key,
        make: Callable[[Path], object],
        *,
        resumes: bool = False,
        is_own_if_unrecorded: Callable[[Path], bool] | None = None,
    ) -> Path:
        """Return an entry's folder, first calling `make` to fill a draft of it if there is no valid one.

        The draft is empty, unless `make` says that it `resumes` an interrupted attempt. `is_own_if_unrecorded` is
        passed to `remove_own_files`.
        """
        if folder := self.get(name, key):
            return folder
        draft = self.draft(name)
        if not resumes:
            remove(draft)
        draft.mkdir(parents=True, exist_ok=True)
        make(draft)
        record_files(draft, key)
        self.discard(name, is_own_if_unrecorded)
        return draft.rename(self.root / name)

    def draft(self, name: str) -> Path:
        """Return the path at which an entry is built."""
        return self.root / f".{name}.draft"

    def key_of(self, name: str) -> Key | None:
        """Return the key of an entry, or None if there is no complete one."""
        record = read_record(self.root / name)
        return record.key if record else None

    def names(self, prefix: str = "") -> list[str]:
        """Return the names of the complete entries that begin with `prefix`."""
        names = (record.parent.name for record in self.root.glob(f"{prefix}*/{RECORD}"))
        return sorted(name for name in names if not name.startswith("."))

    def discard(self, name: str, is_own_if_unrecorded: Callable[[Path], bool] | None = None) -> None:
        """Remove an entry, if it exists."""
        if self.user_folder:
            remove_own_files(self.root / name, self.user_folder, is_own_if_unrecorded)
        else:
            remove(self.root / name)

    def locked(self, name: str) -> AbstractContextManager[None]:
        """Keep other processes away from an entry. Entering raises an `AfbenchError` if one of them has it."""
        self.root.mkdir(parents=True, exist_ok=True)
        return locked(self.root / f"{name}.lock", self.root / name)

    def evict(self, keep: int) -> None:
        """Remove all but the `keep` most recently used entries of a cache, and any incomplete ones."""
        with suppress(OSError):
            kept = sorted(self.names(), key=lambda name: -(self.root / name).stat().st_mtime)[:keep]
            for path in list(self.root.iterdir()):
                if (hashed := _HASHED_NAME.fullmatch(path.name)) and path.name not in kept:
                    with suppress(AfbenchError), self.locked(hashed[1]):
                        remove(path)
