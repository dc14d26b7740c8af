"""Connect to a Dask cluster, and manage the threads and memory of its workers.

The workers are expected to see the same files, at the same paths, as the machine that submits the work.
"""

import ctypes
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from afbench.common.errors import AfbenchError, log

_CONNECT_SECONDS = 30
_SECONDS_BETWEEN_NOTES = 60
# Dask sets the environment variable MALLOC_TRIM_THRESHOLD_ to this number of bytes in its workers.
_DASKS_TRIM_THRESHOLD = "65536"
# These parameter numbers for `mallopt` come from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# These are the semaphores of `memory_slot`. Programs that need the same number of bytes use the same semaphore.
_memory_semaphores: dict[float, threading.Semaphore] = {}


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """Yield a client that is connected to the Dask scheduler at `address`.

    If the scheduler becomes unreachable or its workers keep dying, the `with` block raises an `AfbenchError` with a
    short message instead of Dask's traceback.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise AfbenchError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    with _silence_loggers("distributed", "distributed.client", "tornado", "asyncio", "concurrent.futures"):
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            advice = "check the address, as in tcp://HOST:8786"
            raise AfbenchError(f"No Dask scheduler responds at {address}; {advice}.") from error
        try:
            yield client
        except Exception as error:
            if client.status != "running" or isinstance(error, CancelledError):
                raise AfbenchError(
                    f"The scheduler at {address} is no longer reachable; restart it and run the command again."
                ) from None
            if isinstance(error, KilledWorker):
                raise AfbenchError(f"The workers at {address} keep dying on one task; give them more memory.") from None
            raise
        finally:
            client.close(timeout=5)


class ThreadCount:
    """A callable that returns the number of worker threads in a cluster.

    Workers can join and leave at any time, so the count is refreshed if it is more than two seconds old.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._threads = 0
        self._last_checked = -float("inf")
        self._last_logged = -float("inf")

    def __call__(self) -> int:
        """Return the number of threads, and log a message once a minute while the cluster has none.

        The result is at least 1, so that some work is always submitted. An adaptive cluster only starts workers when it
        has work waiting.
        """
        now = time.monotonic()
        if now - self._last_checked > 2:
            self._threads = sum(self._client.nthreads().values())
            self._last_checked = now
            if not self._threads and now - self._last_logged > _SECONDS_BETWEEN_NOTES:
                log.info("Waiting for a worker to join %s. Press Ctrl-C to stop.", self._address)
                self._last_logged = now
        return max(self._threads, 1)


def let_worker_reuse_memory() -> None:
    """Let this Dask worker and its subprocesses reuse the memory that they have freed.

    By default, Dask configures glibc to return freed memory to the operating system at once. Every new audio array must
    then be paged in again, which takes a fifth of the total run time. This function raises glibc's thresholds for
    returning memory, to the values that glibc would reach by itself outside Dask.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD:
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
        # These errors mean that the C library is not glibc, in which case the variable had no effect anyway.
        with suppress(AttributeError, OSError, TypeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def worker_threads(bytes_per_thread: float) -> int:
    """Return how many of this worker's threads fit in its memory, if each needs `bytes_per_thread`."""
    import psutil
    from distributed import get_worker

    try:
        worker = get_worker()
    except ValueError:  # This code is running in the client, and not in a worker.
        return 1
    memory = worker.memory_manager.memory_limit or psutil.virtual_memory().total
    threads_that_fit = int(memory / bytes_per_thread) if bytes_per_thread else sys.maxsize
    return max(min(worker.state.nthreads, threads_that_fit), 1)


def thread_variables(threads: int) -> dict[str, str]:
    """Return the environment variables that let a program's numerical libraries use `threads` threads.

    Dask sets variables such as `OMP_NUM_THREADS` to 1 in its workers. Only the variables that are currently 1 are
    returned, so any other value that the user has set is kept.
    """
    return {name: str(threads) for name in _THREAD_VARIABLES if os.environ.get(name) == "1"}


def memory_slot(bytes_per_thread: float) -> AbstractContextManager[object]:
    """Return a context manager that limits how many programs run at once on this worker, so that they fit in memory.

    Each program runs on one of the worker's threads, and is assumed to need `bytes_per_thread` bytes. If
    `bytes_per_thread` is 0, there is no limit.
    """
    if not bytes_per_thread:
        return nullcontext()
    return _memory_semaphores.setdefault(bytes_per_thread, threading.Semaphore(worker_threads(bytes_per_thread)))


@contextmanager
def _silence_loggers(*names: str) -> Iterator[None]:
    """Silence the named loggers temporarily, because Dask logs a traceback for every connection that it loses."""
    original_levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in original_levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in original_levels.items():
            logger.setLevel(level)
