"""The baseline on files."""

import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

from afbench.audio.decode import mono_blocks
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.parallel import in_order, parallel_map
from afbench.common.progress import with_progress
from afbench.matchers.baseline.index import Index, fingerprint
from afbench.matchers.baseline.peaks import RATE, Peaks, find_peaks
from afbench.matchers.baseline.search import Alignment, QuerySearch, SearchLimits
from afbench.tables.columns import SEGMENT
from afbench.tables.writer import csv_rows

_index: Index  # which forked workers inherit, and so share


def peaks_of(path: PathLike, *, is_query: bool = False) -> Peaks:
    return find_peaks(mono_blocks(path, RATE, is_query=is_query))


def _search(query: str) -> list[Alignment]:
    return QuerySearch(_index, peaks_of(query, is_query=True), SearchLimits()).best_alignments()


def _search_all(queries: Sequence[str], workers: int) -> Iterator[list[Alignment]]:
    """Following alignments is mostly Python, so it takes processes to use many cores."""
    if sys.platform != "linux" or workers == 1:
        yield from parallel_map(_search, queries, workers)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as executor:
        for _, segments in in_order(lambda query: executor.submit(_search, query), queries, workers):
            yield segments


def run_baseline(references: Sequence[str], queries: Sequence[str], output: PathLike, workers: int) -> None:
    global _index
    prints = parallel_map(lambda path: fingerprint(peaks_of(path)), references, workers)
    _index = Index(with_progress(prints, "Indexing", len(references)))
    with csv_rows(output, [*SEGMENT, "score"]) as write:
        for query, segments in zip(
            queries, with_progress(_search_all(queries, workers), "Querying", len(queries)), strict=True
        ):
            for found in segments:
                times = (found.in_reference(found.begin), found.in_reference(found.end), found.begin, found.end)
                ids = id_of(references[found.reference]), id_of(query)
                write([*ids, *(round(max(time, 0), 3) for time in times), found.score])
