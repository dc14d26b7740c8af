"""Describe the datasets of a run, and the role that each dataset plays in it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.dataset.layout import Layout
from afbench.generation.planning.recipe import read_recipes
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.suite import Condition, in_table
from afbench.matchers.staging import DatasetAudio


@dataclass(frozen=True, eq=False)
class Dataset:
    """One dataset of a run.

    Attributes:
        condition: The condition of the suite (the kind of query) that the dataset was made for.
        description: A sentence about the dataset, for the report.
        folder: The folder that contains the dataset.
        key: A hash of the dataset's name and queries.
        audio: The dataset's reference files and query files.
        seconds: The length of each query in seconds, by query id.
    """

    condition: Condition
    description: str
    folder: Path
    key: str
    audio: DatasetAudio
    seconds: Mapping[str, float]

    @functools.cached_property
    def chunks(self) -> pd.DataFrame:
        """Return a table of the chunks (distorted excerpts) in the queries of a generated dataset.

        `slot` is the chunk's position in its query. `chunk_begin` and `chunk_end` are seconds in the query, and
        `source_begin` and `source_length` are seconds in the source `track`.
        """
        rows = []
        for recipe in read_recipes(Layout.of(self.folder).recipe):
            for slot, (chunk, span) in enumerate(zip(recipe.chunks, recipe.spans, strict=True)):
                times = [samples / recipe.sample_rate for samples in (*span, chunk.begin, chunk.length)]
                rows.append((recipe.query_id, slot, chunk.reference_id, chunk.file, *times))
        columns = ["query_id", "slot", "track", "file", "chunk_begin", "chunk_end", "source_begin", "source_length"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def source_tracks(self) -> set[str]:
        """Return the ids of the tracks that a generated dataset's queries were cut from."""
        return set(self.chunks["track"])


@dataclass(frozen=True)
class SuitePlan:
    """All the datasets of a run, grouped by their role.

    A negative query is one whose audio is not in the catalogue.

    Attributes:
        test: The dataset that is scored for each condition, in the suite's order.
        tuning: The datasets on which settings and thresholds are chosen. It is empty if the run is not tuned.
        tuning_negatives: Datasets of negative queries for tuning, cut from held-out tracks. Their annotations are
            ignored.
        smaller_catalogues: Datasets that repeat one set of queries against catalogues of increasing size. The queries
            are of the condition that includes negatives. Without a budget, they are that condition's test queries. With
            a budget, they are separate queries, and the last dataset has the whole catalogue.
        budget: The false-alarm budget, if the suite has one.
        negatives: The datasets of negative queries on which the false-alarm rate is measured.
    """

    test: Sequence[Dataset]
    tuning: Sequence[Dataset] = ()
    tuning_negatives: Sequence[Dataset] = ()
    smaller_catalogues: Sequence[Dataset] = ()
    budget: Budget | None = None
    negatives: Sequence[Dataset] = ()

    @property
    def in_table(self) -> list[Dataset]:
        """Return the test datasets whose F1 counts towards a matcher's mean F1."""
        conditions = in_table([dataset.condition for dataset in self.test])
        return [dataset for dataset in self.test if dataset.condition in conditions]

    @property
    def all_tuning(self) -> list[Dataset]:
        """Return the datasets that every setting of a matcher is run on before the best setting is chosen."""
        return [*self.tuning, *self.tuning_negatives, *self.negatives]

    @property
    def by_catalogue_size(self) -> list[Dataset]:
        """Return the datasets that have the same queries, in increasing order of catalogue size."""
        largest = [] if self.budget else [dataset for dataset in self.test if dataset.condition.negatives]
        return [*self.smaller_catalogues, *largest]

    @property
    def shared(self) -> list[Dataset]:
        """Return the scored datasets that use the run's whole catalogue, as the tuning datasets do."""
        largest = self.smaller_catalogues[-1:] if self.budget else ()
        return [*(dataset for dataset in self.test if not dataset.condition.dataset), *largest]

    @property
    def own_catalogue(self) -> list[Dataset]:
        """Return the scored datasets that have different references, and so each need a separate index."""
        return [dataset for dataset in (*self.test, *self.smaller_catalogues) if dataset not in self.shared]
