"""Run work in parallel, either on threads of this machine or on a Dask cluster.

`start_workers` returns the same `Workers` interface in both cases. `Workers.map` yields results in input order. It
keeps only a few items per worker in the queue, so that memory use stays bounded.

Local workers are threads rather than processes, because most of the time is spent in subprocesses and in C code that
releases Python's global interpreter lock.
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
# `run_concurrently` sets this variable so that its tasks all use the same workers.
_shared_workers: ContextVar["Workers | None"] = ContextVar("shared workers", default=None)
# This holds the original value of `tempfile.tempdir`, followed by the folder of each open `_temporary_files_in` block.
_temporary_folders: list[str | None] = []
_temporary_folders_lock = threading.Lock()


def usable_cores(threads: int | None = None) -> int:
    """Return `threads` if it is specified, or else the number of CPU cores that this process may use."""
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be 1 or more, not {threads}.")
    if threads:
        return threads
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """A pool of local threads or processes, or a Dask cluster, to which functions can be submitted.

    On a cluster, the functions and their arguments must be picklable, and all paths must be absolute.

    Attributes:
        executor: The executor that runs the functions.
        count: A function that returns how many functions can run at the same time. On a cluster this can change.
        client: The Dask client, or None if the workers are local.
        tmp_dir: The folder in which a cluster's workers create temporary files, or None to use each worker's default
            temporary folder.
    """

    executor: Executor
    count: Callable[[], int]
    client: Any = None
    tmp_dir: str | None = None

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        """Schedule the call `function(*arguments)` on a worker, and return its future."""
        if self.client is None:
            return self.executor.submit(function, *arguments)
        return self.executor.submit(_on_a_cluster_worker, self.tmp_dir, function, arguments)

    def result(self, future: Future[Result]) -> Result:
        """Wait for a future and return its result."""
        while not wait([future], timeout=2).done and not future.cancelled():
            self.count()  # This logs a message if the cluster has no workers.
        return future.result()

    def in_order(
        self, submit: Callable[[Item], Future[Result]], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Call `submit` on each item, and yield each item with its result, in input order.

        Only a few items per worker are queued at any time, so memory use does not grow with the number of items.
        """
        pending: deque[tuple[Item, Future[Result]]] = deque()
        for item in items:
            pending.append((item, submit(item)))
            while pending and (len(pending) >= _QUEUED_PER_WORKER * self.count() or pending[0][1].done()):
                oldest_item, future = pending.popleft()
                yield oldest_item, self.result(future)
        for item, future in pending:
            yield item, self.result(future)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Apply `function` to each item on the workers, and yield the results in input order."""
        return (result for _, result in self.in_order(lambda item: self.submit(function, item), items))

    def require_shared(self, path: PathLike) -> None:
        """Ask one of a cluster's workers whether it can see `path`, and raise an error if it cannot.

        Without this check, a file that exists here but not on the workers would be reported simply as missing. Local
        workers are not checked.
        """
        if self.client is not None and not self.result(self.submit(os.path.exists, os.path.abspath(path))):
            raise unseen_by_worker(path)

    def all_can_see(self, folder: Path) -> bool:
        """Return whether all of a cluster's workers can see `folder`. The result is false if there are no workers.

        A worker could have an unrelated local folder at the same path. To rule that out, the test creates a new
        subfolder and asks the workers to look for it.
        """
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as probe_folder:
                is_visible_by_worker = self.client.run(os.path.exists, os.path.abspath(probe_folder), on_error="ignore")
                return bool(is_visible_by_worker) and all(is_visible_by_worker.values())
        return False


def unseen_by_worker(path: PathLike) -> AfbenchError:
    """Build the error for a path that exists on this machine but is not visible to a cluster's worker."""
    return AfbenchError(f"A worker cannot see {path}; give all workers the same storage at the same paths.")


@contextmanager
def start_workers(
    threads: int | None, scheduler: str | None = None, tmp_dir: PathLike | None = None
) -> Iterator[Workers]:
    """Yield `Workers` on the Dask cluster at `scheduler` or, if there is none, on `threads` local threads.

    If the `with` block raises an exception, queued work is cancelled and the subprocesses of local workers are killed.
    Inside a task of `run_concurrently`, the workers that the tasks share are yielded, and no new workers are started.
    That does not apply if `tmp_dir` is specified, or if the shared workers are of the wrong kind (local or cluster).
    """
    count = usable_cores(threads)
    stop = threading.Event()
    shared = _shared_workers.get()
    if shared and bool(scheduler) == bool(shared.client) and tmp_dir is None:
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
    """Apply `function` to each item on local threads, and yield the results in input order."""
    with start_workers(threads) as workers:
        yield from workers.map(function, items)


def run_concurrently(
    tasks: Iterable[Callable[[], Result]], threads: int | None, scheduler: str | None, *, at_once: int = 3
) -> list[Result]:
    """Run `tasks`, up to `at_once` at a time, and return their results in order.

    Each task is a function that calls `start_workers` itself. All tasks are given the same workers, so that the workers
    stay busy while one task is starting or finishing. If a task fails, no further tasks are started, and the running
    tasks are stopped.
    """

    def with_shared_workers(task: Callable[[], Result]) -> Result:
        _shared_workers.set(shared)
        return task()

    with ThreadPoolExecutor(at_once) as task_threads, start_workers(threads, scheduler) as shared:
        futures = [task_threads.submit(with_shared_workers, task) for task in tasks]
        try:
            for future in as_completed(futures):
                future.result()
        finally:
            task_threads.shutdown(wait=False, cancel_futures=True)
    return [future.result() for future in futures]


def _on_a_cluster_worker(tmp_dir: str | None, function: Callable[..., Result], arguments: tuple[object, ...]) -> Result:
    """Set up memory reuse and the temporary folder on a Dask worker, and then call `function(*arguments)`."""
    let_worker_reuse_memory()
    with _temporary_files_in(tmp_dir):
        return function(*arguments)


@contextmanager
def _temporary_files_in(folder: PathLike | None) -> Iterator[None]:
    """Make `folder` the default folder for temporary files during the `with` block. With None, do nothing.

    The process-wide default has to change, because pyrubberband has no argument for its temporary folder. Blocks
    on different threads may overlap, so the original default is restored only when the last block ends.
    """
    if folder is None:
        yield
        return
    Path(folder).mkdir(parents=True, exist_ok=True)
    absolute_folder = str(Path(folder).absolute())
    with _temporary_folders_lock:
        if not _temporary_folders:
            _temporary_folders.append(tempfile.tempdir)
        _temporary_folders.append(absolute_folder)
        tempfile.tempdir = absolute_folder
    try:
        yield
    finally:
        with _temporary_folders_lock:
            _temporary_folders.remove(absolute_folder)
            tempfile.tempdir = _temporary_folders[-1]
            if len(_temporary_folders) == 1:
                _temporary_folders.clear()
