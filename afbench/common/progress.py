"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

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
    with _BARS.shown() as bars:
        task = bars.add_task(label, total=total, completed=done)
        try:
            yield lambda step: bars.advance(task, step)
        finally:
            bars.remove_task(task)


class _Bars:
    """One display for all the bars that are under way, from whichever threads."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._display: Any = None

    @contextmanager
    def shown(self) -> Iterator[Any]:
        from rich import progress as bars

        with self._lock:
            if not self._users:
                label = bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False)
                times = bars.TimeElapsedColumn(), "so far,", bars.TimeRemainingColumn(), "left"
                self._display = _display(*label, bars.BarColumn(20), bars.MofNCompleteColumn(), *times)
                self._display.start()
            self._users += 1
        try:
            yield self._display
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._display.stop()


_BARS = _Bars()


def _display(*columns: Any) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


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
def showing_life(label: str, news: Callable[[], str] = str) -> Iterator[None]:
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
            from rich import progress as bars

            text = bars.TextColumn("{task.description}", markup=False)
            bar = held.enter_context(_display(bars.SpinnerColumn(), bars.TimeElapsedColumn(), text))
            task = bar.add_task(label)
            shower = threading.Thread(
                target=repeat, args=(lambda: bar.update(task, description=f"{label}. {latest()}"), 0.2), daemon=True
            )
        else:
            shower = threading.Thread(target=repeat, args=(write_a_line, _SECONDS_BETWEEN_LINES), daemon=True)
        shower.start()
        held.callback(shower.join)
        held.callback(ended.set)
        yield
