"""Run a matcher's steps with a time limit and a log, and measure their wall time, CPU time and peak memory.

`run_measured` does this for external programs, and `measure_this_process` measures Python code in this process. The
module also defines the exceptions that report a matcher's failure.
"""

import contextlib
import errno
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import psutil

from afbench.common.cache import cache_folder
from afbench.common.errors import AfbenchError, MachineError, note
from afbench.common.processes import process_group, stop_event
from afbench.common.progress import with_heartbeat
from afbench.matchers.cost import Usage

# After each poll of the matcher's processes, wait this many times as long as the poll took, so that polling barely
# slows the matcher. The wait is kept between 0.02 and 1 s.
_PAUSE_FACTOR = 50
# These are the messages that Python, Java, Rust, Go, C++ and shells print after a crash. Each key is plain text, which
# is fast to search a log for. Where that text alone does not prove a crash, the key's value is a regular expression
# that the log must match too. The last entry finds Java stack traces, including those of exceptions that the program
# caught and printed.
_CRASH_SIGNS = {
    b"Traceback (most recent call last)": None,
    b"Exception in thread": None,
    b"panicked at": None,
    b"panic:": rb"(?m)^panic:",
    b"terminate called": None,
    b"Segmentation fault": None,
    b"core dumped": None,
    b"Killed": rb"(?m)\bKilled$",
    b"command not found": None,
    b"\tat ": rb"(?m)(?<=^\t)at [\w.$/]{1,500}\(\w{1,200}\.java:\d+\)",
}
_NEARLY_FULL = 100e6  # A disk with fewer free bytes than this counts as nearly full.
_LOG_BLOCK = 1 << 20  # A log is searched in blocks of this many bytes, so that a large log needs little memory.


class _Meter:
    """A monitor that polls a process tree, and records its peak memory and the latest CPU time of each process."""

    def __init__(self) -> None:
        self.peak_bytes = 0
        self._cpu: dict[psutil.Process, float] = {}

    @property
    def cpu_seconds(self) -> float:
        return sum(self._cpu.values())

    def poll(self, root: psutil.Process, *, include_root: bool) -> float:
        """Measure all descendants of `root` once, and return the number of seconds to wait before the next poll.

        The process `root` itself is included if `include_root` is true.
        """
        began, total_bytes = time.thread_time(), 0
        with contextlib.suppress(psutil.Error):
            for process in {*self._cpu, *root.children(recursive=True), *([root] if include_root else [])}:
                with contextlib.suppress(psutil.Error):
                    self._cpu[process] = max(self._cpu.get(process, 0), sum(process.cpu_times()[:2]))
                    # Linux's proportional set size (PSS) avoids counting shared memory once for every process.
                    total_bytes += process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss
        self.peak_bytes = max(self.peak_bytes, total_bytes)
        return min(max(_PAUSE_FACTOR * (time.thread_time() - began), 0.02), 1)


@dataclass(frozen=True)
class Call:
    """One invocation of a program.

    Attributes:
        arguments: The program and its arguments.
        stdout: The file that receives the standard output. If it is None, the standard output goes to the log.
        folder: The working directory.
        env: Environment variables to add to those of this process.
        file: The id of the audio file that this call processes, if the program is called once per file.
    """

    arguments: Sequence[str]
    stdout: Path | None = None
    folder: Path | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    file: str | None = None


class MatcherFailed(AfbenchError):
    """An error raised when a matcher's step fails.

    The message begins with "The matcher" followed by `reason`, such as "exited with status 1". It ends with the last
    lines of the file `log`.
    """

    def __init__(self, reason: str, log: Path) -> None:
        ending = _tail(log, 8).replace("\n", "\n  ")
        super().__init__(f"The matcher {reason}. Its log, {log}, " + (f"ends:\n  {ending}" if ending else "is empty."))
        self.reason, self.log = reason, log

    def __reduce__(self) -> tuple[object, ...]:
        """Support pickling, so that a cluster's worker can send this exception back."""
        return type(self), (self.reason, self.log)


class MatcherKilled(MatcherFailed):
    """An error raised when a matcher's step is killed by a signal, which may have been sent by another process."""


class MatcherGaveNoOutput(MatcherFailed):
    """An error raised when a matcher's query step exits successfully but produces no output."""


class MatcherTimedOut(MatcherFailed):
    """An error raised when a matcher's step exceeds its time limit and is stopped."""


class MatcherRaised(MatcherFailed):
    """An error raised when a matcher written in Python raises an exception. That exception is the `__cause__`."""


@contextlib.contextmanager
def running_matchers_code(log: Path) -> Iterator[None]:
    """Re-raise any exception from the `with` block as `MatcherRaised`, and write the traceback to `log`.

    This attributes the failure to the matcher rather than to afbench. A full disk is not the matcher's failure, so that
    error is raised unchanged.
    """
    try:
        yield
    except Exception as error:
        with log.open("a", encoding="utf-8", errors="backslashreplace") as file:
            traceback.print_exception(error, file=file)
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise MatcherRaised(f"raised {type(error).__name__}: {error}", log) from error


def run_measured(
    calls: Sequence[Call],
    log: Path,
    timeout: float,
    label: str = "Matching",
    on_success: Callable[[Call, Usage], None] | None = None,
) -> Usage:
    """Run the `calls` one after another, append what they print to `log`, and return their combined usage.

    The limit of `timeout` seconds applies to all calls together. `label` is shown in progress messages.

    A thread, a worker process or a command in a script can crash while the program as a whole still exits with status
    0. If the log shows such a crash, a warning is issued. `on_success` is called after each of the `calls` that ends
    without a crash.
    """
    usage = Usage()
    finished_calls = 0
    crash = None

    def status_line() -> str:
        return (f"File {finished_calls + 1:,} of {len(calls):,}. " if len(calls) > 1 else "") + _tail(log, 1)

    with log.open("ab") as errors, with_heartbeat(label, status_line):
        for call in calls:
            first_byte = log.stat().st_size
            with call.stdout.open("wb") if call.stdout else contextlib.nullcontext(errors) as out:
                call_usage = _run_call(call, out, errors, timeout - usage.wall_seconds, log)
            if call_usage is None:
                raise MatcherTimedOut(f"was stopped after {timeout:g} s (--timeout sets the limit)", log)
            usage = usage.then(call_usage)
            finished_calls += 1
            if sign := sign_of_a_crash(log, first_byte):
                crash = crash or sign
            elif on_success:
                on_success(call, call_usage)
    if crash:
        note(
            f"The matcher exited with status 0, but printed '{crash}', "
            f"so it may have left work undone. Read its log, {log}."
        )
    return usage


def sign_of_a_crash(log: Path, first_byte: int) -> str | None:
    """Search `log` from `first_byte` onwards for a crash message. Return the text that was found, or None."""
    with log.open("rb") as file:
        file.seek(first_byte)
        unfinished_line = b""
        while block := file.read(_LOG_BLOCK):
            text = unfinished_line + block + file.readline(_LOG_BLOCK)
            for sign, pattern in _CRASH_SIGNS.items():
                if sign in text and (found := re.search(pattern or re.escape(sign), text)):
                    return found[0].decode()
            unfinished_line = text[-100:].rpartition(b"\n")[2]
    return None


def _run_call(call: Call, out: IO[bytes], errors: IO[bytes], timeout: float, log: Path) -> Usage | None:
    """Run one call through `launcher.py` and return its usage, or None if it takes longer than `timeout` seconds.

    Raise an error if the program cannot start or exits with a non-zero status.
    """
    began = time.monotonic()
    ended = None
    meter = _Meter()
    if timeout <= 0:
        return None
    with tempfile.TemporaryDirectory(prefix="afbench-") as scratch, process_group() as group:
        report = Path(scratch, "report")
        report.touch()
        launch = [sys.executable, "-I", "-S", str(Path(__file__).with_name("launcher.py")), str(report)]
        launcher = subprocess.Popen(
            [*launch, *call.arguments],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            cwd=call.folder,
            env={**os.environ, **call.env},
            **group,
        )
        root = psutil.Process(launcher.pid)
        try:
            while launcher.poll() is None:
                if ended is None and time.monotonic() - began > timeout:
                    return None
                if stop_event().is_set():
                    raise CancelledError
                pause = meter.poll(root, include_root=False)
                # The launcher writes to the report file when the program ends. If the program has left any child
                # processes running, they are killed at that point.
                if report.stat().st_size:
                    ended = ended or time.monotonic()
                    _kill_descendants(root)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    launcher.wait(pause)
        finally:
            _kill_descendants(root)
            launcher.kill()
            launcher.wait()
        outcome: dict[str, Any] = {}
        for line in report.read_text().splitlines():
            outcome.update(json.loads(line))
    if "error" in outcome:
        advice = (
            "If the program is not on the PATH, write its path, as in ./program. "
            "Also check that it is executable (chmod +x)."
        )
        raise AfbenchError(f"Cannot start {call.arguments[0]!r}: {outcome['error']}. {advice}")
    if status := outcome.get("status", launcher.returncode):
        reason = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        if _is_a_disk_full(log):
            raise MachineError(f"A disk is full, so the matcher {reason}. Free some space; its log is {log}.")
        error_class = MatcherKilled if status < 0 else MatcherFailed
        raise error_class(f"{reason} on {call.file}" if call.file else reason, log)
    cpu_seconds = max(outcome.get("cpu_seconds", 0), meter.cpu_seconds)
    return Usage((ended or time.monotonic()) - began, cpu_seconds, meter.peak_bytes / 1e6)


def _is_a_disk_full(log: Path) -> bool:
    """Return whether a step failed because a disk that afbench uses is full.

    The message "No space left on device" in the log does not prove this, because a program also gets that error when
    shared memory runs out. The free space on the disks is therefore checked too.
    """
    folders = filter(os.path.isdir, (log.parent, Path(tempfile.gettempdir()), cache_folder()))
    free = min(shutil.disk_usage(folder).free for folder in folders)
    ending = _tail(log, 8)
    return not free or "Disk quota exceeded" in ending or ("No space left on device" in ending and free < _NEARLY_FULL)


def _kill_descendants(root: psutil.Process) -> None:
    """Kill all descendants of the process `root`, but not `root` itself."""
    with contextlib.suppress(psutil.Error):
        for process in root.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()


@contextlib.contextmanager
def measure_this_process(usages: list[Usage]) -> Iterator[None]:
    """Measure the `with` block in this process and its descendants, and append the resulting `Usage` to `usages`.

    The peak memory covers the whole of this process, including what it had allocated before the block.
    """
    meter = _Meter()
    done = threading.Event()
    this_process = psutil.Process()

    def keep_polling() -> None:
        while not done.wait(meter.poll(this_process, include_root=True)):
            pass

    meter.poll(this_process, include_root=True)
    began = time.monotonic()
    reported_cpu_before = sum(os.times()[:4])
    polled_cpu_before = meter.cpu_seconds
    watcher = threading.Thread(target=keep_polling, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    meter.poll(this_process, include_root=True)
    cpu_seconds = max(sum(os.times()[:4]) - reported_cpu_before, meter.cpu_seconds - polled_cpu_before)
    usages.append(Usage(time.monotonic() - began, cpu_seconds, meter.peak_bytes / 1e6))


def _tail(log: Path, lines: int) -> str:
    """Return the last `lines` lines within the last 2,000 bytes of `log`, or an empty string if it is unreadable."""
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
    return ""
