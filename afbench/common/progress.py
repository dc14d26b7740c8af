"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
    from rich import progress as bars

    columns = bars.SpinnerColumn(), label, bars.BarColumn(20), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    with _display(*columns, "so far,", bars.TimeRemainingColumn(), "left") as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda step: bar.advance(task, step)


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
def spinner(label: str, news: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """For work of unknown length. Yield a function that shows the time so far and the latest `news`."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich import progress as bars

    columns = bars.SpinnerColumn(), label, bars.TimeElapsedColumn(), bars.TextColumn("{task.description}", markup=False)
    with _display(*columns) as bar:
        task = bar.add_task("")
        yield lambda: bar.update(task, description="".join(filter(str.isprintable, news()))[:60])
