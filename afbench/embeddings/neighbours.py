"""Find the nearest catalogue embeddings to each query embedding, exactly or approximately.

Embeddings are arrays with one row per frame of audio. Nearness is Euclidean distance. For rows of unit length, the
nearest row is also the one with the highest cosine similarity.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from afbench.common.errors import AfbenchError

Rows = NDArray[np.float32]  # These are embeddings, with the shape (frames, dimensions).
Blocks = Callable[[], Iterable[Rows]]  # Each call yields the whole catalogue in order, one block of rows at a time.
# A search function takes query rows and a count `k`. For each query row, it returns the row numbers of the `k` nearest
# catalogue rows. If there are fewer than `k`, the result is padded with -1.
Search = Callable[[Rows, int], NDArray[np.int64]]
# To limit memory use, about `BLOCK_ROWS` catalogue rows are compared with `QUERIES_AT_ONCE` query rows at a time.
BLOCK_ROWS = 4096
QUERIES_AT_ONCE = 512
# `merge_nearest` handles this many catalogue rows at a time, so that a candidate's position fits in this many bits.
_MERGED_AT_ONCE, _POSITION_BITS = 2**20, 21
# A faiss index needs many rows to learn its clusters, so a catalogue with fewer rows than this is searched exactly.
_SMALLEST_APPROXIMATE = 10_000


def exact_search(blocks: Blocks) -> Search:
    """Return an exhaustive search function that holds only one block of the catalogue in memory at a time."""

    def search(queries: Rows, count: int) -> NDArray[np.int64]:
        best_rows = np.full((len(queries), count), -1, np.int64)
        # For each query row, this holds the similarities of its best neighbours so far, highest first.
        best_nearness = np.full((len(queries), count), -np.inf, np.float32)
        extended_queries = np.column_stack([queries, np.ones(len(queries), np.float32)])
        first = 0
        for block in blocks():
            # The nearest catalogue row `c` to a query row `q` maximises `q @ c - |c|**2 / 2`. With 1 appended to `q`
            # and `-|c|**2 / 2` appended to `c`, a single matrix product computes this similarity.
            extended_block = np.column_stack([block, -0.5 * np.einsum("ij,ij->i", block, block)]).T
            for start in range(0, len(queries), QUERIES_AT_ONCE):
                batch = slice(start, start + QUERIES_AT_ONCE)
                merge_nearest(extended_queries[batch] @ extended_block, first, best_nearness[batch], best_rows[batch])
            first += len(block)
        return best_rows

    return search


def merge_nearest(nearness: Rows, first: int, best_nearness: Rows, best_rows: NDArray[np.int64]) -> None:
    """Merge the nearest rows of one catalogue block into the best rows found so far.

    Each query row keeps its `k` highest similarities so far. A new similarity is considered only if it exceeds the
    lowest of those `k`. After a few blocks this rarely happens, so there is little to sort and the merge is fast.
    Of two rows with equal similarities, the earlier one is preferred.

    Args:
        nearness: The similarity of each query row to each row of the block. There can be up to 1,024 query rows.
        first: The catalogue row number of the block's first row.
        best_nearness: The highest similarities so far for each query row, highest first. It is modified in place.
        best_rows: The catalogue row numbers that belong to `best_nearness`. It is modified in place.
    """
    count, width = best_nearness.shape[1], nearness.shape[1]
    if width > _MERGED_AT_ONCE:
        for start in range(0, width, _MERGED_AT_ONCE):
            merge_nearest(nearness[:, start : start + _MERGED_AT_ONCE], first + start, best_nearness, best_rows)
        return
    cutoff = best_nearness[:, -1]
    if (best_rows[:, -1] < 0).any() and width > count:
        cutoff = np.maximum(cutoff, np.nextafter(np.partition(nearness, -count, axis=1)[:, -count], -np.inf))
    nearer = _indices_above(nearness, cutoff)
    query = nearer // width
    new_counts = np.bincount(query)
    changed = np.flatnonzero(new_counts)
    # Each candidate has a position. The neighbours so far come first, and the rows of the block follow from `count` on.
    old_keys = _sort_keys(changed[:, None], best_nearness[changed], np.arange(count))
    new_keys = _sort_keys(query, nearness.take(nearer), count + nearer - query * width)
    keys = np.concatenate([old_keys.ravel(), new_keys])
    keys.sort()
    candidate_counts = count + new_counts[changed]
    first_keys = np.cumsum(candidate_counts) - candidate_counts
    kept = keys[first_keys[:, None] + np.arange(count)] & (2**_POSITION_BITS - 1)
    is_new = kept >= count
    in_best = changed[:, None] * count + np.minimum(kept, count - 1)
    in_block = changed[:, None] * width + np.maximum(kept - count, 0)
    best_nearness[changed] = np.where(is_new, nearness.take(in_block), best_nearness.take(in_best))
    best_rows[changed] = np.where(is_new, first - count + kept, best_rows.take(in_best))


def _indices_above(values: Rows, cutoffs: Rows) -> NDArray[np.intp]:
    """Return the flat indices of the `values` that exceed the cutoff of their row, in ascending order.

    Few values do, so it is faster to test eight results of the comparison at a time than to call `np.flatnonzero`.
    """
    words = np.empty(values.size // 8 + 1, np.uint64)
    words[-1] = 0
    np.greater(values, cutoffs[:, None], out=words.view(bool)[: values.size].reshape(values.shape))
    nonzero_words = np.flatnonzero(words != 0)
    nonzero_bytes = np.flatnonzero(words[nonzero_words].view(bool))
    return 8 * nonzero_words[nonzero_bytes >> 3] + (nonzero_bytes & 7)


def _sort_keys(query: np.ndarray, nearness: Rows, position: np.ndarray) -> NDArray[np.int64]:
    """Return integers that order candidates by query row, then by decreasing similarity, then by position.

    Sorting these integers is many times faster than `np.lexsort` on the three arrays.
    """
    # The highest bit of a float is its sign, and the other bits rise with its magnitude. Inverting those bits in the
    # positive values puts all values in decreasing order. Adding zero turns -0.0 into 0.0.
    bits = np.add(nearness, 0, dtype=np.float32).view(np.int32)
    decreasing = (bits ^ ((~bits >> 31) & 0x7FFFFFFF)).view(np.uint32)
    return ((query << 32) | decreasing) << _POSITION_BITS | position


def approximate_search(blocks: Blocks, rows: int, dimensions: int) -> Search:
    """Return an approximate search function that uses a faiss index held in memory.

    The index groups the catalogue's rows into clusters (an inverted file), and stores 4 bits per dimension. For each
    query row, only the 40 closest clusters are searched. For a small catalogue, the exact search is returned instead.
    """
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
