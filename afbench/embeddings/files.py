"""Folders of `ID.npy`, read with a clear error for each way in which they can be wrong."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.names import id_of
from afbench.embeddings.neighbours import Rows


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
    if array.dtype.kind not in "fiub":
        raise AfbenchError(f"{what} holds {array.dtype}; it must hold real numbers.")
    return array


def open_rows(path: Path) -> np.ndarray:
    """The array in `path`, not yet read."""
    try:
        return checked_rows(np.load(path, mmap_mode="r", allow_pickle=False), path)
    except (ValueError, OSError, EOFError, AttributeError) as error:
        raise AfbenchError(f"{path} is not a NumPy array that can be read; save it again with numpy.save.") from error


def unit_rows(path: Path) -> Rows:
    """A file's rows, each scaled to length 1. A row of zeros stays one, and so is like nothing."""
    stored = open_rows(path)
    rows: np.ndarray = np.array(stored, dtype=np.float64 if stored.dtype == np.float64 else np.float32)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    if not np.isfinite(lengths).all():
        row = int(np.argmin(np.isfinite(lengths)))
        raise AfbenchError(
            f"{path}, row {row}: NaN or infinity. Models often give those for silence; write zeros there."
        )
    rows /= np.maximum(lengths, 1e-30).astype(rows.dtype)[:, None]
    return np.ascontiguousarray(rows, np.float32) + np.float32(0)  # which makes -0 into 0
