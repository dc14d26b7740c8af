"""Open the datasets of a run, and describe the role that each dataset plays in it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.audio.scan import scan
from afbench.common.cache import key_of
from afbench.common.parallel import parallel_map
from afbench.common.store import Key, Store
from afbench.dataset.layout import Layout
from afbench.generation.planning.recipe import read_recipes
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.earlier_release import made_by_release_1_2
from afbench.leaderboard.suite import Condition, in_table
from afbench.matchers.staging import DatasetAudio

CHUNK_COLUMNS = ["query_id", "slot", "track", "file", "chunk_begin", "chunk_end", "source_begin", "source_length"]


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
        """Return a table with one row for each chunk (distorted excerpt) in the queries of a generated dataset.

        The columns are:

        - `query_id` and `slot`: the query, and the chunk's number within it, starting at 0;
        - `track` and `file`: the id and the file of the track that the chunk was cut from;
        - `chunk_begin` and `chunk_end`: the chunk's position in the query, in seconds;
        - `source_begin` and `source_length`: the excerpt's position in the track, in seconds.
        """
        rows = []
        for recipe in read_recipes(Layout.of(self.folder).recipe):
            for slot, (chunk, span) in enumerate(zip(recipe.chunks, recipe.spans, strict=True)):
                times = [samples / recipe.sample_rate for samples in (*span, chunk.begin, chunk.length)]
                rows.append((recipe.query_id, slot, chunk.reference_id, chunk.file, *times))
        return pd.DataFrame(rows, columns=CHUNK_COLUMNS)

    @functools.cached_property
    def pieces(self) -> dict[tuple[str, int], list[tuple[float, float, float, float]]]:
        """Return the pieces of each chunk that has a time map, such as a cut-up, by its query's id and its slot."""
        return {
            (recipe.query_id, slot): pieces
            for recipe in read_recipes(Layout.of(self.folder).recipe)
            for slot, (chunk, (begin, _)) in enumerate(zip(recipe.chunks, recipe.spans, strict=True))
            if (pieces := chunk.pieces_in_seconds(begin, recipe.sample_rate))
        }


@dataclass(frozen=True)
class SuitePlan:
    """All the datasets of a run, grouped by their role.

    A negative query is one whose audio is not in the catalogue.

    Attributes:
        test: The datasets on which the results are measured. There is one for each condition, in the suite's order.
        tuning: The datasets on which settings and thresholds are chosen. The list is empty with `--no-tune`.
        tuning_negatives: Further tuning datasets, which contain only negative queries. They are generated as ordinary
            datasets from the tracks that are left out of the catalogue. They therefore have annotations, but those
            annotations are ignored.
        smaller_catalogues: Datasets that show how the size of the catalogue affects the results. They all have the same
            queries, some of which are negative, and their catalogues increase in size. With a false-alarm budget, the
            list has three datasets, and the last has the whole catalogue. Without a budget, the list has two, and the
            dataset with the whole catalogue is in `test` instead. The list is empty if the run does not try smaller
            catalogues.
        budget: The false-alarm budget, if the suite has one.
        negatives: The datasets of negative queries on which the false-alarm rate is measured for the budget.
            If a condition counts false alarms in unannotated time, its tuning dataset is in this list too.
        has_mash_ups: Whether any condition of the suite generates mash-ups, even if the run leaves that condition out.
    """

    test: Sequence[Dataset]
    tuning: Sequence[Dataset] = ()
    tuning_negatives: Sequence[Dataset] = ()
    smaller_catalogues: Sequence[Dataset] = ()
    budget: Budget | None = None
    negatives: Sequence[Dataset] = ()
    has_mash_ups: bool = False

    @property
    def in_table(self) -> list[Dataset]:
        """Return the test datasets of the main conditions, which are the columns of the leaderboard's table."""
        conditions = in_table([dataset.condition for dataset in self.test])
        return [dataset for dataset in self.test if dataset.condition in conditions]

    @property
    def all_tuning(self) -> list[Dataset]:
        """Return the datasets used to choose a matcher's best setting. The matcher runs on them once per setting."""
        return list(dict.fromkeys([*self.tuning, *self.tuning_negatives, *self.negatives]))

    @property
    def by_catalogue_size(self) -> list[Dataset]:
        """Return the datasets that repeat the same queries with different catalogues, smallest catalogue first."""
        largest = [] if self.budget else [dataset for dataset in self.test if dataset.condition.negatives]
        return [*self.smaller_catalogues, *largest]

    @property
    def shared(self) -> list[Dataset]:
        """Return the datasets of test queries that share the run's whole catalogue, and so can use one index."""
        largest = self.smaller_catalogues[-1:] if self.budget else ()
        return [*(dataset for dataset in self.test if not dataset.condition.dataset), *largest]

    @property
    def own_catalogue(self) -> list[Dataset]:
        """Return the datasets of test queries that each need an index of their own.

        These are the datasets with a smaller catalogue, and any external datasets that the user supplied.
        """
        return [dataset for dataset in (*self.test, *self.smaller_catalogues) if dataset not in self.shared]

    def has_whole_catalogue(self, dataset: Dataset) -> bool:
        """Return whether the references of `dataset` are the run's whole catalogue."""
        return not dataset.condition.dataset and dataset not in self.own_catalogue

    def by_catalogue(self, datasets: Sequence[Dataset]) -> list[list[Dataset]]:
        """Group `datasets` so that each group needs one index.

        The datasets that use the whole catalogue come last. If the matcher is a service that holds one index at a time,
        the service is therefore left with the whole catalogue after the run.
        """
        groups: dict[object, list[Dataset]] = {}
        for dataset in datasets:
            if not self.has_whole_catalogue(dataset):
                groups.setdefault(dataset.condition.name if dataset.condition.dataset else dataset, []).append(dataset)
        shared = list(filter(self.has_whole_catalogue, datasets))
        return [*groups.values(), shared] if shared else list(groups.values())


def open_or_make(
    out: Path,
    condition: Condition,
    description: str,
    name: str,
    key: Key,
    fill: Callable[[Path], object],
    *,
    resumes: bool = False,
) -> Dataset:
    """Open the dataset called `name` in the run folder `out`, after making it if necessary.

    The dataset is made if it is missing, if its files were modified, or if it was made with another cache `key`. To
    make it, `fill` is called with the folder to write to. If `resumes` is true, `fill` can continue from the files
    that an interrupted run left there.
    """
    store = Store(out / "datasets", out)
    is_replaceable = made_by_release_1_2(store.root / name, out)
    folder = store.get_or_make(name, key, fill, resumes=resumes, is_own_if_unrecorded=is_replaceable)
    layout = Layout.of(folder)
    audio = DatasetAudio.of(layout)
    if condition.dataset:
        scans = parallel_map(scan, audio.queries.files.values(), None)
        seconds = {query: scanned.seconds for query, scanned in zip(audio.queries.files, scans, strict=True)}
    else:
        seconds = {recipe.query_id: recipe.seconds for recipe in read_recipes(layout.recipe)}
    dataset_key = key_of(name, sorted(seconds.items()), sorted(audio.queries.checksums.items()))
    return Dataset(condition, description, folder, dataset_key, audio, seconds)
