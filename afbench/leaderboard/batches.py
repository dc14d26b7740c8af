"""Sending the queries of several datasets to a matcher together, so that it is started seldom."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, first_few, gathering_notes, log, note
from afbench.common.names import id_of
from afbench.embeddings.search import SearchOptions
from afbench.formats.reading import as_matches_file, concatenate, read_output
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.stamps import Stamp, Stamps
from afbench.matchers.cost import apportioned, cost_file, read_cost, write_cost
from afbench.matchers.match import save_run
from afbench.matchers.runner import Runner
from afbench.matchers.staging import AudioFiles
from afbench.tables.writer import write_frame

_MOST_QUERIES = 2000  # in a batch, which is the most that a kill can cost


@dataclass(frozen=True)
class _Query:
    dataset: Dataset
    id: str

    @property
    def alias(self) -> str:
        """Its name before the matcher. Datasets share their ids, and this tells neither the dataset nor the order."""
        return f"query{key_of(self.dataset.key, self.id)[:16]}"

    @property
    def seconds(self) -> float:
        return self.dataset.seconds[self.id]


def with_cost(matches: Path) -> functools.partial[list[Path]]:
    """Lists the files that a stamp on `matches` vouches for."""
    return functools.partial(list, [matches, cost_file(matches)])


def answer_together(
    runner: Runner, outputs: Mapping[Dataset, Path], search: SearchOptions, stamps: Stamps, stem: Path, key: str
) -> tuple[int, list[str]]:
    """Write each dataset's matches and cost to its output. Return the number of matches, and the notes on them.

    Each batch is kept as `STEM-1.csv` and so on, with its log, and is not run again for as long as `key` stands.
    """
    queries = sorted((_Query(one, name) for one in outputs for name in one.seconds), key=lambda query: query.alias)
    starts = range(0, len(queries), _MOST_QUERIES)
    batches = {
        stem.with_name(f"{stem.name}-{at}.csv"): queries[first:][:_MOST_QUERIES] for at, first in enumerate(starts, 1)
    }
    notes: list[str] = []
    for at, (file, batch) in enumerate(batches.items(), 1):
        own_key = key_of(key, [query.alias for query in batch])
        if not (stamp := stamps.done(file, own_key, with_cost(file))):
            which = f" (batch {at} of {len(batches)})" if len(batches) > 1 else ""
            log.info("Running %s on %s queries%s", runner.matcher.label, f"{len(batch):,}", which)
            stamp = _answer(runner, batch, file, search, len(outputs) / len(batches), stamps, own_key)
        notes += stamp.notes

    references = runner.references.files
    with gathering_notes() as own_notes:
        matches = concatenate([read_output(file, "csv", references=references) for file in batches], str(stem))
        matches = _of_known_queries(as_matches_file(matches), {query.alias for query in queries}, references)
    for dataset, output in outputs.items():
        ids = {query.alias: query.id for query in queries if query.dataset is dataset}
        own = matches[matches["query_id"].isin(ids)]
        write_frame(output, own.assign(query_id=own["query_id"].map(ids)).sort_values("query_id", kind="stable"))
        shares = [(cost, _share_of(dataset, batch)) for file, batch in batches.items() if (cost := read_cost(file))]
        write_cost(apportioned(shares, sum(dataset.seconds.values()) / 3600), output)
    return len(matches), list(dict.fromkeys([*notes, *own_notes]))


def _answer(
    runner: Runner,
    batch: Sequence[_Query],
    file: Path,
    search: SearchOptions,
    datasets: float,
    stamps: Stamps,
    key: str,
) -> Stamp:
    files = {query.alias: query.dataset.audio.queries.files[query.id] for query in batch}
    queries = AudioFiles("queries", files, known_seconds={query.alias: query.seconds for query in batch})
    stamps.remove(file)
    with gathering_notes() as notes:
        save_run(*runner.answer(queries, file, search, datasets=datasets), file)
    return stamps.write(file, key, with_cost(file), notes)


def _of_known_queries(matches: pd.DataFrame, aliases: set[str], references: Mapping[str, Path]) -> pd.DataFrame:
    """A row that names no query of the batch belongs to no dataset."""
    matches = matches.assign(query_id=matches["query_id"].map(lambda name: id_of(name).lower()).astype(object))
    is_known = matches["query_id"].isin(aliases)
    if strange := sorted(set(matches["query_id"][~is_known])):
        if not is_known.any() and not {name.lower() for name in references}.isdisjoint(strange):
            raise AfbenchError("Its query_id and reference_id look swapped, as its queries are references; swap them.")
        note(f"Its rows for {first_few(strange)} are left out, since it was given no such query.")
    return matches[is_known]


def _share_of(dataset: Dataset, batch: Sequence[_Query]) -> float:
    """A dataset is charged for a batch by its share of the audio."""
    return sum(query.seconds for query in batch if query.dataset is dataset) / sum(query.seconds for query in batch)
