"""A Dask cluster that shares our storage, as an executor."""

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
_DASKS_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_slots: dict[float, threading.Semaphore] = {}


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`. If that goes away, the body ends with one sentence."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise AfbenchError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    with _quiet("distributed", "distributed.client", "tornado", "asyncio", "concurrent.futures"):
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            cure = "check the address, as in tcp://HOST:8786"
            raise AfbenchError(f"No Dask scheduler answers at {address}; {cure}.") from error
        try:
            yield client
        except Exception as error:
            if client.status != "running" or isinstance(error, CancelledError):
                raise AfbenchError(
                    f"The scheduler at {address} has gone; start it, and run the command again."
                ) from None
            if isinstance(error, KilledWorker):
                raise AfbenchError(f"The workers at {address} keep dying on one task; give them more memory.") from None
            raise
        finally:
            client.close(timeout=5)


class ThreadCount:
    """A cluster's threads, looked up every few seconds, since workers come and go."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._threads, self._looked, self._said = 0, -float("inf"), -float("inf")

    def __call__(self) -> int:
        """At least 1, so that work is submitted: an adaptive cluster starts workers only when it sees some."""
        if (now := time.monotonic()) - self._looked > 2:
            self._threads, self._looked = sum(self._client.nthreads().values()), now
            if not self._threads and now - self._said > _SECONDS_BETWEEN_NOTES:
                log.info("Waiting for a worker to join %s. Ctrl-C stops.", self._address)
                self._said = now
        return max(self._threads, 1)


def let_worker_reuse_memory() -> None:
    """Undo Dask's default of handing freed memory straight back to the system, in this worker and its child programs.

    Under that default each array of audio is paged in afresh, which takes a fifth of the time. The limits set here are
    those that glibc reaches when it is left alone.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD:
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
        with suppress(AttributeError, OSError, TypeError):  # not glibc, so the variable had no effect
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def worker_threads(bytes_per_thread: float = 0) -> int:
    """Return how many of this worker's threads fit in its memory, if each needs `bytes_per_thread`."""
    import psutil
    from distributed import get_worker

    try:
        worker = get_worker()
    except ValueError:  # This is the client.
        return 1
    memory = worker.memory_manager.memory_limit or psutil.virtual_memory().total
    return max(min(worker.state.nthreads, int(memory / bytes_per_thread) if bytes_per_thread else sys.maxsize), 1)


def thread_variables(threads: int) -> dict[str, str]:
    """Return the variables that give a program `threads`, in place of the single thread that Dask sets."""
    return {name: str(threads) for name in _THREAD_VARIABLES if os.environ.get(name) == "1"}


def memory_slot(bytes_per_thread: float) -> AbstractContextManager[object]:
    """Return a context that waits until this worker has the memory for one more start of a program."""
    if not bytes_per_thread:
        return nullcontext()
    return _slots.setdefault(bytes_per_thread, threading.Semaphore(worker_threads(bytes_per_thread)))


@contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Dask logs a traceback for each connection that it loses."""
    before = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in before:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in before.items():
            logger.setLevel(level)
