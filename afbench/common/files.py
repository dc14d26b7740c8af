"""Writing that never leaves half a file behind."""

import glob
import hashlib
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from afbench.common.errors import AfbenchError, MachineError

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike]
_DRAFT = ".afbench-part"


def as_paths(files: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """For an argument that takes one path or several."""
    return [files] if isinstance(files, str | os.PathLike) else list(files)


@contextmanager
def atomic_path(path: PathLike, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which becomes `path` if the block succeeds.

    A `durable` file is on the disk before it gets its name, so that a power cut cannot leave it empty.
    """
    target = Path(path)
    if target.is_dir():
        raise AfbenchError(f"{target} is a folder; give the name of a file to write.")
    if target.is_char_device() or target.is_fifo():  # /dev/null and its kind must not be renamed over
        yield target
        return
    if target.is_symlink():  # the link stays, and what it leads to is replaced
        target = target.resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}{_DRAFT}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if durable:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        if error.filename not in (None, str(draft)) and Path(error.filename) not in target.parents:
            raise
        raise MachineError(f"Cannot write {target}: {error.strerror}. Mend that and run the command again.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


@contextmanager
def atomic_text_file(path: PathLike) -> Iterator[TextIO]:
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file


def write_text(path: PathLike, text: str) -> None:
    with atomic_text_file(path) as file:
        file.write(text)


def sidecar(path: PathLike, suffix: str) -> Path:
    """The name of a file that goes beside the output `path`."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise AfbenchError(f"{path} is a folder or a device; give the name of a file to write.")
    return Path(path).with_suffix(suffix)


def remove_drafts(folder: Path, name: str = "") -> None:
    """Remove what a killed run left of the files in `folder` whose names begin with `name`."""
    for draft in folder.glob(f".{glob.escape(name[:50])}*{_DRAFT}"):
        draft.unlink(missing_ok=True)


@contextmanager
def scratch_folder(inside: Path | None) -> Iterator[Path]:
    """Yield a temporary folder, after removing any that a killed run on this machine left `inside` that place.

    Machines can share storage, and containers a host name. So a folder is abandoned only if its name has this host
    and a process that has ended, and nobody holds its lock.
    """
    import psutil

    from afbench.common.locks import locked

    prefix = f"afbench-{hashlib.sha256(os.fsencode(socket.gethostname())).hexdigest()[:12]}-"
    for lock in Path(inside or tempfile.gettempdir()).glob(f"{prefix}*/.lock"):
        pid = lock.parent.name.removeprefix(prefix).partition("-")[0]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            with suppress(AfbenchError, OSError), locked(lock, lock.parent):
                shutil.rmtree(lock.parent, ignore_errors=True)
    with (
        tempfile.TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=inside) as folder,
        locked(Path(folder, ".lock"), folder),
    ):
        yield Path(folder)


def sha256(path: PathLike) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def paths_in(listed: Path) -> list[str]:
    """The paths in a list that afbench wrote for a matcher. `splitlines` would cut at signs that a name may hold."""
    return [line for line in listed.read_text(encoding="utf-8").split("\n") if line]
