"""The baseline's two steps, on files."""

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
    """Fingerprints from the cache, or from a cluster, are charged at what they cost to make."""
    elsewhere = {"wall_seconds": 0.0, "cpu_seconds": 0.0}

    def charged(one: Fingerprint) -> Fingerprint:
        wall, cpu = one.seconds
        if one.is_from_cache:
            elsewhere["wall_seconds"] += max(wall, cpu) / threads
        if one.is_from_cache or scheduler:
            elsewhere["cpu_seconds"] += cpu
        return one

    with start_workers(threads, scheduler) as workers:
        workers.require_shared(folder if not references else references[0])
        build_index(
            folder, map(charged, with_progress(workers.map(fingerprint_of, references), "Indexing", len(references)))
        )
    write_text(folder / "ids.json", json.dumps(list(map(id_of, references))))
    write_text(folder / WORK_DONE_ELSEWHERE, json.dumps(elsewhere))


def answer_queries(
    queries: Sequence[str],
    folder: Path,
    output: PathLike,
    threads: int,
    scheduler: str | None = None,
    *,
    weak_answers: bool = False,
) -> None:
    ids, cpu_elsewhere = json.loads((folder / "ids.json").read_bytes()), 0.0
    with _search_workers(threads, scheduler) as workers, csv_rows(output, [*SEGMENT, "score"]) as write:
        workers.require_shared(folder)
        answers = workers.map(functools.partial(_search, folder, weak_answers=weak_answers), queries)
        for query, (alignments, cpu) in zip(queries, with_progress(answers, "Querying", len(queries)), strict=True):
            cpu_elsewhere += cpu if scheduler else 0
            for found in alignments:
                times = (found.in_reference(found.begin), found.in_reference(found.end), found.begin, found.end)
                write([ids[found.reference], id_of(query), *(round(max(time, 0), 3) for time in times), found.score])
    if scheduler:
        write_text(Path(output).with_name(WORK_DONE_ELSEWHERE), json.dumps({"cpu_seconds": cpu_elsewhere}))


def _search(folder: Path, query: str, *, weak_answers: bool) -> tuple[list[Alignment], float]:
    """A query's alignments, and the CPU seconds that they took."""
    began = cpu_seconds_of_this_thread()
    search = QuerySearch(open_index(folder), peaks_of(query, is_query=True), SearchLimits())
    alignments = search.best_alignments(weak_too=weak_answers)
    return alignments, cpu_seconds_of_this_thread() - began


@contextmanager
def _search_workers(threads: int, scheduler: str | None) -> Iterator[Workers]:
    """Following alignments is mostly Python, so on one machine it takes processes to use many cores."""
    if scheduler or threads == 1 or sys.platform != "linux" or not hasattr(os, "fork"):
        with start_workers(threads, scheduler) as workers:
            yield workers
    else:
        with ProcessPoolExecutor(threads, multiprocessing.get_context("fork")) as executor:
            yield Workers(executor, lambda: threads)
