"""Write files atomically, create temporary folders, and handle paths.

An atomic write never leaves a partly written file under the final name. The data goes to a draft, which is a hidden
temporary file in the same folder, and the draft is renamed once it is complete.
"""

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
_DRAFT_SUFFIX = ".afbench-part"


def as_paths(files: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """Convert an argument that is either one path or several paths to a list of paths."""
    return [files] if isinstance(files, str | os.PathLike) else list(files)


@contextmanager
def atomic_path(path: PathLike, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path next to `path`, and rename it to `path` if the `with` block succeeds.

    If `durable` is true, the file is flushed to disk before the rename, so that a power cut cannot leave it empty.
    """
    target = Path(path)
    if target.is_dir():
        raise AfbenchError(f"{target} is a folder; specify the name of a file to write.")
    # A device or a pipe, such as /dev/null, must be written to directly, because a rename would replace it.
    if target.is_char_device() or target.is_fifo():
        yield target
        return
    # If `path` is a symbolic link, keep the link and replace the file that it points to.
    if target.is_symlink():
        target = target.resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}{_DRAFT_SUFFIX}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if durable:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        # If the error names an unrelated file, it came from the caller's `with` block. Do not report it as a failure to
        # write the target.
        if error.filename not in (None, str(draft)) and Path(error.filename) not in target.parents:
            raise
        raise MachineError(f"Cannot write {target}: {error.strerror}. Fix that and run the command again.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


@contextmanager
def atomic_text_file(path: PathLike) -> Iterator[TextIO]:
    """Yield an open UTF-8 text file that replaces `path` if the `with` block succeeds."""
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file


def write_text(path: PathLike, text: str) -> None:
    """Write `text` to `path` atomically, as UTF-8."""
    with atomic_text_file(path) as file:
        file.write(text)


def sidecar(path: PathLike, suffix: str) -> Path:
    """Return the path for a file that accompanies the output file `path`: `path` with `suffix` as its extension."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise AfbenchError(f"{path} is a folder or a device; specify the name of a file to write.")
    return Path(path).with_suffix(suffix)


def remove_drafts(folder: Path, name: str) -> None:
    """Delete the drafts that a killed run left in `folder`, but only those whose final names begin with `name`."""
    for draft in folder.glob(f".{glob.escape(name[:50])}*{_DRAFT_SUFFIX}"):
        draft.unlink(missing_ok=True)


@contextmanager
def scratch_folder(parent_folder: Path | None) -> Iterator[Path]:
    """Yield a new temporary folder in `parent_folder`, or in the system's temporary folder if that is None.

    A killed run leaves its temporary folder behind, so any such folders in the same place are removed first. Each
    folder's name contains a process id and a hash of the host name. A folder is removed only if the host is this
    machine, the process has ended, and nothing holds the folder's lock. All three checks are needed, because machines
    can share storage and containers can share a host name.
    """
    import psutil

    from afbench.common.locks import locked

    prefix = f"afbench-{hashlib.sha256(os.fsencode(socket.gethostname())).hexdigest()[:12]}-"
    for lock in Path(parent_folder or tempfile.gettempdir()).glob(f"{prefix}*/.lock"):
        pid = lock.parent.name.removeprefix(prefix).partition("-")[0]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            with suppress(AfbenchError, OSError), locked(lock, lock.parent):
                shutil.rmtree(lock.parent, ignore_errors=True)
    with (
        tempfile.TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=parent_folder) as folder,
        locked(Path(folder, ".lock"), folder),
    ):
        yield Path(folder)


def sha256(path: PathLike) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def paths_in(list_file: Path) -> list[str]:
    """Read the paths, one per line, from a list file that afbench wrote for a matcher.

    `str.splitlines` is not used, because it also splits at characters that a file name may contain.
    """
    return [line for line in list_file.read_text(encoding="utf-8").split("\n") if line]
