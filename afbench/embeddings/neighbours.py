"""The nearest catalogue rows to each query row, by Euclidean distance. For rows of length 1 that is the highest
cosine.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from afbench.common.errors import AfbenchError

Rows = NDArray[np.float32]
Blocks = Callable[[], Iterable[Rows]]  # gives the catalogue from its first row to its last
Search = Callable[[Rows, int], NDArray[np.int64]]  # from queries and a number to that many rows for each; -1 for none
BLOCK_ROWS = 4096
QUERIES_AT_ONCE = 512
_SMALLEST_APPROXIMATE = 10_000  # rows; fewer cannot train an index


def exact_search(blocks: Blocks) -> Search:
    """Memory holds one block of the catalogue at a time, and the best rows so far."""

    def search(queries: Rows, count: int) -> NDArray[np.int64]:
        best_rows = np.full((len(queries), count), -1, np.int64)
        best = np.full((len(queries), count), -np.inf, np.float32)  # highest first
        with_one = np.column_stack([queries, np.ones(len(queries), np.float32)])
        first = 0
        for block in blocks():
            # The nearest row is the one with the highest product less half its squared length.
            extended = np.column_stack([block, -0.5 * np.einsum("ij,ij->i", block, block)]).T
            for at in range(0, len(queries), QUERIES_AT_ONCE):
                own = slice(at, at + QUERIES_AT_ONCE)
                keep_the_best(with_one[own] @ extended, first, best[own], best_rows[own])
            first += len(block)
        return best_rows

    return search


def keep_the_best(nearness: Rows, first: int, best: Rows, best_rows: NDArray[np.int64]) -> None:
    """Merge a block whose rows are numbered from `first` into `best`. After a few blocks, few rows get past the bar."""
    count, bar = best.shape[1], best[:, -1]
    if (best_rows[:, -1] < 0).any() and nearness.shape[1] > count:
        bar = np.maximum(bar, np.nextafter(np.partition(nearness, -count, axis=1)[:, -count], -np.inf))
    query, row = np.divmod(np.flatnonzero(nearness > bar[:, None]), nearness.shape[1])
    changed = np.unique(query)
    owners = np.concatenate([np.repeat(changed, count), query])
    values = np.concatenate([best[changed].ravel(), nearness[query, row]])
    rows = np.concatenate([best_rows[changed].ravel(), first + row])
    order = np.lexsort((-values, owners))
    kept = order[np.searchsorted(owners[order], changed)[:, None] + np.arange(count)]
    best[changed], best_rows[changed] = values[kept], rows[kept]


def approximate_search(blocks: Blocks, rows: int, dimensions: int) -> Search:
    """An inverted file of rows at 4 bits a dimension, held in memory, of which a query looks through a small part."""
    try:
        import faiss
    except ImportError:
        raise AfbenchError("--approximate needs faiss; install it with: pip install faiss-cpu") from None
    if rows < _SMALLEST_APPROXIMATE:
        return exact_search(blocks)
    lists = int(rows**0.5 / 2)
    index = faiss.index_factory(dimensions, f"IVF{lists},SQ4")
    step = max(rows // (50 * lists), 1)
    index.train(np.concatenate([block[::step].copy() for block in blocks()]))
    for block in blocks():
        index.add(block)
    faiss.extract_index_ivf(index).nprobe = 40
    return lambda queries, count: index.search(np.ascontiguousarray(queries), count)[1]
