"""Define `Adapter`, the common interface of all kinds of matcher, and `Executor`, which runs an adapter locally.

Every matcher has a query step, which identifies queries. Most also have an index step, which runs first and builds an
index of the references.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.store import Key, Store
from afbench.embeddings.search import EmbeddingSearch
from afbench.matchers.cost import Usage
from afbench.matchers.program import Frames, Wav
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.settings import Setting
from afbench.matchers.staging import AudioFiles, StagingFolder
from afbench.matchers.window import Window


@dataclass(frozen=True)
class Checkpoints:
    """The saved outputs of the queries that were completed before a query step was interrupted.

    Some matchers are started once per query. Each query's output is then saved as a *checkpoint*, so that the next run
    can skip that query.

    Attributes:
        store: The cache folder that holds the checkpoints.
        checksums: The checksum of each query's audio, by query id. A query's clips count as queries too.
    """

    store: Store
    checksums: Mapping[str, str]

    def name(self, query: str) -> str:
        """Return the name of a query's checkpoint, which is a hash of the query's id and audio."""
        return key_of(query, self.checksums[query])

    def get(self, query: str) -> Path | None:
        """Return the folder of a query's checkpoint, or None if the query has no checkpoint."""
        return self.store.get(self.name(query), {})

    def discard(self) -> None:
        """Remove the checkpoints of all the queries in `checksums`."""
        for name in set(self.store.names()).intersection(map(self.name, self.checksums)):
            self.store.discard(name)


@dataclass(frozen=True)
class StepContext:
    """Everything that an index step or a query step needs in order to run.

    Attributes:
        staging: The staging folder, which holds the matcher's copies of the audio.
        references: The references that the matcher indexes.
        threads: The number of threads that the step may use.
        timeout: The time limit in seconds, or None for the default limit.
        checkpoints: The cache in which each query's output is saved as soon as it is complete, or None to save nothing.
    """

    staging: StagingFolder
    references: AudioFiles
    threads: int
    timeout: float | None
    checkpoints: Checkpoints | None = None


class Adapter(ABC):
    """The interface through which afbench runs any kind of matcher. An adapter is one matcher with one setting.

    Attributes:
        name: The matcher's name.
        options: The names of the options of `afbench.match` that apply to this matcher. `top`, `threshold` and
            `approximate` are never listed, because they apply if and only if the matcher produces embeddings.
        audio: The WAV format that the matcher requires, or None if the matcher reads the dataset's files as they are.
        embeddings: The hop and window of the matcher's embeddings, or None if the matcher reports matches instead of
            embeddings.
        window: The rule for cutting long queries into clips, or None if the matcher receives every query whole.
        has_index_step: Whether the matcher builds an index before its query step.
        only_reads: Whether the matcher is known never to modify its input audio or its finished index.
        reuse: Whether the matcher's indexes and matches are cached for later runs.
        setting: The values of the matcher's parameters.
        index_key: The cache key of the index. It describes everything that affects the index, apart from the audio.
        query_key: The cache key of the matches. It describes everything that affects the matches, apart from the audio.
    """

    name: str
    options: Collection[str]
    audio: Wav | None = None
    embeddings: Frames | None = None
    window: Window | None = None
    has_index_step = True
    only_reads = False
    reuse = False
    setting = Setting()
    index_key: Key = {"matcher": "a matcher in Python"}
    query_key: Key = index_key

    @property
    def label(self) -> str:
        """Return the matcher's name, followed by the label of its setting if there is one."""
        return f"{self.name} ({self.setting.label})" if self.setting.label else self.name

    def changed_files(self) -> list[str]:
        """Return the parts of `query_key`, such as the matcher's files, that changed after this adapter was created."""
        return []

    def monitor(self) -> "Adapter | None":
        """Return the adapter that runs the matcher's own mode for long recordings, or None if it has no such mode."""
        return None

    @abstractmethod
    def index(self, context: StepContext, folder: Path, log: Path) -> Usage:
        """Index the references, and return the time and memory used. An index on disk is written to `folder`."""

    @abstractmethod
    def query(
        self, context: StepContext, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Look up `queries` in the index folder `index`, and return the matches and the time and memory used.

        If the matcher produces embeddings, `search` turns them into matches. Otherwise `search` is None.
        """


class Executor:
    """An object that runs a matcher's steps on this machine. The subclass `ClusterExecutor` uses a cluster instead."""

    def index(self, adapter: Adapter, context: StepContext, folder: Path, log: Path) -> Usage:
        """Run the index step."""
        return adapter.index(context, folder, log)

    def query(
        self,
        adapter: Adapter,
        context: StepContext,
        index: Path,
        queries: AudioFiles,
        files: RunFiles,
        search: EmbeddingSearch | None,
    ) -> tuple[pd.DataFrame, Usage]:
        """Run the query step."""
        return adapter.query(context, index, queries, files, search)
