"""Folders of `ID.npy`, read with a clear error for each way in which they can be wrong."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.names import id_of
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows


def embedding_files(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in sorted(path for path in folder.rglob("*.npy") if not path.name.startswith("._")):
        if files.setdefault(id_of(path), path) != path:
            raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
    if not files:
        raise AfbenchError(f"{folder} holds no .npy file; save each file's embeddings there as ID.npy.")
    return files


def require_embeddings(folder: Path, files: Collection[str], ids: Collection[str]) -> None:
    if missing := sorted(set(map(id_of, ids)).difference(files)):
        names = first_few([f"{name}.npy" for name in missing])
        raise AfbenchError(f"{folder} lacks {plural(len(missing), 'file')} of the dataset ({names}); add them.")


def checked_rows(array: np.ndarray, what: object) -> np.ndarray:
    if array.ndim != 2 or not array.shape[1]:
        raise AfbenchError(
            f"{what} has the shape {array.shape}; it must be (rows, dimensions), with a row for each hop."
        )
    if array.dtype.kind not in "fiu":
        raise AfbenchError(f"{what} holds {array.dtype}; it must hold real numbers.")
    return array


def open_rows(path: Path) -> np.ndarray:
    """The array in `path`, not yet read."""
    try:
        return checked_rows(np.load(path, mmap_mode="r", allow_pickle=False), path)
    except (ValueError, OSError, EOFError, AttributeError) as error:
        raise AfbenchError(f"{path} is not a NumPy array that can be read; save it again with numpy.save.") from error


def unit_rows(path: Path, first: int = 0, last: int | None = None) -> Rows:
    """Some of a file's rows, each scaled to length 1. A row of zeros stays one, and so is like nothing."""
    stored = open_rows(path)[first:last]
    rows: np.ndarray = np.array(stored, dtype=np.float64 if stored.dtype == np.float64 else np.float32)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    if not np.isfinite(lengths).all():
        row = first + int(np.argmin(np.isfinite(lengths)))
        raise AfbenchError(
            f"{path}, row {row}: NaN or infinity. Models often give those for silence; write zeros there."
        )
    rows /= np.maximum(lengths, 1e-30).astype(rows.dtype)[:, None]
    return rows.astype(np.float32, copy=False)


class Catalogue:
    """The references' rows, numbered from end to end, and read from disk a block at a time."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.ids, self.paths = list(files), list(files.values())
        shapes = [open_rows(path).shape for path in self.paths]
        self.dimensions: int = shapes[0][1]
        for path, (_, dimensions) in zip(self.paths, shapes, strict=True):
            self.require_dimensions(path, dimensions)
        self.starts = np.cumsum([0, *(rows for rows, _ in shapes)])
        if not len(self):
            raise AfbenchError(f"{first_few(self.paths)}: no reference has a row; make their embeddings again.")

    def __len__(self) -> int:
        return int(self.starts[-1])

    def require_dimensions(self, path: Path, dimensions: int) -> None:
        if dimensions != self.dimensions:
            problem = f"{path} has {dimensions} dimensions, but {self.paths[0]} has {self.dimensions}"
            raise AfbenchError(f"{problem}. Use one model for all, and save (rows, dimensions), not the transpose.")

    def blocks(self) -> Iterator[Rows]:
        waiting: list[Rows] = []
        for path, rows in zip(self.paths, np.diff(self.starts).tolist(), strict=True):
            for first in range(0, rows, BLOCK_ROWS):
                waiting.append(unit_rows(path, first, first + BLOCK_ROWS))
                if sum(map(len, waiting)) >= BLOCK_ROWS:
                    yield np.concatenate(waiting)
                    waiting = []
        if waiting:
            yield np.concatenate(waiting)

    def sample(self, size: int) -> Rows:
        """About `size` rows, spread over at most a thousand references."""
        chosen = [self.paths[at] for at in np.unique(np.linspace(0, len(self.paths) - 1, 1000).astype(int))]
        step = max(len(self) * len(chosen) // len(self.paths) // size, 1)
        return np.concatenate([unit_rows(path)[at % step :: step].copy() for at, path in enumerate(chosen)])
