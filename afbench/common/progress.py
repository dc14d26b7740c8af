"""Show progress on standard error. A terminal gets a live display, and a file or pipe gets occasional log lines.

Use `progress` or `with_progress` for work that can be counted, and `with_heartbeat` for work of unknown length. Each of
these opens a display, which is one line of progress information. A long phase of a command, such as generating all
datasets, may open many displays. Wrap such a phase in `step`, so that the user sees a single display for the whole
phase.
"""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from afbench.common.errors import log

Item = TypeVar("Item")
# When standard error is not a terminal, a display waits at least this many seconds between log lines.
_SECONDS_BETWEEN_LINES = 15
# A `step` logs less often, because the commands that use `step` run for many minutes.
_SECONDS_BETWEEN_STEP_LINES = 60
# On a terminal, status text is refreshed at this interval in seconds.
_SECONDS_BETWEEN_REFRESHES = 0.2
# A status text is cut to this many characters, so that it usually fits on one line.
_LONGEST_STATUS = 80


@contextmanager
def step(label: str, total: int = 0) -> Iterator[Callable[[int], None]]:
    """Show a single display for a long phase of a command.

    Displays that any thread opens inside the `with` block do not get lines of their own. Their progress appears in the
    step's status text instead. If the phase has a known number of items, pass that number as `total`, and call the
    yielded function with the number of newly finished items. A terminal then shows a bar instead of the status text.
    """
    count, nested = _Count(total), _NestedDisplays()

    def status() -> str:
        return f"{count} done. {nested.status()}" if total else nested.status()

    _OPEN_STEPS.append(nested)
    try:
        if total and sys.stderr.isatty():
            with _DISPLAY.line(label, total=total) as update:
                yield lambda amount: update(advance=amount)
        else:
            with _elapsed_time_display(label, status, _SECONDS_BETWEEN_STEP_LINES):
                yield count.advance
    finally:
        _OPEN_STEPS.remove(nested)


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show the progress of work that has `total` items, of which `done` are already finished.

    Call the yielded function with the number of newly finished items to advance the display.
    """
    if enclosing := _enclosing_step():
        count = _Count(total, done)
        with enclosing.include(lambda: f"{label}: {count}."):
            yield count.advance
    elif sys.stderr.isatty():
        with _DISPLAY.line(label, total=total, completed=done) as update:
            yield lambda amount: update(advance=amount)
    else:
        yield _line_reporter(label, total, done)


def with_progress(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield the `items`, while showing how many of the `total` have been processed."""
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance(1)


@contextmanager
def with_heartbeat(label: str, news: Callable[[], str] = str) -> Iterator[None]:
    """Show that work of unknown length is still running, with its elapsed time and the text that `news` returns."""

    def status() -> str:
        return "".join(filter(str.isprintable, news()))[:_LONGEST_STATUS]

    if enclosing := _enclosing_step():
        display = enclosing.include(lambda: f"{label}. {status()}".rstrip())
    else:
        display = _elapsed_time_display(label, status, _SECONDS_BETWEEN_LINES)
    with display:
        yield


class _Count:
    """A count of finished items that several threads can advance."""

    def __init__(self, total: int, done: int = 0) -> None:
        self._total, self._done = total, done
        self._lock = threading.Lock()

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount

    def __str__(self) -> str:
        return f"{self._done:,} of {self._total:,}"


class _NestedDisplays:
    """The displays that are currently open inside a step. Each is a function that returns its status text."""

    def __init__(self) -> None:
        # The lock is re-entrant because garbage collection can close a `with_progress` generator on any thread.
        self._lock = threading.RLock()
        self._statuses: list[Callable[[], str]] = []

    @contextmanager
    def include(self, status: Callable[[], str]) -> Iterator[None]:
        """Add the text that `status` returns to the step's status, for as long as the context is open."""
        with self._lock:
            self._statuses.append(status)
        try:
            yield
        finally:
            with self._lock:
                self._statuses.remove(status)

    def status(self) -> str:
        """Return the status texts of all the open displays, oldest first."""
        with self._lock:
            return " ".join(status() for status in self._statuses)


# The list of open steps is a global rather than a context variable, because a step's work runs on several threads.
_OPEN_STEPS: list[_NestedDisplays] = []


def _enclosing_step() -> _NestedDisplays | None:
    """Return the nested displays of the most recently opened step, or None if no step is open."""
    return next(reversed(_OPEN_STEPS), None)


class _Display:
    """The live display on the terminal. It has one line for each piece of work in progress, on any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._rich_progress: Any = None

    @contextmanager
    def line(self, label: str, **count: int | None) -> Iterator[Callable[..., None]]:
        """Add a line to the display, and yield a function that updates the line.

        `count` holds the `total` and `completed` arguments of a Rich task. If `total` is None, the line shows the
        elapsed time instead of a bar.
        """
        with self._lock:
            if self._rich_progress is None:
                self._rich_progress = _new_display()
                self._rich_progress.start()
            task = self._rich_progress.add_task(label, **count)
        try:
            yield functools.partial(self._rich_progress.update, task)
        finally:
            with self._lock:
                self._rich_progress.remove_task(task)
                if not self._rich_progress.tasks:
                    self._rich_progress.stop()
                    self._rich_progress = None


_DISPLAY = _Display()


def _new_display() -> Any:
    """Create a Rich progress display in which each line has either a bar or just the elapsed time."""
    from rich import progress as bars
    from rich.console import Console

    spinner, elapsed = bars.SpinnerColumn(), bars.TimeElapsedColumn()
    label = bars.TextColumn("{task.description}", markup=False)
    bar_columns = bars.BarColumn(20), bars.MofNCompleteColumn(), elapsed, "so far,", bars.TimeRemainingColumn(), "left"

    class Lines(bars.Progress):
        def get_renderables(self) -> Iterator[Any]:
            for task in self.tasks:
                self.columns = (spinner, elapsed, label) if task.total is None else (spinner, label, *bar_columns)
                yield self.make_tasks_table([task])

    return Lines(console=Console(stderr=True), transient=True, redirect_stdout=False)


def _line_reporter(label: str, total: int, initially_done: int) -> Callable[[int], None]:
    """Return a function that advances a count, and occasionally logs the count and the estimated time remaining."""
    began = last_logged = time.monotonic()
    done = initially_done

    def advance(amount: int) -> None:
        nonlocal done, last_logged
        done += amount
        now = time.monotonic()
        if now - last_logged > _SECONDS_BETWEEN_LINES and initially_done < done < total:
            remaining = timedelta(seconds=round((now - began) * (total - done) / (done - initially_done)))
            log.info("%s: %s of %s, %s left", label, f"{done:,}", f"{total:,}", remaining)
            last_logged = now

    return advance


@contextmanager
def _elapsed_time_display(label: str, status: Callable[[], str], seconds_between_lines: float) -> Iterator[None]:
    """Show the elapsed time and the current `status`, live on a terminal and as periodic log lines otherwise."""
    began = time.monotonic()

    def log_line() -> None:
        elapsed = timedelta(seconds=round(time.monotonic() - began))
        log.info("%s", f"{label}: {elapsed} so far. {status()}".rstrip())

    if sys.stderr.isatty():
        with (
            _DISPLAY.line(label, total=None) as update,
            _repeating(lambda: update(description=f"{label}. {status()}"), _SECONDS_BETWEEN_REFRESHES),
        ):
            yield
    else:
        with _repeating(log_line, seconds_between_lines):
            yield


@contextmanager
def _repeating(action: Callable[[], None], interval: float) -> Iterator[None]:
    """Call `action` on a background thread every `interval` seconds, for as long as the context is open."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(interval):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
