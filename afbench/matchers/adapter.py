"""What every kind of matcher becomes, so that one `Runner` can stage, run, measure and reuse it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.embeddings.search import EmbeddingSearch
from afbench.matchers.cost import Usage
from afbench.matchers.program import Frames, Wav
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.reuse.identity import Identity
from afbench.matchers.settings import Setting
from afbench.matchers.staging import AudioFiles, Stage


@dataclass(frozen=True)
class Workplace:
    """Where a matcher works, the references that it is to know, and its limits."""

    stage: Stage
    references: AudioFiles
    threads: int
    timeout: float | None


class Adapter(ABC):
    """A matcher of any kind: it makes an index of the references, and answers queries from it."""

    name: str
    options: Collection[str]  # those of `afbench.match` that apply to it, beside the options of a search
    audio: Wav | None = None  # that it wants in place of the dataset's own files
    embeddings: Frames | None = None  # if it gives those, which afbench then searches
    has_index_step = True
    has_index_on_disk = True
    only_reads = False  # it is known never to write to its audio, nor to its index once that is made
    identity: Identity | None = None  # without one, nothing could show it unchanged, and so none of its work is reused
    needs_probes = False
    setting = Setting()
    index_step: object = None  # equal for the settings of a matcher that can share an index

    @property
    def label(self) -> str:
        return f"{self.name} ({self.setting.label})" if self.setting.label else self.name

    def first_with_its_index(self, settings: Sequence["Adapter"]) -> "Adapter":
        """Of the `settings` of its matcher. That one makes the index that they share, and answers its probes."""
        return next(other for other in settings if other.index_step == self.index_step)

    @abstractmethod
    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        """Learn the references. An index on disk goes in `folder`."""

    @abstractmethod
    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Answer `queries` from the folder `index`. There is a `search` if it gives embeddings."""
