"""The place of an index in the cache, where it serves every dataset that has the same references."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from afbench.common.cache import cache_folder, content_hash, key_of
from afbench.common.copying import remove
from afbench.common.errors import AfbenchError
from afbench.common.files import write_text
from afbench.common.locks import locked
from afbench.common.parallel import parallel_map
from afbench.common.validation import StrictModel
from afbench.matchers.cost import Usage
from afbench.matchers.identity import Facts
from afbench.matchers.probes import Answers, ProbeRecord

_MOST_KEPT = 24
_ROOM = 0.5  # times the references' size that must be free, or the index goes with the temporary files


class IndexRecord(StrictModel, frozen=True):
    """How an index was made. `probes` has the answers from their own small index, and `answers` those from this."""

    made: str  # a date and a time
    usage: Usage
    notes: list[str]
    probes: ProbeRecord | None
    answers: Answers | None
    files: dict[str, tuple[int, int]] = {}  # the size and the date of each


@dataclass(frozen=True)
class Shelf:
    """The place of one index. A matcher that might write to the `index` is handed a `copy`, always at one path."""

    folder: Path
    is_in_cache: bool

    @property
    def index(self) -> Path:
        return self.folder / "index"

    @property
    def copy(self) -> Path:
        return self.folder / "copy"

    @property
    def probes(self) -> Path:
        return self.folder / "probes"

    @property
    def bytes(self) -> int:
        return sum(size for size, _ in self._files().values())

    def record(self) -> IndexRecord | None:
        """None unless the index is complete, and its files are as they were left."""
        with suppress(OSError, ValueError):
            record = IndexRecord.model_validate_json(self._record_file.read_bytes())
            if record.files and record.files == self._files():
                os.utime(self._record_file)  # so that it counts as lately used
                return record
        return None

    def write(self, record: IndexRecord) -> None:
        with suppress(AfbenchError, OSError):
            write_text(self._record_file, record.model_copy(update={"files": self._files()}).model_dump_json())

    def clear(self) -> None:
        self._record_file.unlink(missing_ok=True)
        remove(self.folder)

    @property
    def _record_file(self) -> Path:
        return self.folder.with_suffix(".json")

    def _files(self) -> dict[str, tuple[int, int]]:
        statuses = {
            ascii(path.relative_to(self.index)): path.stat() for path in self.index.rglob("*") if path.is_file()
        }
        return {name: (status.st_size, status.st_mtime_ns) for name, status in statuses.items()}


def index_key(facts: Facts, references: Mapping[str, Path], threads: int) -> str:
    """`threads` is part of it, since the index is charged at what it cost."""
    hashes = parallel_map(content_hash, references.values(), threads)
    return key_of(sorted(facts.items()), threads, sorted(zip(references, hashes, strict=True)))


def is_on_a_shelf(key: str) -> bool:
    return os.path.isfile(_shelves() / f"{key}.json")


@contextmanager
def shelf_for(key: str | None, scratch: Path, size: int) -> Iterator[Shelf]:
    """Hold the shelf of `key`. With no key, or where the cache is busy, full or read-only, it is under `scratch`.

    `size` is that of the references, in bytes.
    """
    shelf = Shelf(scratch / "shelf", is_in_cache=False)
    with ExitStack() as held:
        with suppress(OSError, AfbenchError):
            if key is not None:
                _shelves().mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(_shelves() / f"{key}.lock", key))
                if is_on_a_shelf(key) or shutil.disk_usage(_shelves()).free > _ROOM * size:
                    shelf = Shelf(_shelves() / key, is_in_cache=True)
        try:
            yield shelf
        finally:
            with suppress(OSError):
                remove(shelf.copy if shelf.record() else shelf.folder)
    _forget_the_oldest()


def _shelves() -> Path:
    return cache_folder().absolute() / "indexes"


def _forget_the_oldest() -> None:
    """And what a killed run has left."""
    with suppress(OSError):
        records = sorted(_shelves().glob("*.json"), key=lambda path: -path.stat().st_mtime)
        kept = {record.stem for record in records[:_MOST_KEPT] if record.with_suffix("").is_dir()}
        for key in {path.stem for path in _shelves().iterdir() if not path.name.startswith(".")} - kept:
            with suppress(AfbenchError), locked(_shelves() / f"{key}.lock", key):
                Shelf(_shelves() / key, is_in_cache=True).clear()
