"""Run the baseline matcher's index step and query step on lists of audio files."""

import functools
import json
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from afbench.baseline import WORK_DONE_ELSEWHERE
from afbench.baseline.fingerprints import Fingerprint, fingerprint_of, peaks_of
from afbench.baseline.index import build_index, open_index
from afbench.baseline.search import Alignment, QuerySearch, SearchLimits
from afbench.common.files import PathLike, write_text
from afbench.common.names import id_of
from afbench.common.parallel import Workers, start_workers
from afbench.common.processes import cpu_seconds_of_this_thread
from afbench.common.progress import with_progress
from afbench.tables.columns import SEGMENT
from afbench.tables.writer import csv_rows


def index_references(references: Sequence[str], folder: Path, threads: int, scheduler: str | None = None) -> None:
    """Fingerprint `references` and write their index to `folder`.

    afbench times this process to measure the cost of indexing. That measurement leaves out the work of computing any
    fingerprints that come from the cache or a cluster. The time for that work is therefore written to the file
    `WORK_DONE_ELSEWHERE`, and afbench adds that time to its measurement.
    """
    unmeasured_cost = {"wall_seconds": 0.0, "cpu_seconds": 0.0}

    def record_cost(fingerprint: Fingerprint) -> Fingerprint:
        """If the fingerprint came from the cache or a cluster, add its cost to `unmeasured_cost`. Return it as is."""
        wall, cpu = fingerprint.seconds
        if fingerprint.is_from_cache:
            unmeasured_cost["wall_seconds"] += max(wall, cpu) / threads
        if fingerprint.is_from_cache or scheduler:
            unmeasured_cost["cpu_seconds"] += cpu
        return fingerprint

    with start_workers(threads, scheduler) as workers:
        workers.require_shared(folder if not references else references[0])
        fingerprints = with_progress(workers.map(fingerprint_of, references), "Indexing", len(references))
        build_index(folder, map(record_cost, fingerprints))
    write_text(folder / "ids.json", json.dumps(list(map(id_of, references))))
    write_text(folder / WORK_DONE_ELSEWHERE, json.dumps(unmeasured_cost))


def answer_queries(
    queries: Sequence[str],
    folder: Path,
    output: PathLike,
    threads: int,
    scheduler: str | None = None,
    *,
    weak_answers: bool = False,
) -> None:
    """Look up `queries` in the index in `folder`, and write the matches to the CSV file `output`.

    If `weak_answers` is true, low-confidence matches are also written for the parts of a query that have no other
    match.
    """
    ids = json.loads((folder / "ids.json").read_bytes())
    cluster_cpu_seconds = 0.0
    with _search_workers(threads, scheduler) as workers, csv_rows(output, [*SEGMENT, "score"]) as write:
        workers.require_shared(folder)
        results = workers.map(functools.partial(_search, folder, weak_answers=weak_answers), queries)
        for query, (alignments, cpu) in zip(queries, with_progress(results, "Querying", len(queries)), strict=True):
            cluster_cpu_seconds += cpu if scheduler else 0
            for alignment in alignments:
                times = (
                    alignment.in_reference(alignment.begin),
                    alignment.in_reference(alignment.end),
                    alignment.begin,
                    alignment.end,
                )
                write(
                    [
                        ids[alignment.reference],
                        id_of(query),
                        *(round(max(time, 0), 3) for time in times),
                        alignment.score,
                    ]
                )
    if scheduler:
        write_text(Path(output).with_name(WORK_DONE_ELSEWHERE), json.dumps({"cpu_seconds": cluster_cpu_seconds}))


def _search(folder: Path, query: str, *, weak_answers: bool) -> tuple[list[Alignment], float]:
    """Look up one query. Return its matches, as `Alignment` objects, and the CPU seconds that the search took."""
    cpu_start = cpu_seconds_of_this_thread()
    search = QuerySearch(open_index(folder), peaks_of(query, is_query=True), SearchLimits())
    alignments = search.best_alignments(include_weak=weak_answers)
    return alignments, cpu_seconds_of_this_thread() - cpu_start


@contextmanager
def _search_workers(threads: int, scheduler: str | None) -> Iterator[Workers]:
    """Yield the workers on which the queries are looked up.

    The search is mostly Python code, which threads cannot run in parallel. On Linux, the local workers are therefore
    processes, which are started with `fork`. Threads are used on other systems, and when only one worker is requested.
    """
    if scheduler or threads == 1 or sys.platform != "linux" or not hasattr(os, "fork"):
        with start_workers(threads, scheduler) as workers:
            yield workers
    else:
        with ProcessPoolExecutor(threads, multiprocessing.get_context("fork")) as executor:
            yield Workers(executor, lambda: threads)
