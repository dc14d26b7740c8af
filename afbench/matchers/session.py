"""Set up the resources that all steps of one matcher share.

A matcher's steps are its index step and its query step. A `Session` holds three kinds of resource for them:

- The *executor* runs the steps, either on this machine or on a cluster.
- The *staging folder* is a temporary folder for the matcher's copies of the audio.
- The *stores* are folders that hold finished indexes and matches for reuse.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.common.cache import cache_folder
from afbench.common.errors import UsageError
from afbench.common.parallel import start_workers
from afbench.common.store import Store
from afbench.matchers.adapter import Adapter, Executor, StepContext
from afbench.matchers.cluster import ClusterExecutor
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.staging import AudioFiles, LinkMode, StagingFolder, open_staging_folder

# The cache is limited to this many indexes and this many batches of matches. (A batch is the output of one query step.)
# When a session ends, the least recently used ones are evicted.
_MOST_CACHED_INDEXES, _MOST_CACHED_BATCHES = 24, 200


@dataclass(frozen=True)
class RunOptions:
    """The options of `afbench.match` and `afbench.run` that control how a matcher is run."""

    threads: int = 1
    timeout: float | None = None
    force: bool = False
    link: bool = False
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.timeout is not None and not self.timeout > 0:
            raise UsageError(f"--timeout must be more than 0 seconds, not {self.timeout}.")


@dataclass(frozen=True)
class Session:
    """The resources for running one matcher. Create a session with `open_session`.

    Attributes:
        options: The user's options for the run.
        executor: The object that runs the steps, either locally or on a cluster.
        staging: The temporary folder that holds the matcher's copies of the audio.
        cached_indexes: The store of indexes in afbench's cache, or None if a cluster's workers cannot access the cache.
        temporary_indexes: The store of indexes that are not cached. It is deleted when the session ends.
        answers: The store of cached matches, for matchers that allow reuse. Each entry is the output of one query step.
    """

    options: RunOptions
    executor: Executor
    staging: StagingFolder
    cached_indexes: Store | None
    temporary_indexes: Store
    answers: Store

    def step_context(self, references: AudioFiles) -> StepContext:
        """Return the context in which a step runs against `references`."""
        return StepContext(self.staging, references, self.options.threads, self.options.timeout)


@contextmanager
def open_session(
    adapter: Adapter, references: AudioFiles, folder: Path, options: RunOptions, answers: Store | None = None
) -> Iterator[Session]:
    """Yield a session for a matcher, and delete its staging folder afterwards.

    Args:
        adapter: The matcher.
        references: The largest catalogue that the matcher will index. The staging folder is put on a disk with enough
            free space for these files.
        folder: The folder that receives the matcher's output.
        options: The user's options for the run.
        answers: The store for cached matches. By default it is a folder in afbench's cache.
    """
    scheduler = options.scheduler if "scheduler" in adapter.options else None
    link_mode: LinkMode = "copies"
    if adapter.only_reads:
        link_mode = "symbolic links"
    elif options.link:
        link_mode = "hard links"
    if scheduler and references.folder and references.folder.is_relative_to(tempfile.gettempdir()):
        # A zipped dataset is unpacked to this machine's temporary folder. The workers cannot access that folder, so
        # they could not follow links into it.
        link_mode = "copies"
    cached_indexes, cached_answers = (Store(cache_folder().absolute() / name) for name in ("indexes", "answers"))
    with ExitStack() as stack:
        stack.callback(cached_indexes.evict, _MOST_CACHED_INDEXES)
        stack.callback(cached_answers.evict, _MOST_CACHED_BATCHES)
        executor, can_see_cache = Executor(), True
        if scheduler:
            workers = stack.enter_context(start_workers(options.threads, scheduler))
            can_see_cache = workers.all_can_see(cache_folder())
            if isinstance(adapter, ProgramAdapter) and not adapter.program.uses_a_cluster:
                executor = ClusterExecutor(workers)
        staging = stack.enter_context(
            open_staging_folder(references, adapter.audio, folder, options.threads, link_mode, shared=bool(scheduler))
        )
        temporary = Store(staging.folder / "indexes")
        yield Session(
            options, executor, staging, cached_indexes if can_see_cache else None, temporary, answers or cached_answers
        )
