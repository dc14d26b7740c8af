"""The one executor: threads on this machine, or a Dask cluster, behind a bounded and ordered map.

Local workers are threads, because the time goes into child programs and into C code that releases the interpreter.
"""

import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from afbench.common import processes
from afbench.common.cluster import ThreadCount, dask_client, let_worker_reuse_memory
from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike

Item = TypeVar("Item")
Result = TypeVar("Result")
_QUEUED_PER_WORKER = 4
_shared: ContextVar["Workers | None"] = ContextVar("shared workers", default=None)


def usable_cores(threads: int | None = None) -> int:
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be 1 or more, not {threads}.")
    return threads or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@dataclass(frozen=True)
class Workers:
    """For a cluster, what is submitted must be picklable, and its paths absolute."""

    executor: Executor
    count: Callable[[], int]
    client: Any = None  # Dask's, on a cluster
    tmp_dir: str | None = None

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        if self.client is None:
            return self.executor.submit(function, *arguments)
        return self.executor.submit(_on_a_cluster_worker, self.tmp_dir, function, arguments)

    def result(self, future: Future[Result]) -> Result:
        while not wait([future], timeout=2).done and not future.cancelled():
            self.count()  # which says so if a cluster has no workers
        return future.result()

    def in_order(
        self, submit: Callable[[Item], Future[Result]], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with its result, in order, with only a few submitted ahead so that memory stays flat."""
        waiting: deque[tuple[Item, Future[Result]]] = deque()
        for item in items:
            waiting.append((item, submit(item)))
            while waiting and (len(waiting) >= _QUEUED_PER_WORKER * self.count() or waiting[0][1].done()):
                first, future = waiting.popleft()
                yield first, self.result(future)
        for item, future in waiting:
            yield item, self.result(future)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return (result for _, result in self.in_order(lambda item: self.submit(function, item), items))

    def require_shared(self, path: PathLike) -> None:
        """Stop unless a worker sees `path`, so that no file is called missing which only a worker lacks."""
        if self.client is not None and not self.result(self.submit(os.path.exists, os.path.abspath(path))):
            raise unseen_by_worker(path)

    def all_share(self, folder: Path) -> bool:
        """Whether a cluster has workers, and each of them sees a new file in `folder`."""
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as new:
                answers = self.client.run(os.path.exists, os.path.abspath(new), on_error="ignore")
                return bool(answers) and all(answers.values())
        return False


def unseen_by_worker(path: PathLike) -> AfbenchError:
    return AfbenchError(f"A worker cannot see {path}; give all workers the same storage at the same paths.")


@contextmanager
def start_workers(
    threads: int | None, scheduler: str | None = None, tmp_dir: PathLike | None = None
) -> Iterator[Workers]:
    """On any early exit, the queue is dropped and the local workers' child programs are stopped."""
    count, stop = usable_cores(threads), threading.Event()
    if (shared := _shared.get()) and bool(scheduler) == bool(shared.client) and tmp_dir is None:
        yield shared
        return
    if scheduler:
        with dask_client(scheduler) as client:
            folder = None if tmp_dir is None else os.path.abspath(tmp_dir)
            yield Workers(client.get_executor(pure=False), ThreadCount(client, scheduler), client, folder)
        return
    with (
        _temporary_files_in(tmp_dir),
        ThreadPoolExecutor(count, initializer=processes.stop_programs_on, initargs=(stop,)) as executor,
    ):
        try:
            yield Workers(executor, lambda: count)
        except BaseException:
            stop.set()
            executor.shutdown(cancel_futures=True)
            raise


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None) -> Iterator[Result]:
    """`function` of each item, in order, on threads of this machine."""
    with start_workers(threads) as workers:
        yield from workers.map(function, items)


def run_concurrently(
    stages: Iterable[Callable[[], Result]], threads: int | None, scheduler: str | None, *, at_once: int = 3
) -> list[Result]:
    """The results of `stages` that start workers, of which some run `at_once`.

    They share one set of workers, so that none stands idle while a stage begins or ends. After a failure no other stage
    is begun, and those under way are stopped.
    """

    def with_shared_workers(stage: Callable[[], Result]) -> Result:
        _shared.set(shared)
        return stage()

    with ThreadPoolExecutor(at_once) as leaders, start_workers(threads, scheduler) as shared:
        futures = [leaders.submit(with_shared_workers, stage) for stage in stages]
        try:
            for future in as_completed(futures):
                future.result()
        finally:
            leaders.shutdown(wait=False, cancel_futures=True)
    return [future.result() for future in futures]


def _on_a_cluster_worker(tmp_dir: str | None, function: Callable[..., Result], arguments: tuple[object, ...]) -> Result:
    let_worker_reuse_memory()
    if tmp_dir is not None:
        os.makedirs(tmp_dir, exist_ok=True)
    tempfile.tempdir = tmp_dir
    return function(*arguments)


@contextmanager
def _temporary_files_in(folder: PathLike | None) -> Iterator[None]:
    """pyrubberband takes no folder as an argument, so the default is moved for the length of the run."""
    if folder is None:
        yield
        return
    Path(folder).mkdir(parents=True, exist_ok=True)
    before, tempfile.tempdir = tempfile.tempdir, str(Path(folder).absolute())
    try:
        yield
    finally:
        tempfile.tempdir = before
