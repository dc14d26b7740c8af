"""Running a matcher's programs, with a time limit, a log, and an account of what they cost."""

import contextlib
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import psutil

from afbench.common.errors import AfbenchError
from afbench.common.processes import process_group
from afbench.common.progress import spinner
from afbench.matchers.cost import Cost

_REST = 50  # times as long as a look at the memory took, so that measuring costs the matcher next to nothing


def run_measured(steps: Sequence[Sequence[str]], log: Path, stdout: Path | None, timeout: float) -> Cost:
    """Run `steps` in turn. All that they print goes to `log`, but for standard output if `stdout` is given."""
    began, cpu_before, peak = time.monotonic(), _children_cpu(), 0
    with log.open("wb") as errors, stdout.open("wb") if stdout else contextlib.nullcontext(errors) as out:
        for arguments in steps:
            with process_group() as group, spinner("Matching", lambda: _tail(log, 1)) as tick:
                child = _start(arguments, out, errors, group)
                try:
                    while child.poll() is None:
                        if time.monotonic() - began > timeout:
                            raise failure(f"was stopped after {timeout:g} s (--timeout sets the limit)", log)
                        looked = time.thread_time()
                        peak = max(peak, _resident_bytes(child.pid))
                        pause = _REST * (time.thread_time() - looked)
                        tick()
                        with contextlib.suppress(subprocess.TimeoutExpired):
                            child.wait(min(max(pause, 0.02), 1))
                finally:
                    child.kill()
                    child.wait()
            if status := child.returncode:
                raise failure(f"was killed by signal {-status}" if status < 0 else f"exited with status {status}", log)
    return Cost(round(time.monotonic() - began, 2), round(_children_cpu() - cpu_before, 2), round(peak / 1e6, 1))


def _start(
    arguments: Sequence[str], out: IO[bytes], errors: IO[bytes], group: dict[str, int]
) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            arguments, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, process_group=group.get("process_group")
        )
    except OSError as error:
        cure = "A program in this folder needs ./ before its name, and any program needs 'chmod +x'."
        raise AfbenchError(f"Cannot start {arguments[0]!r}: {error.strerror}. {cure}") from error


def failure(what: str, log: Path) -> AfbenchError:
    ending = _tail(log, 8).replace("\n", "\n  ")
    return AfbenchError(f"The matcher {what}. Its log, {log}, " + (f"ends:\n  {ending}" if ending else "is empty."))


def _tail(log: Path, lines: int) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])


def _children_cpu() -> float:
    times = psutil.Process().cpu_times()
    return float(times.children_user + times.children_system)


def _resident_bytes(pid: int) -> int:
    """Of the process and all below it. Where the system can tell, pages that they share count once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in [top := psutil.Process(pid), *top.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                total += process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss
    return total
