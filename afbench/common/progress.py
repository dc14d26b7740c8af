"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from afbench.common.errors import log

Item = TypeVar("Item")
_SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the count."""
    if not sys.stderr.isatty():
        yield _line_reporter(label, total, done)
        return
    with _DISPLAY.line(label, total=total, completed=done) as update:
        yield lambda step: update(advance=step)


class _Display:
    """The lines on the terminal: one for each piece of work that is under way, on whichever thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shown: Any = None

    @contextmanager
    def line(self, label: str, **count: int | None) -> Iterator[Callable[..., None]]:
        """Yield a function that updates it. With no total, it shows the time so far in place of a bar."""
        with self._lock:
            if self._shown is None:
                self._shown = _new_display()
                self._shown.start()
            task = self._shown.add_task(label, **count)
        try:
            yield functools.partial(self._shown.update, task)
        finally:
            with self._lock:
                self._shown.remove_task(task)
                if not self._shown.tasks:
                    self._shown.stop()
                    self._shown = None


_DISPLAY = _Display()


def _new_display() -> Any:
    from rich import progress as bars
    from rich.console import Console

    spinner, elapsed = bars.SpinnerColumn(), bars.TimeElapsedColumn()
    label = bars.TextColumn("{task.description}", markup=False)
    count = bars.BarColumn(20), bars.MofNCompleteColumn(), elapsed, "so far,", bars.TimeRemainingColumn(), "left"

    class Lines(bars.Progress):
        def get_renderables(self) -> Iterator[Any]:
            for task in self.tasks:
                self.columns = (spinner, elapsed, label) if task.total is None else (spinner, label, *count)
                yield self.make_tasks_table([task])

    return Lines(console=Console(stderr=True), transient=True, redirect_stdout=False)


def _line_reporter(label: str, total: int, at_start: int) -> Callable[[int], None]:
    began = spoke = time.monotonic()
    done = at_start

    def advance(step: int) -> None:
        nonlocal done, spoke
        done += step
        if (now := time.monotonic()) - spoke > _SECONDS_BETWEEN_LINES and at_start < done < total:
            left = timedelta(seconds=round((now - began) * (total - done) / (done - at_start)))
            log.info("%s: %s of %s, %s left", label, f"{done:,}", f"{total:,}", left)
            spoke = now

    return advance


def with_progress(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance(1)


@contextmanager
def with_heartbeat(label: str, news: Callable[[], str] = str) -> Iterator[None]:
    """For work of unknown length: show the time so far and the latest `news`, for as long as the body runs."""
    began, ended = time.monotonic(), threading.Event()

    def latest() -> str:
        return "".join(filter(str.isprintable, news()))[:80]

    def write_a_line() -> None:
        log.info("%s: %s so far. %s", label, timedelta(seconds=round(time.monotonic() - began)), latest())

    def repeat(show: Callable[[], None], pause: float) -> None:
        while not ended.wait(pause):
            show()

    with ExitStack() as held:
        if sys.stderr.isatty():
            update = held.enter_context(_DISPLAY.line(label, total=None))
            shower = threading.Thread(
                target=repeat, args=(lambda: update(description=f"{label}. {latest()}"), 0.2), daemon=True
            )
        else:
            shower = threading.Thread(target=repeat, args=(write_a_line, _SECONDS_BETWEEN_LINES), daemon=True)
        shower.start()
        held.callback(shower.join)
        held.callback(ended.set)
        yield
