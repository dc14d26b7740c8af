"""The datasets of a run, and the role that each of them plays."""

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
    """One dataset of a run. `key` stands for its content, and `seconds` has the length of each query by its id."""

    condition: Condition
    description: str
    folder: Path
    key: str
    audio: DatasetAudio
    seconds: Mapping[str, float]

    @functools.cached_property
    def chunks(self) -> pd.DataFrame:
        """A row for each chunk of a generated dataset, with its seconds in the query and in its source track."""
        rows = [
            (
                recipe.query_id,
                slot,
                chunk.reference_id,
                chunk.file,
                *(samples / recipe.sample_rate for samples in (*span, chunk.begin, chunk.length)),
            )
            for recipe in read_recipes(Layout.of(self.folder).recipe)
            for slot, (chunk, span) in enumerate(zip(recipe.chunks, recipe.spans, strict=True))
        ]
        columns = ["query_id", "slot", "track", "file", "chunk_begin", "chunk_end", "source_begin", "source_length"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def source_tracks(self) -> set[str]:
        """The ids of the tracks that a generated dataset's queries were cut from."""
        return set(self.chunks["track"])


@dataclass(frozen=True)
class SuitePlan:
    """A run's datasets, by their role.

    Attributes:
        test: The one that is scored for each condition, in the suite's order.
        tuning: Those on which settings and thresholds are chosen; none if the run is not tuned.
        tuning_negatives: More queries for tuning, cut from held-out tracks. Their annotations do not count.
        smaller_catalogues: The queries of the condition that has negatives, against fewer references. With a
            budget they are other queries than the scored ones, and the last has the whole catalogue.
        budget, negatives: The false-alarm budget, if there is one, and the datasets with no answer that it is held to.
    """

    test: Sequence[Dataset]
    tuning: Sequence[Dataset] = ()
    tuning_negatives: Sequence[Dataset] = ()
    smaller_catalogues: Sequence[Dataset] = ()
    budget: Budget | None = None
    negatives: Sequence[Dataset] = ()

    @property
    def in_table(self) -> list[Dataset]:
        """The test datasets whose F1 is averaged into a matcher's score."""
        conditions = in_table([dataset.condition for dataset in self.test])
        return [dataset for dataset in self.test if dataset.condition in conditions]

    @property
    def all_tuning(self) -> list[Dataset]:
        """The datasets that every setting answers."""
        return [*self.tuning, *self.tuning_negatives, *self.negatives]

    @property
    def by_catalogue_size(self) -> list[Dataset]:
        """The datasets that have the same queries and ever more references."""
        return [*self.smaller_catalogues, *(one for one in self.test if one.condition.negatives and not self.budget)]

    @property
    def shared(self) -> list[Dataset]:
        """The test datasets that share the run's catalogue with the tuning datasets."""
        largest = self.smaller_catalogues[-1:] if self.budget else ()
        return [*(dataset for dataset in self.test if not dataset.condition.dataset), *largest]

    @property
    def own_catalogue(self) -> list[Dataset]:
        """The datasets that each need an index of their own."""
        return [dataset for dataset in (*self.test, *self.smaller_catalogues) if dataset not in self.shared]
