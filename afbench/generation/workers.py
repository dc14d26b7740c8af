"""Where queries are rendered."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.common.files import PathLike
from afbench.common.parallel import pool, usable_cores


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int


@contextmanager
def start_workers(threads: int | None, tmp_dir: PathLike | None) -> Iterator[Workers]:
    count = usable_cores(threads)
    with _temporary_files_in(tmp_dir), pool(count) as executor:
        yield Workers(executor, count)


@contextmanager
def _temporary_files_in(folder: PathLike | None) -> Iterator[None]:
    """pyrubberband takes no folder as an argument, so the default is moved for the length of the run."""
    before = tempfile.tempdir
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.tempdir = str(Path(folder).absolute())
    try:
        yield
    finally:
        tempfile.tempdir = before
