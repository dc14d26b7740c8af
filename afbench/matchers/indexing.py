"""Building a matcher's index, or finding the one that was built for the same key."""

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

REFERENCE_AUDIO = "the reference audio"
_INDEX, _DETAILS = "index", "index.json"  # the contents of an entry
_CACHE_SPACE_NEEDED = 0.5  # times the size of the references; with less free, the index is a temporary one


class IndexDetails(StrictModel, frozen=True):
    """When an index was built, what that cost, and any warnings about it.

    An index `is_external` if its step left no file, because it went to a server or stayed in memory. It `is_sound`
    unless the step printed a crash or the matcher's files changed meanwhile.
    """

    made: str
    usage: Usage
    bytes: int
    notes: list[str]
    is_external: bool
    is_sound: bool


@dataclass(frozen=True)
class Index:
    """An open index. `working_copy` is what the matcher is handed, and `entry` is the original in its store."""

    entry: Path
    working_copy: Path
    details: IndexDetails | None  # None for a matcher that has no index step

    def restored_folder(self) -> Path:
        """Return the folder for a query step, after restoring the working copy if an earlier step changed it."""
        if self.details is None:
            remove(self.entry)
            (self.entry / _INDEX).mkdir(parents=True)
        elif self.working_copy.resolve() != self.entry.resolve() and _listing(self.working_copy) != _listing(
            self.entry
        ):
            remove(self.working_copy)
            _copy_index(self.entry, self.working_copy)
        return self.working_copy / _INDEX


def now() -> str:
    """Return the date and time as they are shown to users."""
    return datetime.now().strftime("%Y-%m-%d at %H:%M")


def references_key(references: AudioFiles) -> str:
    """Return the part of a key that stands for the names and the audio of `references`."""
    return key_of(sorted(references.checksums.items()))


def index_key(adapter: Adapter, references: AudioFiles, session: Session) -> Key:
    """Return the key of an index. The settings of a matcher that have the same key share one index."""
    key = {**adapter.index_key, REFERENCE_AUDIO: references_key(references)}
    if "{threads}" in key.get("the steps", "") + key.get("env", ""):
        key["the number of threads"] = "a cluster's" if session.options.scheduler else str(session.options.threads)
    return key


def name_of(key: Key) -> str:
    """Return the name under which a store keeps the work for `key`."""
    return key_of(sorted(key.items()))


def find_index(adapter: Adapter, references: AudioFiles, session: Session) -> IndexDetails | None:
    """Return the details of the index that is stored for these references, if there is one. This takes no lock."""
    key = index_key(adapter, references, session)
    stores = [session.temporary_indexes, *filter(None, [session.cached_indexes if adapter.reuse else None])]
    entry = next(filter(None, (store.get(name_of(key), key) for store in stores)), None)
    return _details_of(entry) if entry else None


@contextmanager
def open_index(adapter: Adapter, references: AudioFiles, session: Session, log: Path) -> Iterator[Index]:
    """Yield the index of `references`. The index step runs here and nowhere else, if no store has its key."""
    key = index_key(adapter, references, session)
    name = name_of(key)
    if not adapter.has_index_step:
        yield Index(empty := session.temporary_indexes.root / name, empty, None)
        return
    with _locked_store(adapter, references, session, name) as store:
        # The step's working copy lies where the index was built, in case the index holds its own path.
        working_copy = store.draft(name)
        try:
            entry = store.get_or_make(name, key, lambda draft: _build_index(adapter, references, session, draft, log))
            details = _details_of(entry)
            if not details.is_sound and store is session.cached_indexes:
                entry = Path(shutil.move(entry, _emptied(session.temporary_indexes.root / name)))
            is_handed_itself = adapter.only_reads or session.options.link
            yield Index(entry, _link(entry, working_copy) if is_handed_itself else working_copy, details)
        finally:
            remove(working_copy)


def _build_index(adapter: Adapter, references: AudioFiles, session: Session, draft: Path, log: Path) -> None:
    _forget_external_indexes(session, adapter.index_key["matcher"])
    (draft / _INDEX).mkdir()
    try:
        with capture_notes() as notes:
            usage = session.executor.index(adapter, session.workplace(references), draft / _INDEX, log)
    finally:
        if not _listing(draft):  # Two matchers may be one service, and this step may have replaced the other's index.
            _forget_external_indexes(session)
    sizes = [size for size, _ in _listing(draft).values()]
    is_sound = not sign_of_a_crash(log, 0) and not adapter.changed_files()
    details = IndexDetails(
        made=now(), usage=usage, bytes=sum(sizes), notes=notes, is_external=not sizes, is_sound=is_sound
    )
    write_text(draft / _DETAILS, details.model_dump_json())


def _forget_external_indexes(session: Session, matcher: str | None = None) -> None:
    """Discard the external indexes of one `matcher`, or of all, because an index step may replace them."""
    for store in filter(None, (session.cached_indexes, session.temporary_indexes)):
        for name in store.names():
            with suppress(OSError, ValueError):
                is_chosen = matcher in (None, (store.key_of(name) or {}).get("matcher"))
                if is_chosen and _details_of(store.root / name).is_external:
                    store.discard(name)


@contextmanager
def _locked_store(adapter: Adapter, references: AudioFiles, session: Session, name: str) -> Iterator[Store]:
    """Yield the cache for a matcher that is reused, unless it is busy, full or read-only, else temporary space."""
    store, cache = session.temporary_indexes, session.cached_indexes
    with ExitStack() as held:
        if adapter.reuse and cache and name not in store.names():
            with suppress(OSError, AfbenchError):
                held.enter_context(cache.locked(name))
                needed = _CACHE_SPACE_NEEDED * sum(path.stat().st_size for path in references.files.values())
                if name in cache.names() or shutil.disk_usage(cache.root).free > needed:
                    store = cache
        yield store


def _details_of(entry: Path) -> IndexDetails:
    return IndexDetails.model_validate_json(read_limited(entry / _DETAILS))


def _listing(folder: Path) -> dict[Path, tuple[int, int]]:
    """Return the size and the date of each file below `folder`. A copy of the folder has the same."""
    statuses = {path.relative_to(folder): path.stat() for path in files_below(folder) if path.is_file()}
    return {name: (status.st_size, status.st_mtime_ns) for name, status in statuses.items()}


def _emptied(path: Path) -> Path:
    remove(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _link(entry: Path, place: Path) -> Path:
    """Return `place` as a link to `entry`, or `entry` itself where there are no links."""
    try:
        _emptied(place).symlink_to(entry, target_is_directory=True)
    except (OSError, NotImplementedError):
        return entry
    return place


def _copy_index(entry: Path, copy: Path) -> None:
    needed = sum(bytes_on_disk(path) for path in files_below(entry) if path.is_file())
    if needed > (free := shutil.disk_usage(copy.parent).free):
        raise MachineError(
            f"The matcher's copy of its index needs {needed / 1e6:,.0f} MB in {copy.parent}, which has "
            f"{free / 1e6:,.0f} MB free. Free some space, move AFBENCH_CACHE and TMPDIR, or pass --link."
        )
    copy_path(entry, copy)
