"""Find, read and validate embedding files.

The embeddings of an audio file are stored as `ID.npy`, which holds an array with one row per frame of audio.
"""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.names import id_of
from afbench.embeddings.neighbours import Rows


def embedding_files(folder: Path) -> dict[str, Path]:
    """Return the `.npy` files below `folder` by id. Raise an error if there are none, or if two have the same id."""
    files: dict[str, Path] = {}
    for path in sorted(path for path in folder.rglob("*.npy") if not path.name.startswith("._")):
        if files.setdefault(id_of(path), path) != path:
            raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
    if not files:
        raise AfbenchError(f"{folder} holds no .npy file; save each audio file's embeddings there as ID.npy.")
    return files


def require_embeddings(folder: Path, files: Collection[str], ids: Collection[str]) -> None:
    """Raise an error if any of the `ids` has no embedding file. `files` holds the ids of the files in `folder`."""
    if missing := sorted(set(map(id_of, ids)).difference(files)):
        names = first_few([f"{name}.npy" for name in missing])
        raise AfbenchError(f"{folder} lacks {plural(len(missing), 'file')} of the dataset ({names}); add them.")


def checked_rows(array: np.ndarray, description: object) -> np.ndarray:
    """Return `array` if it is a two-dimensional array of real numbers, else raise an error that names `description`."""
    if array.ndim != 2 or not array.shape[1]:
        raise AfbenchError(
            f"{description} has the shape {array.shape}; it must be (rows, dimensions), with one row per frame."
        )
    if array.dtype.kind not in "fiub":
        raise AfbenchError(f"{description} holds {array.dtype}; it must hold real numbers.")
    return array


def open_rows(path: Path) -> np.ndarray:
    """Open and validate the array in `path` as a memory map, without reading its values."""
    try:
        return checked_rows(np.load(path, mmap_mode="r", allow_pickle=False), path)
    except (ValueError, OSError, EOFError, AttributeError) as error:
        raise AfbenchError(f"{path} is not a NumPy array that can be read; save it again with numpy.save.") from error


def unit_rows(path: Path) -> Rows:
    """Read a file's embeddings as float32, and scale each row to unit length.

    A row of zeros remains zero, so its cosine similarity with every other row is 0.
    """
    stored = open_rows(path)
    rows: np.ndarray = np.array(stored, dtype=np.float64 if stored.dtype == np.float64 else np.float32)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    if not np.isfinite(lengths).all():
        row = int(np.argmin(np.isfinite(lengths)))
        raise AfbenchError(
            f"{path}, row {row}: NaN or infinity. Models often produce these values for silence; "
            "replace them with zeros."
        )
    rows /= np.maximum(lengths, 1e-30).astype(rows.dtype)[:, None]
    # Adding zero turns -0.0 into 0.0, so that equal rows also have equal bytes.
    return np.ascontiguousarray(rows, np.float32) + np.float32(0)
