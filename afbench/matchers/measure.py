"""Running a matcher's steps, with a time limit, a log, and an account of what they use."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import psutil

from afbench.common.errors import AfbenchError
from afbench.common.processes import process_group
from afbench.common.progress import spinner
from afbench.matchers.cost import Usage

_REST = 50  # times as long as a look at the processes took, so that measuring costs the matcher next to nothing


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


def run_measured(
    steps: Sequence[Sequence[str]], log: Path, stdout: Path | None, timeout: float, folder: Path | None = None
) -> Usage:
    """Run `steps` in turn. What they print is added to `log`, but for standard output if `stdout` is given."""
    usage = Usage()
    with log.open("ab") as errors, stdout.open("wb") if stdout else contextlib.nullcontext(errors) as out:
        for arguments in steps:
            step = _run_step(arguments, out, errors, folder, timeout - usage.wall_seconds, log)
            if step is None:
                raise failure(f"was stopped after {timeout:g} s (--timeout sets the limit)", log)
            usage = usage.then(step)
    return usage


def _run_step(
    arguments: Sequence[str], out: IO[bytes], errors: IO[bytes], folder: Path | None, seconds: float, log: Path
) -> Usage | None:
    """None if it takes longer than `seconds`."""
    began, meter, ended = time.monotonic(), _Meter(), None
    with (
        tempfile.TemporaryDirectory(prefix="afbench-") as scratch,
        process_group() as group,
        spinner("Matching", lambda: _tail(log, 1)) as tick,
    ):
        (report := Path(scratch, "report")).touch()
        launch = [sys.executable, "-I", "-S", str(Path(__file__).with_name("launcher.py")), str(report), *arguments]
        launcher = subprocess.Popen(launch, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, cwd=folder, **group)
        top = psutil.Process(launcher.pid)
        try:
            while launcher.poll() is None:
                if ended is None and time.monotonic() - began > seconds:
                    return None
                pause = meter.look(top, with_top=False)
                if report.stat().st_size:  # the program has ended, and what it left running must too
                    ended = ended or time.monotonic()
                    _kill_below(top)
                tick()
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
        raise AfbenchError(f"Cannot start {arguments[0]!r}: {outcome['error']}. {cure}")
    if status := outcome.get("status", launcher.returncode):
        raise failure(f"was killed by signal {-status}" if status < 0 else f"exited with status {status}", log)
    cpu_seconds = max(outcome.get("cpu_seconds", 0), meter.cpu_seconds)
    return Usage((ended or time.monotonic()) - began, cpu_seconds, meter.peak_bytes / 1e6)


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


def failure(what: str, log: Path) -> AfbenchError:
    ending = _tail(log, 8).replace("\n", "\n  ")
    return AfbenchError(f"The matcher {what}. Its log, {log}, " + (f"ends:\n  {ending}" if ending else "is empty."))


def _tail(log: Path, lines: int) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
