"""Files of float32 rows with no header. They are read, never mapped: a mapped page counts as the process's memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, note, plural
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows

STORED_TYPE = np.dtype("<f4")
Fill = Callable[[Rows, int], None]  # fills an array with the rows from a given one on


@dataclass
class RawRows:
    """The first `rows` rows of a file.

    Attributes:
        may_hold_more: Whether the file may be longer, because neural-audio-fp's script appends to its dummy rows.
        nan_is_zero: Whether NaN is read as 0 with a warning, as GraFPrint reads it. Otherwise it is an error.
    """

    path: Path
    rows: int
    dimensions: int
    may_hold_more: bool = False
    nan_is_zero: bool = False
    _has_warned: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        size = STORED_TYPE.itemsize * self.rows * self.dimensions
        spare = self.path.stat().st_size - size if self.path.is_file() else -1
        if spare < 0 or (spare and not self.may_hold_more) or self.rows < 1 or self.dimensions < 1:
            raise AfbenchError(
                f"{self.path} is missing, or does not hold {self.rows:,} rows of {self.dimensions} float32; "
                "write it again."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.dimensions

    def blocks(self) -> Iterator[Rows]:
        nan_count, first_nan_row = 0, self.rows
        with FileIO(self.path) as file:
            for first in range(0, self.rows, BLOCK_ROWS):
                block = np.empty((min(BLOCK_ROWS, self.rows - first), self.dimensions), STORED_TYPE)
                _read_into(block, file, first)
                if not np.isfinite(block).all():
                    if self.nan_is_zero and len(nan_rows := _replace_nan(block)):
                        nan_count, first_nan_row = nan_count + len(nan_rows), min(first_nan_row, first + nan_rows[0])
                    finite(block, self.path, first)
                yield block
        if nan_count and not self._has_warned:
            self._has_warned = True
            note(
                f"{self.path}, row {first_nan_row}: NaN is read as 0, as GraFPrint reads it, in "
                f"{plural(nan_count, 'row')} of {self.rows:,}. Models often give NaN for silence."
            )


def _replace_nan(rows: Rows) -> list[int]:
    """Replace each NaN by 0 in place, and return the numbers of the rows that had one."""
    is_nan = np.isnan(rows)
    rows[is_nan] = 0
    return np.flatnonzero(is_nan.any(axis=1)).tolist()


@contextmanager
def end_to_end(parts: Sequence[RawRows]) -> Iterator[Fill]:
    """Open files to be read at any place, as one run of rows with zeros before and after it."""
    with ExitStack() as stack:
        files = [(stack.enter_context(FileIO(part.path)), part.rows) for part in parts]

        def fill(rows: Rows, first: int) -> None:
            rows.fill(0)
            for file, count in files:
                begin, end = max(first, 0), min(first + len(rows), count)
                if begin < end:
                    _read_into(rows[begin - first : end - first], file, begin)
                first -= count
            rows[np.isnan(rows)] = 0  # `RawRows.blocks` has already reported or refused these

        yield fill


def _read_into(rows: Rows, file: FileIO, first: int) -> None:
    file.seek(first * rows.shape[1] * rows.itemsize)
    unread = rows.data.cast("B")
    while unread:
        if not (count := file.readinto(unread)):
            raise AfbenchError(f"{file.name} became shorter while it was read; run again once it is written.")
        unread = unread[count:]


def finite(rows: Rows, path: Path, first: int = 0) -> Rows:
    if not np.isfinite(rows).all():
        row = first + int(np.argmin(np.isfinite(rows).all(axis=1)))
        raise AfbenchError(f"{path}, row {row}: NaN or infinity; make the embeddings again.")
    return rows
