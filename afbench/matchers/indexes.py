"""Indexes are kept in the cache, so that one serves every dataset that has the same references."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from afbench.common.cache import cache_folder, content_hash
from afbench.common.errors import AfbenchError, log
from afbench.common.files import write_text
from afbench.common.locks import locked
from afbench.common.parallel import parallel_map
from afbench.matchers.cost import Usage

_MOST_KEPT = 24
_ROOM = 0.5  # times the references' size that must be free, or the index goes with the temporary files


@dataclass(frozen=True)
class Index:
    folder: Path
    usage: Usage  # of the run that made it

    @property
    def bytes(self) -> int:
        return sum(size for size, _ in _files(self.folder).values())


def index_key(identity: str, references: Mapping[str, Path], threads: int) -> str:
    hashes = parallel_map(content_hash, references.values(), threads)
    return hashlib.sha256(
        ascii([identity, threads, *sorted(zip(references, hashes, strict=True))]).encode()
    ).hexdigest()[:24]


@contextmanager
def kept_index(
    key: str | None, scratch: Path, build: Callable[[Path], Usage], *, afresh: bool, size: int
) -> Iterator[Index]:
    """Yield the index for `key`. With no key, or where the cache is busy, full or read-only, it is built under
    `scratch`.

    `size` is that of the references, in bytes.
    """
    folder = cache_folder().absolute() / "indexes" / str(key)
    record = folder.with_suffix(".json")
    with ExitStack() as held:
        usage, can_be_kept = None, False
        with suppress(OSError, AfbenchError):
            if key is not None:
                folder.parent.mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(folder.with_suffix(".lock"), folder))
                usage = None if afresh else _recorded_usage(record, folder)
                can_be_kept = usage is not None or shutil.disk_usage(folder.parent).free > _ROOM * size
        if not can_be_kept:
            (folder := scratch / "index").mkdir()
            yield Index(folder, build(folder))
            return
        if usage is None:
            record.unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            try:
                usage = build(folder)
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            _forget_the_oldest(folder.parent)
        else:
            log.info("Using the index of an earlier run; --reindex makes it again.")
        try:
            yield Index(folder, usage)
        finally:
            with suppress(AfbenchError, OSError):  # last, because some matchers write to their index as they query
                write_text(record, json.dumps({"usage": asdict(usage), "files": _files(folder)}))


def _files(folder: Path) -> dict[str, list[int]]:
    statuses = {str(path.relative_to(folder)): path.stat() for path in folder.rglob("*") if path.is_file()}
    return {name: [status.st_size, status.st_mtime_ns] for name, status in statuses.items()}


def _recorded_usage(record: Path, folder: Path) -> Usage | None:
    """None unless the index is complete, and its files are as they were left."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(record.read_bytes())
        if stored["files"] and stored["files"] == _files(folder):
            return Usage(**stored["usage"])
    return None


def _forget_the_oldest(indexes: Path) -> None:
    with suppress(OSError, AfbenchError):
        for record in sorted(indexes.glob("*.json"), key=lambda path: -path.stat().st_mtime)[_MOST_KEPT:]:
            with locked(record.with_suffix(".lock"), record):
                record.unlink()
                shutil.rmtree(record.with_suffix(""))
