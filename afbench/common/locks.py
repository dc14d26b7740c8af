"""Keeping two runs from writing to one place."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import psutil

from afbench.common.errors import AfbenchError, note


@contextmanager
def locked(path: Path, what: object) -> Iterator[None]:
    """Hold the lock file `path` while writing `what`. A process that has died holds no lock."""
    with path.open("a+") as file:
        if not _acquire(file, what):
            raise AfbenchError(f"Another run is writing {what}; wait for it, or stop it.")
        try:
            yield
        finally:
            file.close()
            path.unlink(missing_ok=True)


def _acquire(file: TextIO, what: object) -> bool:
    if sys.platform == "win32":
        return _acquire_by_signing(file, what)
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, ImportError):  # Lustre and some network shares have no flock
        return _acquire_by_signing(file, what)
    return True


def _acquire_by_signing(file: TextIO, what: object) -> bool:
    """The holder writes its host and process into the file. Only on that host can we tell whether it still runs."""
    file.seek(0)
    host, _, process = file.read().partition(" ")
    pid = process.partition(" ")[0]
    if host == socket.gethostname() and pid.isdigit() and _identity(int(pid)) == process:
        return False
    if host and host != socket.gethostname():
        note(f"A run on {host} was writing {what}. There are no file locks here, so make sure that it has ended.")
    file.truncate(0)
    file.write(f"{socket.gethostname()} {_identity(os.getpid())}")
    file.flush()
    return True


def _identity(pid: int) -> str | None:
    """A running process's number with its start time, since numbers are used again."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else f"{pid} {process.create_time()}"
    except psutil.Error:
        return None
