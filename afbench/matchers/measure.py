"""Running a matcher's steps, with a time limit, a log, and an account of what they use."""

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

_REST = 50  # times as long as a look at the processes took, so that measuring costs the matcher next to nothing
# What Python, Java, Rust, Go, C++ and shells print when something crashes: a text that is quick to search for, and the
# pattern that must then match. The last is from an exception that Java caught, printed and went on from.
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
_NEARLY_FULL = 100e6  # free bytes
_LOG_BLOCK = 1 << 20  # bytes that are searched at a time, so that a log of any size needs little memory


class _Meter:
    """Looks at processes from time to time, and keeps their peak memory and the CPU time last seen of each."""

    def __init__(self) -> None:
        self.peak_bytes = 0
        self._cpu: dict[psutil.Process, float] = {}

    @property
    def cpu_seconds(self) -> float:
        return sum(self._cpu.values())

    def look(self, top: psutil.Process, *, with_top: bool) -> float:
        """Look at all processes below `top`, and return how long to rest."""
        began, total = time.thread_time(), 0
        with contextlib.suppress(psutil.Error):
            for process in {*self._cpu, *top.children(recursive=True), *([top] if with_top else [])}:
                with contextlib.suppress(psutil.Error):
                    self._cpu[process] = max(self._cpu.get(process, 0), sum(process.cpu_times()[:2]))
                    # Where the system can tell, pages that processes share count once.
                    total += process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss
        self.peak_bytes = max(self.peak_bytes, total)
        return min(max(_REST * (time.thread_time() - began), 0.02), 1)


@dataclass(frozen=True)
class Call:
    """One start of a program. Its standard output goes to `stdout` if that is given, and otherwise to the log."""

    arguments: Sequence[str]
    stdout: Path | None = None
    folder: Path | None = None  # to start in
    env: Mapping[str, str] = field(default_factory=dict)  # beside our own variables
    file: str | None = None  # the id of the file that it is for, if it is for one only


class MatcherFailed(AfbenchError):
    """A matcher's step failed. The message ends with the last lines of its `log`."""

    def __init__(self, what: str, log: Path) -> None:
        ending = _tail(log, 8).replace("\n", "\n  ")
        super().__init__(f"The matcher {what}. Its log, {log}, " + (f"ends:\n  {ending}" if ending else "is empty."))
        self.what, self.log = what, log

    def __reduce__(self) -> tuple[object, ...]:
        """So that it can come back from a cluster's worker."""
        return type(self), (self.what, self.log)


class MatcherKilled(MatcherFailed):
    """A matcher's step was ended by a signal, which may have come from outside."""


class MatcherSaidNothing(MatcherFailed):
    """A matcher's query step ended well, and left no output."""


class MatcherTimedOut(MatcherFailed):
    """A matcher's step outlasted its limit, and was stopped."""


class MatcherRaised(MatcherFailed):
    """A matcher that is written in Python raised an exception, which is this one's `__cause__`."""


@contextlib.contextmanager
def running_matchers_code(log: Path) -> Iterator[None]:
    """Mark an exception in the body as the matcher's and not afbench's, and write its traceback to `log`."""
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
    """Make the `calls` in turn, within `timeout` seconds for all. What they print is added to `log`.

    A thread, a worker or a program within a script can crash while the whole still exits with 0. That gives a warning,
    and `on_success` is called after each of the other calls.
    """
    usage, done, crash = Usage(), 0, None

    def news() -> str:
        return (f"File {done + 1:,} of {len(calls):,}. " if len(calls) > 1 else "") + _tail(log, 1)

    with log.open("ab") as errors, with_heartbeat(label, news):
        for call in calls:
            first_byte = log.stat().st_size
            with call.stdout.open("wb") if call.stdout else contextlib.nullcontext(errors) as out:
                used = _run_call(call, out, errors, timeout - usage.wall_seconds, log)
            if used is None:
                raise MatcherTimedOut(f"was stopped after {timeout:g} s (--timeout sets the limit)", log)
            usage, done = usage.then(used), done + 1
            if sign := sign_of_a_crash(log, first_byte):
                crash = crash or sign
            elif on_success:
                on_success(call, used)
    if crash:
        note(
            f"The matcher exited with status 0, but printed '{crash}', "
            f"so it may have left work undone. Read its log, {log}."
        )
    return usage


def sign_of_a_crash(log: Path, first_byte: int) -> str | None:
    """Return the words in `log`, from `first_byte` on, that show a crash, or None if there are none."""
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


def _run_call(call: Call, out: IO[bytes], errors: IO[bytes], seconds: float, log: Path) -> Usage | None:
    """None if it takes longer than `seconds`."""
    began, meter, ended = time.monotonic(), _Meter(), None
    if seconds <= 0:
        return None
    with tempfile.TemporaryDirectory(prefix="afbench-") as scratch, process_group() as group:
        (report := Path(scratch, "report")).touch()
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
        top = psutil.Process(launcher.pid)
        try:
            while launcher.poll() is None:
                if ended is None and time.monotonic() - began > seconds:
                    return None
                if stop_event().is_set():
                    raise CancelledError
                pause = meter.look(top, with_top=False)
                if report.stat().st_size:  # the program has ended, and what it left running must too
                    ended = ended or time.monotonic()
                    _kill_below(top)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    launcher.wait(pause)
        finally:
            _kill_below(top)
            launcher.kill()
            launcher.wait()
        outcome: dict[str, Any] = {
            key: value for line in report.read_text().splitlines() for key, value in json.loads(line).items()
        }
    if "error" in outcome:
        cure = "A program in this folder needs ./ before its name, and any program needs 'chmod +x'."
        raise AfbenchError(f"Cannot start {call.arguments[0]!r}: {outcome['error']}. {cure}")
    if status := outcome.get("status", launcher.returncode):
        what = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        if _is_a_disk_full(log):
            raise MachineError(f"A disk is full, so the matcher {what}. Free some space; its log is {log}.")
        raise (MatcherKilled if status < 0 else MatcherFailed)(f"{what} on {call.file}" if call.file else what, log)
    cpu_seconds = max(outcome.get("cpu_seconds", 0), meter.cpu_seconds)
    return Usage((ended or time.monotonic()) - began, cpu_seconds, meter.peak_bytes / 1e6)


def _is_a_disk_full(log: Path) -> bool:
    """Return whether a step failed because a disk that afbench uses is full. Shared memory fails in the same words."""
    folders = filter(os.path.isdir, (log.parent, Path(tempfile.gettempdir()), cache_folder()))
    free, ending = min(shutil.disk_usage(folder).free for folder in folders), _tail(log, 8)
    return not free or "Disk quota exceeded" in ending or ("No space left on device" in ending and free < _NEARLY_FULL)


def _kill_below(top: psutil.Process) -> None:
    with contextlib.suppress(psutil.Error):
        for process in top.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()


@contextlib.contextmanager
def measured_here(into: list[Usage]) -> Iterator[None]:
    """Append what the body uses, in this process and below it. The memory includes all that this process holds."""
    meter, done, this = _Meter(), threading.Event(), psutil.Process()

    def keep_looking() -> None:
        while not done.wait(meter.look(this, with_top=True)):
            pass

    meter.look(this, with_top=True)
    began, booked, seen = time.monotonic(), sum(os.times()[:4]), meter.cpu_seconds
    (watcher := threading.Thread(target=keep_looking, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    meter.look(this, with_top=True)
    cpu_seconds = max(sum(os.times()[:4]) - booked, meter.cpu_seconds - seen)
    into.append(Usage(time.monotonic() - began, cpu_seconds, meter.peak_bytes / 1e6))


def _tail(log: Path, lines: int) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
    return ""
