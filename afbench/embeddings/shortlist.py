"""Find the places in the catalogue where each query is most likely to match.

The result for a query is a `Shortlist`. It holds the nearest neighbours of each query frame, and the best alignments of
the whole query. An *alignment* pairs every frame of the query with consecutive frames of one reference, at a fixed
offset and without any change of speed. The exact search tries every alignment. The approximate search tries only those
that the nearest neighbours suggest.

Embeddings are arrays with one row per frame of audio, and frames are compared by their cosine similarity. A *blank*
frame is one that the model produced for silence or padding. To limit memory use, the catalogue is read in *blocks* of a
few references, and long queries are cut into *pieces*.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.neighbours import QUERIES_AT_ONCE, Rows, approximate_search, merge_nearest

_NEIGHBOURS = 20  # At least this many nearest neighbours are found for each query frame.
# Each nearest neighbour votes for the alignment that pairs it with its query frame. When the search relies on these
# votes (see `_build_shortlist`), it tries this many of the most voted alignments.
_MOST_VOTED = 100
_BELOW_ANY_COSINE = -2  # This value replaces the cosine of a frame that must never be matched.


class Alignment(NamedTuple):
    """An alignment in which the query's first frame is paired with frame `offset` of the reference `reference`."""

    reference: int
    offset: int


class Shortlist(NamedTuple):
    """The most promising places in the catalogue for one query.

    Attributes:
        reference: An array of shape (query frames, neighbours). It holds the number of the reference that each nearest
            neighbour is in, or -1 where there is no neighbour.
        position: The frame number of each of those neighbours within its reference.
        alignments: The best alignments, with at most one per reference, in order of decreasing mean cosine.
    """

    reference: np.ndarray
    position: np.ndarray
    alignments: list[Alignment]


class _Piece(NamedTuple):
    """A run of frames from one query. `first` and `end` are positions in the concatenation of all the queries."""

    query: int
    first: int
    end: int


# A finder takes the queries and the number of alignments wanted per query, and yields each query's shortlist.
Finder = Callable[[Sequence[Rows], int], Iterator[Shortlist]]


def exact_shortlists(
    catalogue: Catalogue, queries: Sequence[Rows], count: int, excluded: Sequence[int] | None = None
) -> Iterator[Shortlist]:
    """Yield each query's shortlist, with up to `count` alignments, from an exhaustive search.

    The catalogue is read only once for all queries. If `excluded` is not None, it holds one reference number per query,
    and that reference is left out of that query's search.
    """
    queries = list(map(catalogue.without_padding, queries))
    rows = np.concatenate(queries)
    starts = [0, *accumulate(map(len, queries))]
    nearest = np.full((len(rows), _neighbour_count(count)), -1, np.int64)
    # -1.5 is below every real cosine but above `_BELOW_ANY_COSINE`, so an excluded frame never becomes a neighbour.
    nearest_cosines = np.full(nearest.shape, -1.5, np.float32)
    best_alignments: list[list[tuple[float, Alignment]]] = [[] for _ in queries]
    groups = _groups_of_pieces(starts)
    largest_group = max(group[-1].end - group[0].first for group in groups)
    buffer = np.empty(0, np.float32)
    for block in catalogue.blocks():
        edges = catalogue.starts[block.first : block.end + 1] - catalogue.starts[block.first]
        longest_reference = int(np.diff(edges).max())
        blank_rows = np.flatnonzero(catalogue.is_blank(block.rows))
        # All the products share one buffer, because allocating fresh memory of this size is slow.
        if len(buffer) < largest_group * len(block.rows):
            buffer = np.empty(largest_group * len(block.rows), np.float32)
        for group in groups:
            group_rows = slice(group[0].first, group[-1].end)
            cosines = buffer[: len(rows[group_rows]) * len(block.rows)].reshape(-1, len(block.rows))
            np.matmul(rows[group_rows], block.rows.T, out=cosines)
            for query, first, end in group:
                piece_cosines = cosines[first - group_rows.start : end - group_rows.start]
                if excluded is not None and block.first <= excluded[query] < block.end:
                    in_block = excluded[query] - block.first
                    piece_cosines[:, edges[in_block] : edges[in_block + 1]] = _BELOW_ANY_COSINE
                length = len(queries[query])
                if length > longest_reference:
                    continue
                # The sums of the cosines at each offset are accumulated over all the pieces of a query.
                offsets = len(block.rows) - length + 1
                if first == starts[query]:
                    sums = diagonal_sums(piece_cosines, 0, offsets)
                else:
                    sums += diagonal_sums(piece_cosines, first - starts[query], offsets)
                if end == starts[query + 1]:
                    _merge_best_alignments(sums, length, block.first, edges, best_alignments[query], count)
            cosines[:, blank_rows] = _BELOW_ANY_COSINE
            merge_nearest(cosines, int(catalogue.starts[block.first]), nearest_cosines[group_rows], nearest[group_rows])
    nearest_by_query = np.split(nearest, starts[1:-1])
    for query_rows, query_nearest, scored_alignments in zip(queries, nearest_by_query, best_alignments, strict=True):
        alignments = [alignment for _, alignment in scored_alignments]
        yield _build_shortlist(catalogue, query_rows, query_nearest, alignments, count)


def approximate_finder(catalogue: Catalogue) -> Finder:
    """Build a faiss index of the catalogue, and return a function that finds shortlists with it.

    That function tries only the alignments that the approximate nearest neighbours suggest.
    """

    def informative_rows() -> Iterator[Rows]:
        return (block.rows[~catalogue.is_blank(block.rows)] for block in catalogue.blocks())

    frame_numbers = np.flatnonzero(np.concatenate([~catalogue.is_blank(block.rows) for block in catalogue.blocks()]))
    search = approximate_search(informative_rows, len(frame_numbers), catalogue.dimensions)

    def find_shortlists(queries: Sequence[Rows], count: int) -> Iterator[Shortlist]:
        queries = list(map(catalogue.without_padding, queries))
        found = search(np.concatenate(queries), _neighbour_count(count))
        nearest = np.split(np.where(found >= 0, frame_numbers[found], -1), np.cumsum(list(map(len, queries)))[:-1])
        return (
            _build_shortlist(catalogue, query, query_nearest, [], count)
            for query, query_nearest in zip(queries, nearest, strict=True)
        )

    return find_shortlists


def _neighbour_count(alignments: int) -> int:
    """Return how many nearest neighbours to find per frame when this number of `alignments` is wanted."""
    return max(_NEIGHBOURS, 4 * alignments)


def _groups_of_pieces(starts: list[int]) -> list[list[_Piece]]:
    """Cut the queries into pieces, and collect the pieces into groups of about `QUERIES_AT_ONCE` frames.

    Each group is compared with a catalogue block in one matrix product. Short queries are grouped for speed, and long
    queries are cut to limit memory use. `starts` holds the position of each query's first frame, followed by the total
    number of frames.
    """
    pieces = (
        _Piece(query, first, min(first + QUERIES_AT_ONCE, end))
        for query, (begin, end) in enumerate(pairwise(starts))
        for first in range(begin, end, QUERIES_AT_ONCE)
    )
    return [list(group) for _, group in groupby(pieces, lambda piece: piece.first // QUERIES_AT_ONCE)]


def diagonal_sums(cosines: Rows, first: int, count: int) -> Rows:
    """Return the sums of `count` diagonals of `cosines`, where diagonal `k` starts at column `first + k`.

    The matrix must be contiguous, and wide enough for each of these diagonals to include every row.
    """
    step = cosines.itemsize
    strides = ((cosines.shape[1] + 1) * step, step)
    return np.ndarray((len(cosines), count), cosines.dtype, cosines, first * step, strides).sum(axis=0)


def _merge_best_alignments(
    sums: Rows,
    query_length: int,
    first_reference: int,
    edges: np.ndarray,
    best: list[tuple[float, Alignment]],
    count: int,
) -> None:
    """Merge each reference's best alignment within one catalogue block into the list `best`.

    Args:
        sums: The sum of the query's cosines for each offset in the block.
        query_length: The number of frames in the query.
        first_reference: The number of the block's first reference.
        edges: The position in the block at which each reference begins, followed by the length of the block.
        best: The best alignments so far with their sums, highest first. It is modified in place.
        count: The maximum length of `best`.
    """
    sum_to_beat = best[-1][0] if len(best) == count else -1.5 * query_length
    if sums.max() <= sum_to_beat:
        return
    (long_enough,) = (edges[1:] - edges[:-1] >= query_length).nonzero()
    for reference in long_enough[np.maximum.reduceat(sums, edges[long_enough]) > sum_to_beat].tolist():
        # A later offset would run past the end of this reference into the next.
        reference_sums = sums[edges[reference] : edges[reference + 1] - query_length + 1]
        offset = int(reference_sums.argmax())
        if (highest := float(reference_sums[offset])) > sum_to_beat:
            best.append((highest, Alignment(first_reference + reference, offset)))
    best[:] = sorted(best, key=lambda scored: -scored[0])[:count]


def _build_shortlist(
    catalogue: Catalogue, query: Rows, nearest: np.ndarray, alignments: list[Alignment], count: int
) -> Shortlist:
    """Build a query's shortlist from the catalogue frame numbers of its `nearest` neighbours and its `alignments`.

    `alignments` is empty in an approximate search, and for a query that is longer than every reference. In those cases,
    the alignments that pass through the most neighbours are tried.
    """
    reference = np.searchsorted(catalogue.starts, nearest, side="right") - 1
    position = nearest - catalogue.starts[reference]
    if not alignments:
        offsets = position - np.arange(len(query))[:, None]
        # Each alignment is encoded as one integer, because `np.unique` is many times faster on integers than on rows.
        shape = (len(catalogue.ids), len(catalogue) + len(query))
        codes = np.ravel_multi_index((reference[nearest >= 0], offsets[nearest >= 0] + len(query)), shape)
        voted, votes = np.unique(codes, return_counts=True)
        most_voted = np.column_stack(np.unravel_index(voted[np.argsort(-votes, kind="stable")[:_MOST_VOTED]], shape))
        alignments = [Alignment(number, offset - len(query)) for number, offset in most_voted.tolist()]
    best_of_each: dict[int, Alignment] = {}
    best_first = sorted(alignments, key=lambda candidate: (-_sum_of_cosines(catalogue, query, candidate), candidate))
    for alignment in best_first:
        best_of_each.setdefault(alignment.reference, alignment)
    reference[catalogue.is_blank(query)] = -1
    return Shortlist(reference, position, list(best_of_each.values())[:count])


def _sum_of_cosines(catalogue: Catalogue, query: Rows, alignment: Alignment) -> float:
    """Return the sum of the cosines of the aligned frames.

    The sum is rounded to remove floating-point noise. Ties are then broken in the same way, whichever other queries are
    in the same batch.
    """
    rows = catalogue.rows_of(alignment.reference)[max(alignment.offset, 0) : alignment.offset + len(query)]
    query_rows = query[max(-alignment.offset, 0) :][: len(rows)]
    return round(float(np.einsum("ij,ij", query_rows, rows, dtype=np.float64)), 9)
