"""Keeping two runs from writing to one place."""

import os
import secrets
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import psutil

from afbench.common.errors import AfbenchError, note


@contextmanager
def locked(path: Path, what: object) -> Iterator[None]:
    """Hold the lock file `path` while writing `what`, and then delete it. A process that has died holds no lock."""
    while True:
        with path.open("a+") as file:
            is_acquired = _acquire(file, what)
            if not _is_at(file, path):  # The previous holder deleted the file after we had opened it.
                continue
            if not is_acquired:
                raise AfbenchError(f"Another run is writing {what}; wait for it, or stop it.")
            try:
                yield
            finally:
                _release(file, path)
            return


def _is_at(file: TextIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _release(file: TextIO, path: Path) -> None:
    """Delete the lock file while it is still locked, so that nobody can lock a file that is about to disappear."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:  # Windows deletes no open file, so this cannot remove the next holder's either.
        file.truncate(0)
        file.close()
        with suppress(OSError):
            path.unlink()


def _acquire(file: TextIO, what: object) -> bool:
    if sys.platform == "win32":
        return _acquire_by_signing(file, what)
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, ImportError):  # Lustre and some network shares have no flock.
        return _acquire_by_signing(file, what)
    return True


def _acquire_by_signing(file: TextIO, what: object) -> bool:
    """Append this process to the file, and return whether it is the first one listed that is still running.

    Only processes on this host can be checked, so a line from another host gives a warning.
    """
    if _first_running(_lines(file)):
        return False
    own_line = f"{socket.gethostname()} {_identity(os.getpid())} {secrets.token_hex(4)}"
    file.write(f"\n{own_line}\n")
    file.flush()
    lines = _lines(file)
    for host in sorted({line.partition(" ")[0] for line in lines} - {socket.gethostname()}):
        note(f"A run on {host} was writing {what}. There are no file locks here, so make sure that it has ended.")
    return _first_running(lines) == own_line


def _lines(file: TextIO) -> list[str]:
    file.seek(0)
    return [line for line in file.read(1 << 20).splitlines() if line]


def _first_running(lines: list[str]) -> str | None:
    for line in lines:
        host, *process = line.split(" ")[:3]
        is_local = host == socket.gethostname() and len(process) == 2 and process[0].isdigit()
        if is_local and _identity(int(process[0])) == " ".join(process):
            return line
    return None


def _identity(pid: int) -> str | None:
    """Return a running process's number with its start time, because numbers are reused."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else f"{pid} {process.create_time()}"
    except psutil.Error:
        return None
