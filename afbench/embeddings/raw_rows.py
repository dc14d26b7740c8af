"""Read embedding files that consist of float32 rows without a header, such as the `.mm` files of neural-audio-fp.

neural-audio-fp is an open-source neural fingerprinter. Each row of its files is the embedding of one frame of audio.

The files are read rather than memory-mapped, because mapped pages would count towards the process's memory use.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, note, plural
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows

STORED_TYPE = np.dtype("<f4")
# This is the type of a function `fill(array, first)`, which fills `array` with consecutive rows from row `first` on.
Fill = Callable[[Rows, int], None]


@dataclass
class RawRows:
    """The first `rows` rows of a headerless float32 file, where each row has `dimensions` values.

    Attributes:
        may_hold_more: Whether the file may have more than `rows` rows, in which case the extra rows are ignored. This
            is needed because neural-audio-fp's evaluation script appends rows to its file of distractors (references
            that are in no query).
        nan_is_zero: If true, NaN is read as 0 with a warning. GraFPrint, another fingerprinter that writes such
            files, does the same. If false, NaN raises an error.
    """

    path: Path
    rows: int
    dimensions: int
    may_hold_more: bool = False
    nan_is_zero: bool = False
    _has_warned: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        """Raise an error if the file is missing or its size does not agree with the shape."""
        size = STORED_TYPE.itemsize * self.rows * self.dimensions
        extra_bytes = self.path.stat().st_size - size if self.path.is_file() else -1
        if extra_bytes < 0 or (extra_bytes and not self.may_hold_more) or self.rows < 1 or self.dimensions < 1:
            raise AfbenchError(
                f"{self.path} is missing, or does not hold {self.rows:,} rows of {self.dimensions} float32 values; "
                "generate the embeddings again."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.dimensions

    def blocks(self) -> Iterator[Rows]:
        """Yield the rows in blocks, and check that all values are finite."""
        nan_count, first_nan_row = 0, self.rows
        with FileIO(self.path) as file:
            for first in range(0, self.rows, BLOCK_ROWS):
                block = np.empty((min(BLOCK_ROWS, self.rows - first), self.dimensions), STORED_TYPE)
                _read_into(block, file, first)
                if not np.isfinite(block).all():
                    if self.nan_is_zero and len(nan_rows := _replace_nan(block)):
                        nan_count += len(nan_rows)
                        first_nan_row = min(first_nan_row, first + nan_rows[0])
                    require_finite(block, self.path, first)
                yield block
        if nan_count and not self._has_warned:
            self._has_warned = True
            note(
                f"{self.path}, row {first_nan_row}: NaN is read as 0 in "
                f"{plural(nan_count, 'row')} of {self.rows:,}. GraFPrint's evaluation does the same. "
                "Models often produce NaN for silence."
            )


def _replace_nan(rows: Rows) -> list[int]:
    """Replace each NaN by 0 in place, and return the numbers of the rows that had one."""
    is_nan = np.isnan(rows)
    rows[is_nan] = 0
    return np.flatnonzero(is_nan.any(axis=1)).tolist()


@contextmanager
def open_concatenated(parts: Sequence[RawRows]) -> Iterator[Fill]:
    """Open the files of `parts`, and yield a function that reads rows as if the files were joined end to end.

    Rows before the start of the first file or after the end of the last file are read as zeros.
    """
    with ExitStack() as stack:
        files = [(stack.enter_context(FileIO(part.path)), part.rows) for part in parts]

        def fill(rows: Rows, first: int) -> None:
            rows.fill(0)
            for file, count in files:
                begin, end = max(first, 0), min(first + len(rows), count)
                if begin < end:
                    _read_into(rows[begin - first : end - first], file, begin)
                first -= count
            rows[np.isnan(rows)] = 0  # `RawRows.blocks` has already issued a warning or an error for any NaN.

        yield fill


def _read_into(rows: Rows, file: FileIO, first: int) -> None:
    """Fill the array `rows` from `file`, starting at the file's row number `first`."""
    file.seek(first * rows.shape[1] * rows.itemsize)
    unread = rows.data.cast("B")
    while unread:
        if not (count := file.readinto(unread)):
            raise AfbenchError(
                f"{file.name} became shorter while it was read; "
                "wait until it has been written completely, and try again."
            )
        unread = unread[count:]


def require_finite(rows: Rows, path: Path, first: int = 0) -> Rows:
    """Return `rows` if all values are finite, else raise an error. `first` is the row number of `rows[0]` in `path`."""
    if not np.isfinite(rows).all():
        row = first + int(np.argmin(np.isfinite(rows).all(axis=1)))
        raise AfbenchError(f"{path}, row {row}: NaN or infinity; make the embeddings again.")
    return rows
