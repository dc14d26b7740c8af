"""A matcher's program on a Dask cluster: the index step on one worker, and the queries in shards on all of them.

Each shard is answered in a staging folder of its own, with its own copy of the index. So the shards cannot disturb each
other, and when a worker dies, another begins its shard again.
"""

import functools
import math
import platform
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from afbench.common import processes
from afbench.common.cluster import memory_slot, thread_variables, worker_threads
from afbench.common.copying import copy_path, remove
from afbench.common.errors import AfbenchError, MachineError, capture_notes, note
from afbench.common.files import scratch_folder
from afbench.common.ownership import record_files
from afbench.common.parallel import Workers, unseen_by_worker
from afbench.common.progress import with_heartbeat, with_progress
from afbench.embeddings.search import EmbeddingSearch
from afbench.formats.reading import as_matches_file, concatenate
from afbench.matchers.adapter import Adapter, Executor, Workplace
from afbench.matchers.cost import Usage
from afbench.matchers.measure import MatcherFailed, MatcherKilled, MatcherSaidNothing
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.revision import afbench_code_hash
from afbench.matchers.staging import AudioFiles, StagingFolder

Result = TypeVar("Result")
_SMALLEST_SHARD, _LARGEST_SHARD = 4, 250  # queries; each shard pays for one start of the matcher


@dataclass(frozen=True)
class _ShardResult:
    """The outcome of one shard. It has an `error` and no `matches` if the matcher gave no table."""

    files: RunFiles
    notes: list[str]
    matches: pd.DataFrame | None = None
    usage: Usage = field(default_factory=Usage)
    error: AfbenchError | None = None


@dataclass(frozen=True)
class ClusterExecutor(Executor):
    """Runs a program's steps on `workers`, with the arguments and the results that they have on this machine."""

    workers: Workers

    def index(self, adapter: Adapter, work: Workplace, folder: Path, log: Path) -> Usage:
        """Run the index step on one worker."""
        work.stage.put(work.references)
        with with_heartbeat(f"{adapter.name} is indexing on a worker"), _job_dir(work) as job_dir:
            future = self._submit(job_dir, _index, adapter, _with_absolute_paths(work), folder, log.absolute())
            usage, notes = self.workers.result(future)
        for message in notes:
            note(message)
        return usage

    def query(
        self,
        adapter: Adapter,
        work: Workplace,
        index: Path,
        queries: AudioFiles,
        files: RunFiles,
        search: EmbeddingSearch | None,
    ) -> tuple[pd.DataFrame, Usage]:
        """Run the query step in shards. Their times are added up, so the wall time is what one core would take.

        A shard without a table of answers may have had no match, or the matcher may have given up. So it is run again
        with a control query, which is known to have a match. If there is still no table, that is an error.
        """
        assert isinstance(adapter, ProgramAdapter)
        staged = _as_staged(queries, work.stage)
        if adapter.queries_with_references:
            work = replace(work, references=_as_staged(work.references, work.stage))

        def run_shards(shards: Mapping[int, list[str]]) -> dict[int, _ShardResult]:
            with _job_dir(work) as job_dir:
                arguments = _with_absolute_paths(work), index, search, job_dir
                results = self.workers.in_order(
                    lambda number: self._submit(job_dir, _query, adapter, staged.only(shards[number]), *arguments),
                    shards,
                )
                shown = with_progress(results, f"{adapter.name}'s shards", len(shards)) if shards else ()
                return {number: _collect(result, number, files) for number, result in shown}

        shards = dict(enumerate(_in_shards(list(staged.files), self.workers.count()), 1))
        results = run_shards(shards)
        matched = {
            query for result in results.values() if result.matches is not None for query in result.matches["query_id"]
        }
        if control_query := next((query for query in staged.files if query in matched), None):
            silent = {number: [*shard, control_query] for number, shard in shards.items() if results[number].error}
            results |= {number: _without(result, control_query) for number, result in run_shards(silent).items()}
        if error := next((result.error for result in results.values() if result.error), None):
            raise error
        tables = [result.matches for result in results.values() if result.matches is not None]
        usage = functools.reduce(Usage.then, (result.usage for result in results.values()))
        return as_matches_file(concatenate(tables, str(files.raw_folder))), usage

    def _submit(
        self, job_dir: Path, step: Callable[..., Result], adapter: Adapter, *arguments: object
    ) -> Future[Result]:
        """Submit a step. A program without a folder of its own starts in this process's working folder."""
        assert isinstance(adapter, ProgramAdapter)
        on_worker = adapter.with_program(folder=adapter.program.folder or Path.cwd())
        return self.workers.submit(_on_a_worker, afbench_code_hash(), job_dir, step, on_worker, *arguments)


def _without(result: _ShardResult, query: str) -> _ShardResult:
    matches = result.matches
    return result if matches is None else replace(result, matches=matches[matches["query_id"] != query])


def _as_staged(audio: AudioFiles, stage: StagingFolder) -> AudioFiles:
    """Return `audio` as it lies on the shared `stage`, converted if the matcher asks for that."""
    staged = stage.put(audio)
    return replace(audio, files=staged.paths, folder=staged.folder)


def _in_shards(queries: list[str], threads: int) -> list[list[str]]:
    size = min(max(math.ceil(len(queries) / threads), _SMALLEST_SHARD), _LARGEST_SHARD)
    return [queries[first : first + size] for first in range(0, len(queries), size)]


def _with_absolute_paths(work: Workplace) -> Workplace:
    references = work.references
    files: Mapping[str, Path] = {name: path.absolute() for name, path in references.files.items()}
    folder = references.folder and references.folder.absolute()
    return replace(work, references=replace(references, files=files, folder=folder))


@contextmanager
def _job_dir(work: Workplace) -> Iterator[Path]:
    """Yield a shared folder for what workers hand back. Once it is gone, they stop the programs that they started."""
    with tempfile.TemporaryDirectory(prefix="job-", dir=work.stage.folder, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _collect(result: _ShardResult, number: int, files: RunFiles) -> _ShardResult:
    """Move a shard's log and raw output to the batch's own, and give its notes or its error with those paths."""
    shard_files, raw = result.files, files.raw_folder / f"share{number:04}.txt"
    with shard_files.log.open("rb") as source, files.log.open("ab") as target:
        shutil.copyfileobj(source, target)
    files.raw_folder.mkdir(exist_ok=True)
    if shard_files.raw_file.exists():
        shutil.move(shard_files.raw_file, raw)
    for written in shard_files.raw_folder.glob("*"):
        shutil.move(written, files.raw_folder / written.name)
    record_files(files.raw_folder)

    def with_final_paths(message: str) -> str:
        moves = {shard_files.log: files.log, shard_files.raw_file: raw, shard_files.raw_folder: files.raw_folder}
        for old, new in moves.items():
            message = message.replace(str(old), str(new))
        return message

    for message in result.notes:
        note(with_final_paths(message))
    error = result.error
    if isinstance(error, MatcherFailed):
        error = type(error)(error.what, files.log)
        if not isinstance(error, MatcherSaidNothing):  # No output may be how the matcher says that it found nothing.
            raise error
    elif error:
        error = AfbenchError(with_final_paths(str(error)))
    return replace(result, error=error)


# What follows runs on a worker.


def _on_a_worker(code: str, job_dir: Path, step: Callable[..., Result], *arguments: object) -> Result:
    if code != afbench_code_hash():
        raise MachineError(f"The worker on {platform.node()} has another afbench; install this one there, or stop it.")
    if not job_dir.is_dir():
        raise unseen_by_worker(job_dir.parent.parent)
    with _stopped_without(job_dir):
        with suppress(MatcherKilled):  # A worker that is being shut down may see its matcher die first.
            result = step(*arguments)
            if not isinstance(getattr(result, "error", None), MatcherKilled):
                return result
        return step(*arguments)


@contextmanager
def _stopped_without(job_dir: Path) -> Iterator[None]:
    """Stop the body's programs once `job_dir` is gone, because Dask cannot stop a task that has begun."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(1):
            if not job_dir.is_dir():
                stop.set()

    processes.stop_programs_on(stop)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        processes.stop_programs_on(threading.Event())


def _index(adapter: ProgramAdapter, work: Workplace, folder: Path, log: Path) -> tuple[Usage, list[str]]:
    """Run the index step with all of the worker's threads, after clearing what a dead worker may have left."""
    if not folder.parent.is_dir():
        raise unseen_by_worker(folder.parent)
    remove(folder)
    folder.mkdir()
    threads = worker_threads(adapter.program.bytes_per_thread)
    adapter = adapter.with_program(env={**thread_variables(threads), **adapter.program.env})
    with capture_notes() as notes:
        return adapter.index(replace(work, threads=threads), folder, log), notes


def _query(
    adapter: ProgramAdapter,
    queries: AudioFiles,
    work: Workplace,
    index: Path,
    search: EmbeddingSearch | None,
    job_dir: Path,
) -> _ShardResult:
    """Answer one shard on one thread, and leave its log and raw output in a new folder of `job_dir`."""
    files = RunFiles.begun(Path(tempfile.mkdtemp(dir=job_dir), "shard.csv"))
    if not index.parent.is_dir():
        raise unseen_by_worker(index.parent)
    with memory_slot(adapter.program.bytes_per_thread), scratch_folder(None) as folder, capture_notes() as notes:
        if work.stage.handing == "copies" and not adapter.only_reads and index.exists():
            copy_path(index, index := folder / "index")
        shard_work = replace(work, stage=StagingFolder(folder, None, 1, work.stage.handing), threads=1)
        try:
            return _ShardResult(files, notes, *adapter.query(shard_work, index, queries, files, search))
        except MachineError:
            raise
        except AfbenchError as error:
            return _ShardResult(files, notes, error=error)
