"""The place of an index in the cache, where it serves every dataset that has the same references."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from afbench.common.cache import cache_folder, content_hash, key_of
from afbench.common.copying import bytes_on_disk, copy_file, copy_folder, folder_state, remove
from afbench.common.errors import AfbenchError, MachineError
from afbench.common.files import write_text
from afbench.common.locks import locked
from afbench.common.parallel import parallel_map
from afbench.common.validation import StrictModel
from afbench.matchers.cost import Usage
from afbench.matchers.reuse.identity import Facts
from afbench.matchers.reuse.probes import Answers

_MOST_KEPT = 24
_ROOM = 0.5  # times the references' size that must be free, or the index goes with the temporary files


class IndexProof(StrictModel, frozen=True):
    """What a matcher answered to its probes: from the index, and from a fresh one of a few references."""

    answers: Answers
    small_catalogue: list[str]
    small_answers: Answers


class IndexRecord(StrictModel, frozen=True):
    """How an index was made."""

    made: str  # a date and a time
    usage: Usage
    bytes: int
    notes: list[str]
    proof: IndexProof | None = None
    files: dict[str, tuple[int, int]] = {}  # the size and the date of each


class Shelf:
    """The place of one index. A matcher that might write to its index is handed a copy, always at the same path."""

    def __init__(self, folder: Path, *, is_in_cache: bool = True, hands_a_copy: bool = True) -> None:
        self.folder, self.is_in_cache, self.probes = folder, is_in_cache, folder / "probes"
        self._index, self._copy = folder / "index", folder / "copy"
        self._handed = self._copy if hands_a_copy else self._index
        self._untouched_state: object = None
        self._record: IndexRecord | None = None  # as last read or written

    @property
    def bytes(self) -> int:
        return sum(size for size, _ in self._files().values())

    @contextmanager
    def filling(self) -> Iterator[Path]:
        """Clear the shelf, and yield the folder for the index step to fill."""
        self.clear()
        self._handed.mkdir(parents=True)
        yield self._handed
        if self._handed == self._copy:
            _copy_index(self._copy, self._index)
            self._untouched_state = folder_state(self._copy)

    def untouched(self) -> Path:
        """The folder to hand to the query step, copied again if the matcher has written to it."""
        if self._handed == self._copy and not (
            self._untouched_state and self._untouched_state == folder_state(self._copy)
        ):
            remove(self._copy)
            _copy_index(self._index, self._copy)
            self._untouched_state = folder_state(self._copy)
        return self._handed

    def tidy(self) -> None:
        """Remove all but a complete index."""
        if self._record and self._handed == self._index:  # some matchers write to their index as they query
            self.write(self._record)
        if self.record():
            remove(self._copy)
        else:
            self.clear()

    def record(self) -> IndexRecord | None:
        """None unless the index is complete, and its files are as they were left."""
        with suppress(OSError, ValueError):
            record = IndexRecord.model_validate_json(self._record_file.read_bytes())
            if record.files and record.files == self._files():
                os.utime(self._record_file)  # so that it counts as lately used
                self._record = record
                return record
        return None

    def write(self, record: IndexRecord) -> None:
        self._record = record
        with suppress(AfbenchError, OSError):
            write_text(self._record_file, record.model_copy(update={"files": self._files()}).model_dump_json())

    def clear(self) -> None:
        self._record = None
        self._record_file.unlink(missing_ok=True)
        remove(self.folder)

    @property
    def _record_file(self) -> Path:
        return self.folder.with_suffix(".json")

    def _files(self) -> dict[str, tuple[int, int]]:
        statuses = {
            ascii(path.relative_to(self._index)): path.stat() for path in self._index.rglob("*") if path.is_file()
        }
        return {name: (status.st_size, status.st_mtime_ns) for name, status in statuses.items()}


def _copy_index(index: Path, copy: Path) -> None:
    """An index step may have put a file, or nothing, in place of its folder."""
    files = [index] if index.is_file() else folder_state(index)
    needed, free = sum(map(bytes_on_disk, files)), shutil.disk_usage(copy.parent).free
    if needed > free:
        raise MachineError(
            f"The matcher's copy of its index needs {needed / 1e6:,.0f} MB in {copy.parent}, which has "
            f"{free / 1e6:,.0f} MB free. Free some room, set AFBENCH_CACHE to a larger disk, or pass --link."
        )
    if index.exists():
        (copy_file if index.is_file() else copy_folder)(index, copy)


def index_key(facts: Facts, references: Mapping[str, Path], threads: int | None, hands_a_copy: bool) -> str:
    """An index may hold the path at which it was handed over, and is charged at what it cost on so many `threads`.

    On a cluster, that number is None.
    """
    hashes = parallel_map(content_hash, references.values(), threads)
    return key_of(sorted(facts.items()), threads, hands_a_copy, sorted(zip(references, hashes, strict=True)))


@contextmanager
def shelf_for(key: str | None, scratch: Path, size: int, *, hands_a_copy: bool) -> Iterator[Shelf]:
    """Hold the shelf of `key`. With no key, or where the cache is busy, full or read-only, it is under `scratch`.

    `size` is that of the references, in bytes.
    """
    shelf = Shelf(scratch / "shelf", is_in_cache=False, hands_a_copy=hands_a_copy)
    with ExitStack() as held:
        with suppress(OSError, AfbenchError):
            if key is not None:
                _shelves().mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(_shelves() / f"{key}.lock", key))
                if (_shelves() / key).exists() or shutil.disk_usage(_shelves()).free > _ROOM * size:
                    shelf = Shelf(_shelves() / key, hands_a_copy=hands_a_copy)
        try:
            yield shelf
        finally:
            with suppress(OSError):
                shelf.tidy()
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
                Shelf(_shelves() / key).clear()
