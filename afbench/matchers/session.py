"""What the steps of one matcher share: where they run, where they are handed their audio, and where work is kept."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.common.cache import cache_folder
from afbench.common.errors import UsageError
from afbench.common.parallel import start_workers
from afbench.common.store import Store
from afbench.matchers.adapter import Adapter, Executor, Workplace
from afbench.matchers.cluster import ClusterExecutor
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.staging import AudioFiles, Handing, StagingFolder, staged

_MOST_CACHED_INDEXES, _MOST_CACHED_BATCHES = 24, 200


@dataclass(frozen=True)
class RunOptions:
    """The options of `afbench.match` and `afbench.run` that say how a matcher is run."""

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
    """The resources of one matcher, which `open_session` provides.

    Attributes:
        options, executor, stage: How the steps run, what runs them, and where they are handed their audio.
        cached_indexes: The indexes in the cache. It is None if a cluster's workers cannot see the cache.
        temporary_indexes: The indexes that last only as long as the session.
        answers: The answers that are kept for matchers whose work is reused.
    """

    options: RunOptions
    executor: Executor
    stage: StagingFolder
    cached_indexes: Store | None
    temporary_indexes: Store
    answers: Store

    def workplace(self, references: AudioFiles) -> Workplace:
        """Return what a step needs to work on `references`."""
        return Workplace(self.stage, references, self.options.threads, self.options.timeout)


@contextmanager
def open_session(
    adapter: Adapter, references: AudioFiles, folder: Path, options: RunOptions, answers: Store | None = None
) -> Iterator[Session]:
    """Yield a session for a matcher, and afterwards remove all that the matcher was handed.

    `references` is its largest catalogue, and `folder` is where its output goes. Answers are kept in the cache unless
    another store is given.
    """
    scheduler = options.scheduler if "scheduler" in adapter.options else None
    handing: Handing = "symbolic links" if adapter.only_reads else "hard links" if options.link else "copies"
    if scheduler and references.folder and references.folder.is_relative_to(tempfile.gettempdir()):
        handing = "copies"  # No worker could follow a link into an unpacked zip.
    indexes, cached_answers = (Store(cache_folder().absolute() / name) for name in ("indexes", "answers"))
    with ExitStack() as held:
        held.callback(indexes.evict, _MOST_CACHED_INDEXES)
        held.callback(cached_answers.evict, _MOST_CACHED_BATCHES)
        executor, can_see_cache = Executor(), True
        if scheduler:
            workers = held.enter_context(start_workers(options.threads, scheduler))
            can_see_cache = workers.all_share(cache_folder())
            if isinstance(adapter, ProgramAdapter) and not adapter.program.uses_a_cluster:
                executor = ClusterExecutor(workers)
        staging = staged(references, adapter.audio, folder, options.threads, handing, shared=bool(scheduler))
        stage = held.enter_context(staging)
        temporary = Store(stage.folder / "indexes")
        yield Session(
            options, executor, stage, indexes if can_see_cache else None, temporary, answers or cached_answers
        )
