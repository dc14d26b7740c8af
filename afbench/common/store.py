"""Cache whole folders that are slow to build, such as datasets, indexes and a matcher's output.

A cache entry is a folder that also holds its cache key. An entry is built in a hidden draft folder, which is renamed
once it is complete. The entry is reused only if the cache key is the same and its files still match their checksums.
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

# A cache key maps the name of each thing that an entry depends on to that thing's value. The names are phrases that a
# user would recognise, such as "the setting".
Key = Mapping[str, str]
# `evict` only removes paths whose names match this pattern: `HASH` or `HASH-HASH`, a draft such as `.HASH.draft`, or a
# file such as `HASH.json`.
_HASHED_NAME = re.compile(r"\.?([0-9a-f]{24}(?:-[0-9a-f]{24})?)(?:\.draft|\.json)?")


@dataclass(frozen=True)
class Store:
    """A folder of cached entries, each of which is a subfolder.

    Attributes:
        root: The folder that contains the entries.
        user_folder: The output folder of `afbench run`, if the store is inside it. When an entry is removed, any file
            that afbench did not write is moved to `replaced/` in this folder instead of being deleted. `user_folder` is
            None for stores in the cache or in temporary folders, because those contain none of the user's files.
    """

    root: Path
    user_folder: Path | None = None

    def get(self, name: str, key: Key) -> Path | None:
        """Return an entry's folder if it was built with the cache key `key` and is unchanged, or else None."""
        folder = self.root / name
        if self.key_of(name) != key:
            return None
        if not is_intact(folder):
            log.info("%s has changed since it was made, so it is not reused.", folder)
            return None
        with suppress(OSError):
            os.utime(folder)  # `evict` uses the modification time as the time of last use.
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
        """Return an entry's folder, building the entry first if there is no valid one.

        `make` is called with the draft folder that it must fill. The draft starts empty, unless `resumes` is true, in
        which case it keeps the files of an interrupted attempt.

        The new entry replaces any outdated entry. If an earlier release of afbench made that entry, it may lack the
        list of the files that afbench wrote. `is_own_if_unrecorded` is then called with each file, and returns whether
        afbench wrote the file and may delete it.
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
        """Return the path of the hidden folder in which an entry is built."""
        return self.root / f".{name}.draft"

    def key_of(self, name: str) -> Key | None:
        """Return the cache key of an entry, or None if the entry is missing or incomplete."""
        record = read_record(self.root / name)
        return record.key if record else None

    def names(self, prefix: str = "") -> list[str]:
        """Return the name of each complete entry whose name begins with `prefix`."""
        names = (record.parent.name for record in self.root.glob(f"{prefix}*/{RECORD}"))
        return sorted(name for name in names if not name.startswith("."))

    def discard(self, name: str, is_own_if_unrecorded: Callable[[Path], bool] | None = None) -> None:
        """Remove an entry, if it exists."""
        if self.user_folder:
            remove_own_files(self.root / name, self.user_folder, is_own_if_unrecorded)
        else:
            remove(self.root / name)

    def locked(self, name: str) -> AbstractContextManager[None]:
        """Return a context manager that locks an entry. It raises `AfbenchError` if another run holds the lock."""
        self.root.mkdir(parents=True, exist_ok=True)
        return locked(self.root / f"{name}.lock", self.root / name)

    def evict(self, keep: int) -> None:
        """Keep the `keep` most recently used complete entries, and remove all other entries that are not locked."""
        with suppress(OSError):
            most_recent = sorted(self.names(), key=lambda name: -(self.root / name).stat().st_mtime)[:keep]
            for path in list(self.root.iterdir()):
                name_match = _HASHED_NAME.fullmatch(path.name)
                if name_match and path.name not in most_recent:
                    with suppress(AfbenchError), self.locked(name_match[1]):
                        remove(path)
