"""Send the queries of several datasets to a matcher in combined batches.

Starting a matcher can be slow, so the queries of all datasets that have the same references are pooled and sent
together. The matcher does not see a query's id. It sees an alias, which is a hash that is unique across the datasets.
Afterwards, the aliases are used to sort the matches back into their datasets.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, first_few, note
from afbench.common.names import id_of
from afbench.leaderboard.datasets import Dataset
from afbench.matchers.cost import write_cost
from afbench.matchers.match import note_if_empty
from afbench.matchers.querying import Batch, Task, answer, cost_of, joined_matches
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles
from afbench.tables.writer import write_frame

# This is the maximum number of queries in a batch. It limits the work that is lost when a run is interrupted.
_MOST_QUERIES = 2000


def pooled_queries(datasets: Sequence[Dataset]) -> AudioFiles:
    """Return the queries of all `datasets` as one collection, in which each query is named by its alias.

    The queries are sorted by alias, so the matcher cannot tell from their order which dataset they belong to.
    """
    queries = sorted((alias, dataset, query) for dataset in datasets for alias, query in _aliases(dataset).items())
    files = {alias: dataset.audio.queries.files[query] for alias, dataset, query in queries}
    seconds = {alias: dataset.seconds[query] for alias, dataset, query in queries}
    return AudioFiles("queries", files, known_seconds=seconds)


def answer_datasets(task: Task, outputs: Mapping[Dataset, Path], session: Session, stem: Path) -> list[Batch]:
    """Run a matcher on the pooled queries in `task`, and return the batches with their matches.

    `outputs` maps each dataset to the file in which its matches are written. A record of the time and memory used is
    written beside each of those files. Each batch's log and raw output are written to paths that begin with `stem`. For
    example, with the stem `batches/test`, the raw output of the first batch is `batches/test-1.csv`.
    """
    batches = answer(
        task, session, lambda number: Path(f"{stem}-{number}.csv"), batch_size=_MOST_QUERIES, datasets=len(outputs)
    )
    matches = joined_matches(batches, str(stem))
    note_if_empty(matches)
    matches = _drop_unknown_queries(matches, task)
    for dataset, output in outputs.items():
        id_by_alias = _aliases(dataset)
        dataset_matches = matches[matches["query_id"].isin(id_by_alias)]
        dataset_matches = dataset_matches.assign(query_id=dataset_matches["query_id"].map(id_by_alias))
        write_frame(output, dataset_matches.sort_values("query_id", kind="stable"))
        query_hours = sum(dataset.seconds.values()) / 3600
        write_cost(cost_of(batches, id_by_alias, query_hours), output)
    return batches


def _aliases(dataset: Dataset) -> dict[str, str]:
    """Map the alias of each query in a dataset to the query's id.

    An alias is a hash, so the matcher cannot tell from it which dataset or excerpt the query comes from.
    """
    return {f"query{key_of(dataset.key, query)[:16]}": query for query in dataset.seconds}


def _drop_unknown_queries(matches: pd.DataFrame, task: Task) -> pd.DataFrame:
    """Drop the matches whose query is not part of the task, because they belong to no dataset."""
    matches = matches.assign(query_id=matches["query_id"].map(lambda name: id_of(name).lower()).astype(object))
    is_known = matches["query_id"].isin(task.queries.files)
    if unknown_ids := sorted(set(matches["query_id"][~is_known])):
        if not is_known.any() and not {name.lower() for name in task.references.files}.isdisjoint(unknown_ids):
            raise AfbenchError(
                "The matcher's query_id and reference_id columns look swapped, because query_id contains the ids of "
                "references; swap the two columns in the matcher's output."
            )
        note(f"The matcher's rows for {first_few(unknown_ids)} are left out, because no query has such an id.")
    return matches[is_known]
