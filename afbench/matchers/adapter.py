"""The interface that every kind of matcher is given, and the executor that calls it on this machine."""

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


@dataclass(frozen=True)
class Checkpoints:
    """The outputs of single queries in an unfinished batch. `checksums` has each query's audio."""

    store: Store
    checksums: Mapping[str, str]

    def name(self, query: str) -> str:
        """Return the name of a query's entry."""
        return key_of(query, self.checksums[query])

    def get(self, query: str) -> Path | None:
        """Return a query's entry, if it has one."""
        return self.store.get(self.name(query), {})

    def discard(self) -> None:
        """Remove the entries of these queries."""
        for name in set(self.store.names()).intersection(map(self.name, self.checksums)):
            self.store.discard(name)


@dataclass(frozen=True)
class Workplace:
    """Where a step works, the references that the matcher is to know, and the step's limits."""

    stage: StagingFolder
    references: AudioFiles
    threads: int
    timeout: float | None
    checkpoints: Checkpoints | None = None


class Adapter(ABC):
    """One setting of a matcher of any kind. It builds an index of the references, and answers queries from it."""

    name: str
    options: Collection[str]  # those of `afbench.match` that apply to it, beside the options of a search
    audio: Wav | None = None  # the format that it wants in place of the dataset's own files
    embeddings: Frames | None = None  # set if it gives embeddings, which afbench then searches
    has_index_step = True
    only_reads = False  # whether it is known never to write to its audio, nor to its finished index
    reuse = False  # whether its indexes and answers are kept for later runs
    setting = Setting()
    index_key: Key = {"matcher": "a matcher in Python"}  # what its index depends on, besides the audio
    query_key: Key = index_key  # what its answers depend on

    @property
    def label(self) -> str:
        """The matcher's name with its setting."""
        return f"{self.name} ({self.setting.label})" if self.setting.label else self.name

    def changed_files(self) -> list[str]:
        """Return the parts of its key that have changed since the adapter was made."""
        return []

    @abstractmethod
    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        """Learn the references. An index on disk goes in `folder`."""

    @abstractmethod
    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Answer `queries` from the folder `index`. There is a `search` if the matcher gives embeddings."""


class Executor:
    """Runs an adapter's steps on this machine. `ClusterExecutor` runs them on a cluster's workers."""

    def index(self, adapter: Adapter, work: Workplace, folder: Path, log: Path) -> Usage:
        """Run the index step."""
        return adapter.index(work, folder, log)

    def query(
        self,
        adapter: Adapter,
        work: Workplace,
        index: Path,
        queries: AudioFiles,
        files: RunFiles,
        search: EmbeddingSearch | None,
    ) -> tuple[pd.DataFrame, Usage]:
        """Run the query step."""
        return adapter.query(work, index, queries, files, search)
