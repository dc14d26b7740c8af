"""Run a matcher's program on a Dask cluster.

The index step runs on one worker. The queries are divided into slices, called shards, which run on all workers. Each
shard has its own staging folder (the folder for the matcher's copies of the audio) and its own copy of the index,
unless the matcher only reads the index or the user asked for links instead of copies. Shards therefore cannot interfere
with each other, and if a worker dies, another worker can restart its shard.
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
from afbench.matchers.adapter import Adapter, Executor, StepContext
from afbench.matchers.cache_keys import afbench_code_hash
from afbench.matchers.cost import Usage
from afbench.matchers.measure import MatcherFailed, MatcherGaveNoOutput, MatcherKilled
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.staging import AudioFiles, StagingFolder

Result = TypeVar("Result")
# These are the limits on the number of queries per shard, although the last shard may be smaller. Tiny shards are
# wasteful, because the matcher is started once per shard.
_SMALLEST_SHARD, _LARGEST_SHARD = 4, 250


@dataclass(frozen=True)
class _ShardResult:
    """The outcome of one shard. If the matcher failed or its output was unreadable, `error` is set."""

    files: RunFiles
    notes: list[str]
    matches: pd.DataFrame | None = None
    usage: Usage = field(default_factory=Usage)
    error: AfbenchError | None = None


@dataclass(frozen=True)
class ClusterExecutor(Executor):
    """An executor that runs a program's steps on the cluster `workers`, with the same results as a local run."""

    workers: Workers

    def index(self, adapter: Adapter, context: StepContext, folder: Path, log: Path) -> Usage:
        """Run the index step on one worker."""
        context.staging.put(context.references)
        with with_heartbeat(f"{adapter.name} is indexing on a worker"), _job_dir(context) as job_dir:
            future = self._submit(job_dir, _index, adapter, _with_absolute_paths(context), folder, log.absolute())
            usage, notes = self.workers.result(future)
        for message in notes:
            note(message)
        return usage

    def query(
        self,
        adapter: Adapter,
        context: StepContext,
        index: Path,
        queries: AudioFiles,
        files: RunFiles,
        search: EmbeddingSearch | None,
    ) -> tuple[pd.DataFrame, Usage]:
        """Run the query step in shards, and return the matches and the time and memory used.

        The times of the shards are added up, so the reported wall time is the time that a single core would take.

        If a shard produces no readable output, either its queries have no matches or the matcher failed silently. To
        find out which, the shard is run again with one extra query, the *control query*, for which the matcher found a
        match in another shard. A working matcher must find that match again, so an error is raised if there is still no
        output.
        """
        assert isinstance(adapter, ProgramAdapter)
        staged = _as_staged(queries, context.staging)
        if adapter.query_step_needs_references:
            context = replace(context, references=_as_staged(context.references, context.staging))

        def run_shards(shards: Mapping[int, list[str]]) -> dict[int, _ShardResult]:
            """Run the shards on the workers, and return their results by shard number."""
            with _job_dir(context) as job_dir:
                arguments = _with_absolute_paths(context), index, search, job_dir
                results = self.workers.in_order(
                    lambda number: self._submit(job_dir, _query, adapter, staged.only(shards[number]), *arguments),
                    shards,
                )
                tracked_results = with_progress(results, f"{adapter.name}'s shards", len(shards)) if shards else ()
                return {number: _collect_shard(result, number, files) for number, result in tracked_results}

        shards = dict(enumerate(_in_shards(list(staged.files), self.workers.count()), 1))
        results = run_shards(shards)
        matched_queries: set[str] = set()
        for result in results.values():
            if result.matches is not None:
                matched_queries.update(result.matches["query_id"])
        if control_query := next((query for query in staged.files if query in matched_queries), None):
            retry_shards = {
                number: [*shard, control_query] for number, shard in shards.items() if results[number].error
            }
            for number, result in run_shards(retry_shards).items():
                results[number] = _without_query(result, control_query)
        if error := next((result.error for result in results.values() if result.error), None):
            raise error
        tables = [result.matches for result in results.values() if result.matches is not None]
        usage = functools.reduce(Usage.then, (result.usage for result in results.values()))
        return as_matches_file(concatenate(tables, str(files.raw_folder))), usage

    def _submit(
        self, job_dir: Path, step: Callable[..., Result], adapter: Adapter, *arguments: object
    ) -> Future[Result]:
        """Submit a step to a worker. A program without a matcher file runs in this process's working directory."""
        assert isinstance(adapter, ProgramAdapter)
        on_worker = adapter.with_program(folder=adapter.program.folder or Path.cwd())
        return self.workers.submit(_on_a_worker, afbench_code_hash(), job_dir, step, on_worker, *arguments)


def _without_query(result: _ShardResult, query: str) -> _ShardResult:
    """Return a shard's result without the matches of one query."""
    matches = result.matches
    return result if matches is None else replace(result, matches=matches[matches["query_id"] != query])


def _as_staged(audio: AudioFiles, staging: StagingFolder) -> AudioFiles:
    """Copy or convert `audio` into the staging folder that all workers can read, and return the copies."""
    staged = staging.put(audio)
    return replace(audio, files=staged.paths, folder=staged.folder)


def _in_shards(queries: list[str], threads: int) -> list[list[str]]:
    """Divide the queries into one shard per worker thread, unless that would make the shards too small or too large."""
    size = min(max(math.ceil(len(queries) / threads), _SMALLEST_SHARD), _LARGEST_SHARD)
    return [queries[first : first + size] for first in range(0, len(queries), size)]


def _with_absolute_paths(context: StepContext) -> StepContext:
    """Make the paths of the references absolute, because a worker may have a different working directory."""
    references = context.references
    files: Mapping[str, Path] = {name: path.absolute() for name, path in references.files.items()}
    folder = references.folder and references.folder.absolute()
    return replace(context, references=replace(references, files=files, folder=folder))


@contextmanager
def _job_dir(context: StepContext) -> Iterator[Path]:
    """Yield a temporary shared folder in which the workers leave their logs and output.

    Deleting the folder also cancels the job: each worker watches the folder, and stops the matcher if the folder
    disappears.
    """
    with tempfile.TemporaryDirectory(prefix="job-", dir=context.staging.folder, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _collect_shard(result: _ShardResult, number: int, files: RunFiles) -> _ShardResult:
    """Add a shard's log and unparsed output to the combined `files` of all shards, and issue the shard's warnings.

    Paths in warnings and errors are updated to the files' new locations. If the matcher itself failed, its error is
    raised at once. If its output is only missing or unreadable, the error is returned in the result, so that the caller
    can retry the shard.
    """
    shard_files = result.files
    raw_file = files.raw_folder / f"share{number:04}.txt"
    with shard_files.log.open("rb") as source, files.log.open("ab") as target:
        shutil.copyfileobj(source, target)
    files.raw_folder.mkdir(exist_ok=True)
    if shard_files.raw_file.exists():
        shutil.move(shard_files.raw_file, raw_file)
    for output_file in shard_files.raw_folder.glob("*"):
        shutil.move(output_file, files.raw_folder / output_file.name)
    record_files(files.raw_folder)

    def with_final_paths(message: str) -> str:
        moves = {shard_files.log: files.log, shard_files.raw_file: raw_file, shard_files.raw_folder: files.raw_folder}
        for old, new in moves.items():
            message = message.replace(str(old), str(new))
        return message

    for message in result.notes:
        note(with_final_paths(message))
    error = result.error
    if isinstance(error, MatcherFailed):
        error = type(error)(error.reason, files.log)
        # Some matchers write no output when they find no match, so missing output is not yet a failure.
        if not isinstance(error, MatcherGaveNoOutput):
            raise error
    elif error:
        error = AfbenchError(with_final_paths(str(error)))
    return replace(result, error=error)


# The functions below run on a worker.


def _on_a_worker(code_hash: str, job_dir: Path, step: Callable[..., Result], *arguments: object) -> Result:
    """Run `step` after checking that this worker has the same afbench code and can see the shared folder.

    If the matcher is killed by a signal, the step is tried once more.
    """
    if code_hash != afbench_code_hash():
        raise MachineError(
            f"The worker on {platform.node()} has a different version of afbench; "
            "install this version there, or stop that worker."
        )
    if not job_dir.is_dir():
        raise unseen_by_worker(job_dir.parent.parent)
    with _stop_programs_if_removed(job_dir):
        # When a worker is shut down, the matcher may be killed shortly before the worker. The retry prevents that from
        # being reported as a failure of the matcher.
        with suppress(MatcherKilled):
            result = step(*arguments)
            if not isinstance(getattr(result, "error", None), MatcherKilled):
                return result
        return step(*arguments)


@contextmanager
def _stop_programs_if_removed(job_dir: Path) -> Iterator[None]:
    """Stop the programs that the `with` block starts if `job_dir` is deleted.

    Dask cannot cancel a running task, so the main process cancels a step by deleting that folder.
    """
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


def _index(adapter: ProgramAdapter, context: StepContext, folder: Path, log: Path) -> tuple[Usage, list[str]]:
    """Run the index step with all of the worker's threads. First delete any partial index that a dead worker left."""
    if not folder.parent.is_dir():
        raise unseen_by_worker(folder.parent)
    remove(folder)
    folder.mkdir()
    threads = worker_threads(adapter.program.bytes_per_thread)
    adapter = adapter.with_program(env={**thread_variables(threads), **adapter.program.env})
    with capture_notes() as notes:
        return adapter.index(replace(context, threads=threads), folder, log), notes


def _query(
    adapter: ProgramAdapter,
    queries: AudioFiles,
    context: StepContext,
    index: Path,
    search: EmbeddingSearch | None,
    job_dir: Path,
) -> _ShardResult:
    """Run the query step for one shard on one thread. The log and raw output go to a new subfolder of `job_dir`."""
    files = RunFiles.start(Path(tempfile.mkdtemp(dir=job_dir), "shard.csv"))
    if not index.parent.is_dir():
        raise unseen_by_worker(index.parent)
    with memory_slot(adapter.program.bytes_per_thread), scratch_folder(None) as folder, capture_notes() as notes:
        if context.staging.link_mode == "copies" and not adapter.only_reads and index.exists():
            index_copy = folder / "index"
            copy_path(index, index_copy)
            index = index_copy
        shard_context = replace(context, staging=StagingFolder(folder, None, 1, context.staging.link_mode), threads=1)
        try:
            return _ShardResult(files, notes, *adapter.query(shard_context, index, queries, files, search))
        except MachineError:
            raise
        except AfbenchError as error:
            return _ShardResult(files, notes, error=error)
