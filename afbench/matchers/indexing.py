"""Build a matcher's index of the references, or reuse a stored index that has the same cache key.

Indexes are held in two *stores*, which are folders with one subfolder (an *entry*) per index. One store is in afbench's
cache. The other is temporary, and lasts for one *session*: the period during which afbench runs one matcher.

An *external* index is one that leaves no files, because the matcher sent it to a server or holds it in memory.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.copying import bytes_on_disk, copy_path, remove
from afbench.common.errors import AfbenchError, MachineError, capture_notes
from afbench.common.files import write_text
from afbench.common.limits import read_limited
from afbench.common.ownership import files_below
from afbench.common.store import Key, Store
from afbench.common.validation import StrictModel
from afbench.matchers.adapter import Adapter
from afbench.matchers.cost import Usage
from afbench.matchers.measure import sign_of_a_crash
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles

REFERENCE_AUDIO = "the reference audio"  # This names the part of a cache key that is the hash of the references.
_INDEX, _DETAILS = "index", "index.json"  # A store entry contains this folder and this file.
# An index is cached only if the free disk space exceeds the total size of the reference files multiplied by this
# factor. Otherwise the index is temporary.
_CACHE_SPACE_NEEDED = 0.5


class IndexDetails(StrictModel, frozen=True):
    """The record that is stored with an index.

    Attributes:
        made: The date and time at which the index was built.
        usage: The time and memory that the index step used.
        bytes: The total size of the index's files.
        notes: The warnings from the index step.
        is_external: Whether the step left no files, because the index went to a server or stayed in memory.
        is_sound: Whether the index can be trusted ("sound" does not refer to audio). It is false if the step's log
            shows a crash, or if the matcher's files changed while the step ran.
    """

    made: str
    usage: Usage
    bytes: int
    notes: list[str]
    is_external: bool
    is_sound: bool


@dataclass(frozen=True)
class Index:
    """An index that is ready to be queried.

    Attributes:
        entry: The original index in its store.
        working_copy: The copy of `entry`, or the link to it, that the matcher receives.
        details: The index's record, or None if the matcher has no index step.
    """

    entry: Path
    working_copy: Path
    details: IndexDetails | None

    def restored_folder(self) -> Path:
        """Return the folder to pass to a query step as its index.

        This method makes the working copy if it does not exist yet, and replaces the copy if an earlier query step has
        modified it.
        """
        if self.details is None:
            remove(self.entry)
            (self.entry / _INDEX).mkdir(parents=True)
        elif self._working_copy_differs():
            remove(self.working_copy)
            _copy_index(self.entry, self.working_copy)
        return self.working_copy / _INDEX

    def _working_copy_differs(self) -> bool:
        """Return whether the working copy is a separate folder whose files differ from the original's."""
        is_separate = self.working_copy.resolve() != self.entry.resolve()
        return is_separate and _sizes_and_times(self.working_copy) != _sizes_and_times(self.entry)


def now() -> str:
    """Return the current date and time in the format that is shown to users."""
    return datetime.now().strftime("%Y-%m-%d at %H:%M")


def references_key(references: AudioFiles) -> str:
    """Hash the ids and the audio of `references` for use in a cache key."""
    return key_of(sorted(references.checksums.items()))


def index_key(adapter: Adapter, references: AudioFiles, session: Session) -> Key:
    """Return the cache key of an index. Settings that differ only in the query step get the same key and index."""
    return with_threads({**adapter.index_key, REFERENCE_AUDIO: references_key(references)}, session)


def with_threads(key: Key, session: Session) -> Key:
    """Return `key` with the number of threads added, if the steps or the environment in that key use `{threads}`."""
    if "{threads}" not in key.get("the steps", "") + key.get("env", ""):
        return key
    threads = "a cluster's" if session.options.scheduler else str(session.options.threads)
    return {**key, "the number of threads": threads}


def name_of(key: Key) -> str:
    """Hash a cache key to get the name of the store entry for that key."""
    return key_of(sorted(key.items()))


def find_index(adapter: Adapter, references: AudioFiles, session: Session) -> IndexDetails | None:
    """Return the record of the stored index for these references, or None if there is none. No lock is taken."""
    key = index_key(adapter, references, session)
    stores = [session.temporary_indexes]
    if adapter.reuse and session.cached_indexes:
        stores.append(session.cached_indexes)
    entry = next(filter(None, (store.get(name_of(key), key) for store in stores)), None)
    return _details_of(entry) if entry else None


@contextmanager
def open_index(adapter: Adapter, references: AudioFiles, session: Session, log: Path) -> Iterator[Index]:
    """Yield the index of `references`, running the index step first if no store has a valid index.

    This is the only place where the index step is started. If the step's log shows a crash, or the matcher's files
    changed while it ran, the index is moved out of the cache and is used for this session only.
    """
    key = index_key(adapter, references, session)
    name = name_of(key)
    if not adapter.has_index_step:
        empty_folder = session.temporary_indexes.root / name
        yield Index(empty_folder, empty_folder, None)
        return
    with _locked_store(adapter, references, session, name) as store:
        # The working copy is put at the path where the index was built, in case the index files contain that path.
        working_copy = store.draft(name)
        try:
            entry = store.get_or_make(name, key, lambda draft: _build_index(adapter, references, session, draft, log))
            details = _details_of(entry)
            if not details.is_sound and store is session.cached_indexes:
                entry = Path(shutil.move(entry, _clear_path(session.temporary_indexes.root / name)))
            needs_no_copy = adapter.only_reads or session.options.link
            yield Index(entry, _link(entry, working_copy) if needs_no_copy else working_copy, details)
        finally:
            remove(working_copy)


def _build_index(adapter: Adapter, references: AudioFiles, session: Session, draft: Path, log: Path) -> None:
    """Run the index step, and write the index and its record to the folder `draft`."""
    _discard_external_indexes(session, adapter.index_key["matcher"])
    (draft / _INDEX).mkdir()
    try:
        with capture_notes() as notes:
            usage = session.executor.index(adapter, session.step_context(references), draft / _INDEX, log)
    finally:
        # If the step left no files, it may have sent its index to a service. Other matchers may use the same service,
        # so their external indexes may have been overwritten.
        if not _sizes_and_times(draft):
            _discard_external_indexes(session)
    sizes = [size for size, _ in _sizes_and_times(draft).values()]
    is_intact = not sign_of_a_crash(log, 0) and not adapter.changed_files()
    details = IndexDetails(
        made=now(), usage=usage, bytes=sum(sizes), notes=notes, is_external=not sizes, is_sound=is_intact
    )
    write_text(draft / _DETAILS, details.model_dump_json())


def _discard_external_indexes(session: Session, matcher: str | None = None) -> None:
    """Discard the records of external indexes, which a new index step may overwrite.

    If `matcher` is not None, only the indexes of that matcher are discarded.
    """
    for store in filter(None, (session.cached_indexes, session.temporary_indexes)):
        for name in store.names():
            with suppress(OSError, ValueError):
                is_selected = matcher in (None, (store.key_of(name) or {}).get("matcher"))
                if is_selected and _details_of(store.root / name).is_external:
                    store.discard(name)


@contextmanager
def _locked_store(adapter: Adapter, references: AudioFiles, session: Session, name: str) -> Iterator[Store]:
    """Yield the store in which the index called `name` belongs.

    If the matcher has `reuse = true`, the store is normally the cache, and the index's entry is locked against other
    runs. The temporary store is used instead in these cases:

    - The matcher does not have `reuse = true`.
    - The temporary store already has the index.
    - The cache is full or read-only, or another run has locked the entry.
    """
    store, cache = session.temporary_indexes, session.cached_indexes
    with ExitStack() as stack:
        if adapter.reuse and cache and name not in store.names():
            with suppress(OSError, AfbenchError):
                stack.enter_context(cache.locked(name))
                needed = _CACHE_SPACE_NEEDED * sum(path.stat().st_size for path in references.files.values())
                if name in cache.names() or shutil.disk_usage(cache.root).free > needed:
                    store = cache
        yield store


def _details_of(entry: Path) -> IndexDetails:
    """Read the record of the index in the store entry `entry`."""
    return IndexDetails.model_validate_json(read_limited(entry / _DETAILS))


def _sizes_and_times(folder: Path) -> dict[Path, tuple[int, int]]:
    """Return the size and modification time of each file below `folder`. Copying the folder preserves both."""
    statuses = {path.relative_to(folder): path.stat() for path in files_below(folder) if path.is_file()}
    return {name: (status.st_size, status.st_mtime_ns) for name, status in statuses.items()}


def _clear_path(path: Path) -> Path:
    """Remove whatever is at `path`, make sure that its parent folder exists, and return `path`."""
    remove(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _link(entry: Path, link: Path) -> Path:
    """Create `link` as a symbolic link to `entry` and return it. If links are not supported, return `entry`."""
    try:
        _clear_path(link).symlink_to(entry, target_is_directory=True)
    except (OSError, NotImplementedError):
        return entry
    return link


def _copy_index(entry: Path, copy: Path) -> None:
    """Copy an index, after checking that there is enough free disk space."""
    needed = sum(bytes_on_disk(path) for path in files_below(entry) if path.is_file())
    if needed > (free := shutil.disk_usage(copy.parent).free):
        raise MachineError(
            f"The matcher's copy of its index needs {needed / 1e6:,.0f} MB in {copy.parent}, which has "
            f"{free / 1e6:,.0f} MB free. Free some space, point AFBENCH_CACHE and TMPDIR at a larger disk, "
            "or pass --link to give the matcher a link instead of a copy."
        )
    copy_path(entry, copy)
