"""Sending the queries of several datasets to a matcher together, so that it is started seldom."""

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

_MOST_QUERIES = 2000  # in a batch, which is the most work that an interruption can cost


def pooled_queries(datasets: Sequence[Dataset]) -> AudioFiles:
    """Return the queries of all `datasets` under their aliases, in an order that says nothing about them."""
    queries = sorted((alias, dataset, query) for dataset in datasets for alias, query in _aliases(dataset).items())
    files = {alias: dataset.audio.queries.files[query] for alias, dataset, query in queries}
    seconds = {alias: dataset.seconds[query] for alias, dataset, query in queries}
    return AudioFiles("queries", files, known_seconds=seconds)


def answer_datasets(task: Task, outputs: Mapping[Dataset, Path], session: Session, stem: Path) -> list[Batch]:
    """Have the pooled queries of `task` answered, and write each dataset's matches and cost to its output.

    Each batch's log and raw output go beside `STEM-1.csv` and so on.
    """
    batches = answer(
        task, session, lambda number: Path(f"{stem}-{number}.csv"), batch_size=_MOST_QUERIES, datasets=len(outputs)
    )
    note_if_empty(matches := joined_matches(batches, str(stem)))
    matches = _of_known_queries(matches, task)
    for dataset, output in outputs.items():
        ids = _aliases(dataset)
        own = matches[matches["query_id"].isin(ids)]
        write_frame(output, own.assign(query_id=own["query_id"].map(ids)).sort_values("query_id", kind="stable"))
        write_cost(cost_of(batches, ids, sum(dataset.seconds.values()) / 3600), output)
    return batches


def _aliases(dataset: Dataset) -> dict[str, str]:
    """Map the name that the matcher sees for each query to its id. The name tells neither dataset nor excerpt."""
    return {f"query{key_of(dataset.key, query)[:16]}": query for query in dataset.seconds}


def _of_known_queries(matches: pd.DataFrame, task: Task) -> pd.DataFrame:
    """Drop the rows that name no query of the task, since they belong to no dataset."""
    matches = matches.assign(query_id=matches["query_id"].map(lambda name: id_of(name).lower()).astype(object))
    is_known = matches["query_id"].isin(task.queries.files)
    if unknown := sorted(set(matches["query_id"][~is_known])):
        if not is_known.any() and not {name.lower() for name in task.references.files}.isdisjoint(unknown):
            raise AfbenchError("Its query_id and reference_id look swapped, as its queries are references; swap them.")
        note(f"Its rows for {first_few(unknown)} are left out, since it was given no such query.")
    return matches[is_known]
