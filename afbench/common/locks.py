"""Use lock files to prevent two runs from writing to the same place.

A lock is taken with `flock` where possible. Where `flock` is unavailable, each process appends a line to the lock file,
with its host name and process id. The first listed process that is still running holds the lock.
"""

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
def locked(path: Path, resource: object) -> Iterator[None]:
    """Hold the lock file `path` during the `with` block, and delete it afterwards.

    If another process holds the lock, raise an `AfbenchError`. `resource` is the file or folder that the lock protects,
    and is named in the error message. A lock is released automatically when its process dies.
    """
    while True:
        with path.open("a+") as file:
            is_acquired = _acquire(file, resource)
            # If the previous holder deleted the file after this process opened it, try again with a new file.
            if not _is_still_at_path(file, path):
                continue
            if not is_acquired:
                raise AfbenchError(f"Another run is writing {resource}; wait for it, or stop it.")
            try:
                yield
            finally:
                _release(file, path)
            return


def _is_still_at_path(file: TextIO, path: Path) -> bool:
    """Return whether `path` still refers to the open `file`."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _release(file: TextIO, path: Path) -> None:
    """Delete the lock file while it is still locked, so that no process can lock a file that is about to be deleted."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        # Windows cannot delete an open file, so close the file first. Another process may take the lock before the file
        # is deleted. That is safe, because the other process then has the file open, so the deletion fails.
        file.truncate(0)
        file.close()
        with suppress(OSError):
            path.unlink()


def _acquire(file: TextIO, resource: object) -> bool:
    """Try to lock the open `file` without waiting, and return whether that succeeded."""
    if sys.platform == "win32":
        return _acquire_without_flock(file, resource)
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, ImportError):  # Lustre and some network file systems do not support flock.
        return _acquire_without_flock(file, resource)
    return True


def _acquire_without_flock(file: TextIO, resource: object) -> bool:
    """Try to take the lock by appending a line that identifies this process, and return whether that succeeded.

    The lock belongs to the first listed process that is still running. Only processes on this host can be checked, so a
    line from another host causes a warning, but does not prevent this process from taking the lock.
    """
    if _first_running(_read_lines(file)):
        return False
    this_process_line = f"{socket.gethostname()} {_process_identity(os.getpid())} {secrets.token_hex(4)}"
    file.write(f"\n{this_process_line}\n")
    file.flush()
    lines = _read_lines(file)
    for host in sorted({line.partition(" ")[0] for line in lines} - {socket.gethostname()}):
        note(
            f"A run on {host} was writing {resource}. This file system does not support locks, so make sure that the "
            "other run has ended."
        )
    return _first_running(lines) == this_process_line


def _read_lines(file: TextIO) -> list[str]:
    """Return the non-empty lines of the lock file."""
    file.seek(0)
    return [line for line in file.read(1 << 20).splitlines() if line]


def _first_running(lines: list[str]) -> str | None:
    """Return the first line of a lock file that identifies a running process on this host, or None."""
    for line in lines:
        host, *pid_and_start = line.split(" ")[:3]
        is_local = host == socket.gethostname() and len(pid_and_start) == 2 and pid_and_start[0].isdigit()
        if is_local and _process_identity(int(pid_and_start[0])) == " ".join(pid_and_start):
            return line
    return None


def _process_identity(pid: int) -> str | None:
    """Return a process's id and start time as a string, or None if the process is not running.

    The start time is included because the operating system reuses process ids.
    """
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else f"{pid} {process.create_time()}"
    except psutil.Error:
        return None
