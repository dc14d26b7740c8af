"""Where in the catalogue to look for each query: its rows' nearest neighbours, and its best alignments.

An *alignment* lays the whole query on a reference, row for row. The exact search tries every one.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.neighbours import QUERIES_AT_ONCE, Rows, approximate_search, keep_the_best

_NEIGHBOURS = 20
_MOST_VOTED = 100  # alignments that are tried, where not all are
_BELOW_ANY_COSINE = -2


class Alignment(NamedTuple):
    """The query's first row lies on the row `offset` of `reference`."""

    reference: int
    offset: int


class Leads(NamedTuple):
    """Each query row's neighbours, by `reference` (or -1) and `position` in it; and alignments of different
    references, from the highest mean cosine down.
    """

    reference: np.ndarray
    position: np.ndarray
    alignments: list[Alignment]


class _Piece(NamedTuple):
    """Some of one query's rows, numbered among those of all the queries."""

    query: int
    first: int
    end: int


Finder = Callable[[Sequence[Rows], int], Iterator[Leads]]  # from queries, and the number of alignments that each wants


def exact_leads(
    catalogue: Catalogue, queries: Sequence[Rows], count: int, barred: Sequence[int] | None = None
) -> Iterator[Leads]:
    """The catalogue is read once. `barred` has a reference for each query, which that query may not find."""
    queries = list(map(catalogue.without_padding, queries))
    rows, starts = np.concatenate(queries), np.cumsum([0, *map(len, queries)])
    nearest = np.full((len(rows), _neighbours(count)), -1, np.int64)
    nearness = np.full(nearest.shape, -1.5, np.float32)
    best: list[list[tuple[float, Alignment]]] = [[] for _ in queries]
    groups = _groups_of_pieces(starts.tolist())
    for block in catalogue.blocks():
        edges = catalogue.starts[block.first : block.end + 1] - catalogue.starts[block.first]
        is_blank = catalogue.is_blank(block.rows)
        rows_left = np.repeat(edges[1:], np.diff(edges)) - np.arange(edges[-1])
        for group in groups:
            own = slice(group[0].first, group[-1].end)
            cosines = rows[own] @ block.rows.T
            for query, first, end in group:
                part, length = cosines[first - own.start : end - own.start], len(queries[query])
                if barred is not None and block.first <= barred[query] < block.end:
                    part[:, slice(*edges[barred[query] - block.first :][:2])] = _BELOW_ANY_COSINE
                if first == starts[query]:
                    sums = np.zeros(max(len(block.rows) - length + 1, 0), np.float32)
                sums += diagonal_sums(part[:, first - starts[query] :], len(sums))
                if end == starts[query + 1] and len(sums):
                    sums[rows_left[: len(sums)] < length] = -np.inf  # these run from one reference into the next
                    _keep_the_best_alignments(sums, length, block.first, edges, best[query], count)
            cosines[:, is_blank] = _BELOW_ANY_COSINE
            keep_the_best(cosines, int(catalogue.starts[block.first]), nearness[own], nearest[own])
    for unpadded, own_nearest, found in zip(queries, np.split(nearest, starts[1:-1]), best, strict=True):
        yield _leads(catalogue, unpadded, own_nearest, [alignment for _, alignment in found], count)


def approximate_finder(catalogue: Catalogue) -> Finder:
    """It tries only the alignments that its neighbours point to."""

    def telling_rows() -> Iterator[Rows]:
        return (block.rows[~catalogue.is_blank(block.rows)] for block in catalogue.blocks())

    numbers = np.flatnonzero(np.concatenate([~catalogue.is_blank(block.rows) for block in catalogue.blocks()]))
    search = approximate_search(telling_rows, len(numbers), catalogue.dimensions)

    def leads(queries: Sequence[Rows], count: int) -> Iterator[Leads]:
        queries = list(map(catalogue.without_padding, queries))
        found = search(np.concatenate(queries), _neighbours(count))
        nearest = np.split(np.where(found >= 0, numbers[found], -1), np.cumsum(list(map(len, queries)))[:-1])
        return (_leads(catalogue, query, own, [], count) for query, own in zip(queries, nearest, strict=True))

    return leads


def _neighbours(alignments: int) -> int:
    return max(_NEIGHBOURS, 4 * alignments)


def _groups_of_pieces(starts: list[int]) -> list[list[_Piece]]:
    """Short queries are multiplied with a block together, and a long one in pieces, so that memory is bounded."""
    pieces = (
        _Piece(query, first, min(first + QUERIES_AT_ONCE, end))
        for query, (begin, end) in enumerate(pairwise(starts))
        for first in range(begin, end, QUERIES_AT_ONCE)
    )
    return [list(group) for _, group in groupby(pieces, lambda piece: piece.first // QUERIES_AT_ONCE)]


def diagonal_sums(cosines: Rows, count: int) -> Rows:
    """Sum each of the first `count` diagonals, which must all have a cosine from every row."""
    down, across = cosines.strides
    return as_strided(cosines, (len(cosines), count), (down + across, across)).sum(axis=0)


def _keep_the_best_alignments(
    sums: Rows, rows: int, first: int, edges: np.ndarray, best: list[tuple[float, Alignment]], count: int
) -> None:
    """Merge into `best` each reference's best alignment of a query of `rows`, from its `sums` at each row of a block.

    The block's references are numbered from `first`, and begin at `edges`.
    """
    least = best[-1][0] if len(best) == count else -1.5 * rows
    if sums.max() <= least:
        return
    long_enough = np.flatnonzero(np.diff(edges) >= rows)
    highest = np.maximum.reduceat(sums, edges[long_enough])
    for at in np.argsort(-highest, kind="stable")[:count].tolist():
        if highest[at] > least:
            reference = int(long_enough[at])
            offset = int(sums[edges[reference] : edges[reference + 1]].argmax())
            best.append((float(highest[at]), Alignment(first + reference, offset)))
    best[:] = sorted(best, key=lambda one: -one[0])[:count]


def _leads(catalogue: Catalogue, query: Rows, nearest: np.ndarray, alignments: list[Alignment], count: int) -> Leads:
    """Without `alignments`, as for a query longer than every reference, they are taken from the neighbours."""
    reference = np.searchsorted(catalogue.starts, nearest, side="right") - 1
    position = nearest - catalogue.starts[reference]
    if not alignments:
        offsets = position - np.arange(len(query))[:, None]
        voted, votes = np.unique(
            np.column_stack([reference[nearest >= 0], offsets[nearest >= 0]]), axis=0, return_counts=True
        )
        alignments = [Alignment(*one) for one in voted[np.argsort(-votes, kind="stable")[:_MOST_VOTED]].tolist()]
    best_of_each: dict[int, Alignment] = {}
    for alignment in sorted(alignments, key=lambda one: (-_sum_of_cosines(catalogue, query, one), one)):
        best_of_each.setdefault(alignment.reference, alignment)
    reference[catalogue.is_blank(query)] = -1
    return Leads(reference, position, list(best_of_each.values())[:count])


def _sum_of_cosines(catalogue: Catalogue, query: Rows, alignment: Alignment) -> float:
    """Rounded, so that a tie is one whichever queries are searched together."""
    rows = catalogue.rows_of(alignment.reference)[max(alignment.offset, 0) : alignment.offset + len(query)]
    return round(float(np.einsum("ij,ij", query[max(-alignment.offset, 0) :][: len(rows)], rows, dtype=np.float64)), 9)
