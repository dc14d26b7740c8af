"""Run external programs so that they can neither hang afbench nor keep running after it exits.

A program is stalled if it has not read a block from its standard input, or written a block to its standard output, for
120 seconds. The environment variable `AFBENCH_TIMEOUT` changes that limit. A watchdog thread kills stalled programs.
"""

import contextlib
import functools
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import IO, Any

from afbench.common.errors import AfbenchError

_BLOCK_BYTES = 1 << 20
_SHELL = "/bin/sh"
# A gap of more than this many seconds between the watchdog's checks means that afbench itself was suspended. The gap
# must not count as a stall of the external program.
_SUSPENSION_SECONDS = 1
# These exit statuses mean that a signal stopped the program. The first three are SIGINT, SIGKILL and SIGTERM. FFmpeg
# catches signals and then exits with 255.
_KILLED_STATUSES = (-2, -9, -15, 255)
_thread_state = threading.local()


class ProgramFailed(AfbenchError):
    """An error for an external program that failed, or that stalled and was killed.

    `interrupted` is true if the program stalled or was killed by a signal. Such a failure does not mean that anything
    is wrong with the program's input. `error_lines` holds what the program wrote to standard error.
    """

    def __init__(self, message: str, *, interrupted: bool = False, error_lines: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.error_lines = error_lines
        self.interrupted = interrupted


def stop_programs_on(stop: threading.Event) -> None:
    """Arrange for the programs that this thread starts from now on to be killed when the event `stop` is set."""
    _thread_state.stop = stop


def stop_event() -> threading.Event:
    """Return the event that this thread passed to `stop_programs_on`, or a new, unset event if there is none."""
    return getattr(_thread_state, "stop", threading.Event())


def stall_limit() -> float:
    """Return the number of seconds for which a program may run without reading or writing a block of data."""
    try:
        return float(os.environ.get("AFBENCH_TIMEOUT", "120"))
    except ValueError:
        raise AfbenchError("AFBENCH_TIMEOUT is not a number; set it to a time in seconds, or unset it.") from None


@contextlib.contextmanager
def process_group() -> Iterator[dict[str, Any]]:
    """Yield `Popen` options that put a program in a process group, which is killed when the `with` block ends.

    The group is also killed if afbench dies, even by SIGKILL. To achieve this, the group includes a shell that reads
    from a pipe. afbench holds the other end of the pipe open, so the pipe closes when afbench dies. The shell then
    kills the group. On a system without process groups or `/bin/sh`, the options are empty.
    """
    if not (hasattr(os, "killpg") and os.path.exists(_SHELL)):
        yield {}
        return
    with subprocess.Popen([_SHELL, "-c", "read _; kill -KILL 0"], stdin=subprocess.PIPE, process_group=0) as leader:
        yield {"process_group": leader.pid}


def cpu_seconds_of_this_thread() -> float:
    """Return this thread's CPU time, including the CPU time of the finished programs that the thread started."""
    return time.thread_time() + getattr(_thread_state, "programs_cpu", 0.0)


def _wait_and_record_cpu(child: subprocess.Popen[bytes]) -> None:
    """Wait for a subprocess to exit, and add its CPU time to this thread's total if the system reports it."""
    if hasattr(os, "wait4"):
        with contextlib.suppress(ChildProcessError):
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            _thread_state.programs_cpu = getattr(_thread_state, "programs_cpu", 0.0) + usage.ru_utime + usage.ru_stime
    child.wait()


def _feed(pipe: IO[bytes], data: memoryview, last_activity: list[float]) -> None:
    """Write `data` to a program's standard input in blocks, and record the time of each write in `last_activity`."""
    # If the program closes the pipe early, its exit status reports the failure.
    with contextlib.suppress(OSError), pipe:
        for offset in range(0, len(data), _BLOCK_BYTES):
            pipe.write(data[offset : offset + _BLOCK_BYTES])
            last_activity[0] = time.monotonic()


def stream(
    arguments: Sequence[str], data: memoryview | None = None, *, strict: bool = False
) -> Generator[bytes, None, None]:
    """Run a program with `data` as its standard input, and yield its standard output in blocks.

    Raise `ProgramFailed` if the program stalls or exits with an error. If `strict` is true, any output on standard
    error counts as a failure too. Raise `CancelledError` if this thread's `stop_event` is set.
    """
    name = os.path.basename(arguments[0])
    limit = stall_limit()
    stop = stop_event()
    start_time = time.monotonic()
    last_activity = [start_time]  # The time is held in a list so that all the threads can update it.
    ended = threading.Event()
    stalled = threading.Event()
    with tempfile.TemporaryFile() as stderr_file, process_group() as group:
        stdin = subprocess.DEVNULL if data is None else subprocess.PIPE
        try:
            child = subprocess.Popen(arguments, stdin=stdin, stdout=subprocess.PIPE, stderr=stderr_file, **group)
        except OSError as error:
            raise AfbenchError(f"Cannot start {arguments[0]}: {error.strerror}. Run 'afbench doctor'.") from error
        kill = child.kill
        if group and hasattr(os, "killpg"):
            kill = functools.partial(os.killpg, group["process_group"], 9)

        def watchdog() -> None:
            """Kill the program if it stalls or if the stop event is set."""
            check_time = start_time
            while not ended.wait(0.1):
                previous_check_time = check_time
                check_time = time.monotonic()
                if check_time - previous_check_time > _SUSPENSION_SECONDS:
                    last_activity[0] = max(last_activity[0], check_time)
                if stop.is_set() or check_time - last_activity[0] > limit:
                    stalled.set()
                    return kill()

        threads = [threading.Thread(target=watchdog)]
        if data is not None:
            threads.append(threading.Thread(target=_feed, args=(child.stdin, data, last_activity)))
        for thread in threads:
            thread.daemon = True
            thread.start()
        assert child.stdout
        try:
            while block := child.stdout.read(_BLOCK_BYTES):
                # The time that the caller spends on this block must not count as a stall of the program.
                last_activity[0] = float("inf")
                yield block
                last_activity[0] = time.monotonic()
            _wait_and_record_cpu(child)
        finally:
            ended.set()
            child.kill()
            child.stdout.close()
            child.wait()
            threads[0].join()
        if stop.is_set():
            raise CancelledError
        if stalled.is_set():
            message = f"{name} made no progress for {limit:.0f} s and was stopped (AFBENCH_TIMEOUT sets the limit)"
            raise ProgramFailed(message, interrupted=True)
        stderr_file.seek(0)
        error_lines = stderr_file.read(1 << 16).decode(errors="replace").strip().splitlines()
        if child.returncode or (strict and error_lines):
            cause = error_lines[-1] if error_lines else f"exit status {child.returncode}"
            raise ProgramFailed(
                f"{name} failed: {cause}", interrupted=child.returncode in _KILLED_STATUSES, error_lines=error_lines
            )


def run(arguments: Sequence[str], data: memoryview | None = None, *, strict: bool = False) -> bytes:
    """Run a program as `stream` does, and return all of its standard output."""
    return b"".join(stream(arguments, data, strict=strict))
