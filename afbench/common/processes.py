"""Child programs that cannot hang us and cannot outlive us."""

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

_BLOCK = 1 << 20
_SHELL = "/bin/sh"
_PAUSE_SECONDS = 1  # a longer gap in the watch means that we were suspended, which is not the program's fault
_STOPPED_FROM_OUTSIDE = (-2, -9, -15, 255)  # FFmpeg catches a signal and exits with 255
_thread = threading.local()


class ProgramFailed(AfbenchError):
    """A program ended with an error, or stalled and was stopped."""

    def __init__(self, message: str, *, interrupted: bool = False) -> None:
        super().__init__(message)
        self.interrupted = interrupted  # stalled or killed, so the fault may not lie in its input


def stop_programs_on(stop: threading.Event) -> None:
    """From now on, programs that this thread starts are killed once `stop` is set."""
    _thread.stop = stop


def stop_event() -> threading.Event:
    """That which `stop_programs_on` was given on this thread, or else one that is never set."""
    return getattr(_thread, "stop", threading.Event())


def stall_limit() -> float:
    """Seconds that a program may go without reading or writing a block."""
    try:
        return float(os.environ.get("AFBENCH_TIMEOUT", "120"))
    except ValueError:
        raise AfbenchError("AFBENCH_TIMEOUT is not a number; set it to seconds, or unset it.") from None


@contextlib.contextmanager
def process_group() -> Iterator[dict[str, Any]]:
    """Yield `Popen` options for a group that is killed when the block ends, or when we die, even by SIGKILL.

    The group's leader only waits for the end of a pipe that this process holds open.
    """
    if not (hasattr(os, "killpg") and os.path.exists(_SHELL)):
        yield {}
        return
    with subprocess.Popen([_SHELL, "-c", "read _; kill -KILL 0"], stdin=subprocess.PIPE, process_group=0) as leader:
        yield {"process_group": leader.pid}


def cpu_seconds_of_this_thread() -> float:
    """Its own CPU time, and that of the programs which it has run to their end."""
    return time.thread_time() + getattr(_thread, "programs_cpu", 0.0)


def _wait_and_charge(child: subprocess.Popen[bytes]) -> None:
    if hasattr(os, "wait4"):
        with contextlib.suppress(ChildProcessError):
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            _thread.programs_cpu = getattr(_thread, "programs_cpu", 0.0) + usage.ru_utime + usage.ru_stime
    child.wait()


def _feed(pipe: IO[bytes], data: memoryview, heard: list[float]) -> None:
    with contextlib.suppress(OSError), pipe:  # a closed pipe shows in the exit status
        for at in range(0, len(data), _BLOCK):
            pipe.write(data[at : at + _BLOCK])
            heard[0] = time.monotonic()


def stream(
    arguments: Sequence[str], data: memoryview | None = None, *, strict: bool = False
) -> Generator[bytes, None, None]:
    """Run a program on `data`, and yield its standard output in blocks. If `strict`, any complaint is a failure."""
    name, limit = os.path.basename(arguments[0]), stall_limit()
    stop, began = stop_event(), time.monotonic()
    heard, ended, stalled = [began], threading.Event(), threading.Event()
    with tempfile.TemporaryFile() as errors, process_group() as group:
        stdin = subprocess.DEVNULL if data is None else subprocess.PIPE
        try:
            child = subprocess.Popen(arguments, stdin=stdin, stdout=subprocess.PIPE, stderr=errors, **group)
        except OSError as error:
            raise AfbenchError(f"Cannot start {arguments[0]}: {error.strerror}. Run 'afbench doctor'.") from error
        kill = child.kill
        if group and hasattr(os, "killpg"):
            kill = functools.partial(os.killpg, group["process_group"], 9)

        def watch() -> None:
            looked = began
            while not ended.wait(0.1):
                before, looked = looked, time.monotonic()
                if looked - before > _PAUSE_SECONDS:
                    heard[0] = max(heard[0], looked)
                if stop.is_set() or looked - heard[0] > limit:
                    stalled.set()
                    return kill()

        threads = [threading.Thread(target=watch)]
        if data is not None:
            threads.append(threading.Thread(target=_feed, args=(child.stdin, data, heard)))
        for thread in threads:
            thread.daemon = True
            thread.start()
        assert child.stdout
        try:
            while block := child.stdout.read(_BLOCK):
                heard[0] = float("inf")  # time spent by the reader is not the program's
                yield block
                heard[0] = time.monotonic()
            _wait_and_charge(child)
        finally:
            ended.set()
            child.kill()
            child.stdout.close()
            child.wait()
            threads[0].join()
        if stop.is_set():
            raise CancelledError
        if stalled.is_set():
            message = f"{name} did nothing for {limit:.0f} s and was stopped (AFBENCH_TIMEOUT sets the limit)"
            raise ProgramFailed(message, interrupted=True)
        errors.seek(0)
        said = errors.read(1 << 16).decode(errors="replace").strip().splitlines()
        if child.returncode or (strict and said):
            cause = said[-1] if said else f"exit status {child.returncode}"
            raise ProgramFailed(f"{name} failed: {cause}", interrupted=child.returncode in _STOPPED_FROM_OUTSIDE)


def run(arguments: Sequence[str], data: memoryview | None = None, *, strict: bool = False) -> bytes:
    return b"".join(stream(arguments, data, strict=strict))
