"""A bounded, ordered parallel map.

Workers are threads: the time goes into child programs and into C code that releases the interpreter.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from afbench.common import processes
from afbench.common.errors import UsageError

Item = TypeVar("Item")
Result = TypeVar("Result")
_QUEUED_PER_WORKER = 4


def usable_cores(threads: int | None = None) -> int:
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be 1 or more, not {threads}.")
    return threads or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@contextmanager
def pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """A thread pool that, on any early exit, drops its queue and stops its child programs."""
    stop = threading.Event()
    with ThreadPoolExecutor(workers, initializer=processes.stop_programs_on, initargs=(stop,)) as executor:
        try:
            yield executor
        except BaseException:
            stop.set()
            executor.shutdown(cancel_futures=True)
            raise


def in_order(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], workers: int
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, in order, with only a few submitted ahead so that memory stays flat."""
    waiting: deque[tuple[Item, Future[Result]]] = deque()
    for item in items:
        waiting.append((item, submit(item)))
        while waiting and (len(waiting) >= _QUEUED_PER_WORKER * workers or waiting[0][1].done()):
            first, future = waiting.popleft()
            yield first, future.result()
    for item, future in waiting:
        yield item, future.result()


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None) -> Iterator[Result]:
    workers = usable_cores(threads)
    with pool(workers) as executor:
        for _, result in in_order(lambda item: executor.submit(function, item), items, workers):
            yield result
