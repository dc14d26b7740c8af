"""Probes: a few queries that are put to a matcher again before any of its earlier work is reused.

No list of files shows a checkpoint that a script finds by itself. The matcher's answers do.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.cache import content_hash, key_of
from afbench.common.copying import copy_file, remove
from afbench.common.validation import StrictModel
from afbench.dataset.layout import audio_by_id
from afbench.matchers.staging import AudioFiles, DatasetAudio

_REFERENCES, _FEWEST_QUERIES, _MOST_QUERIES = 3, 2, 8
_TOLERANCE = 1e-5  # relative; a GPU's sums differ by less from run to run

Answers = list[dict[str, str | float]]  # the rows of a table of matches, sorted, without their empty cells


@dataclass(frozen=True)
class Probes:
    """A small catalogue, which the matcher indexes afresh, and queries of which most have an answer in it."""

    references: AudioFiles
    queries: AudioFiles

    @property
    def key(self) -> str:
        kinds = (self.references, self.queries)
        return key_of([[(name, content_hash(path)) for name, path in kind.files.items()] for kind in kinds])


class ProbeRecord(StrictModel, frozen=True):
    """What a matcher answered to probes, or None if it failed. The queries' audio is kept in a folder of its own."""

    references: list[str]
    answers: Answers | None

    def probes(self, catalogue: AudioFiles, folder: Path) -> Probes | None:
        """None if their audio is no longer there."""
        if not (queries := audio_by_id(folder)) or not catalogue.files.keys() >= set(self.references):
            return None
        return Probes(_some_of(catalogue, self.references), AudioFiles("queries", dict(sorted(queries.items()))))


def keep_probes(probes: Probes, answers: Answers | None, folder: Path) -> ProbeRecord:
    remove(folder)
    folder.mkdir(parents=True)
    for name, path in probes.queries.files.items():
        copy_file(path, folder / probes.queries.name_on_stage(name))
    return ProbeRecord(references=list(probes.references.files), answers=answers)


def choose_probes(catalogue: AudioFiles, datasets: Sequence[DatasetAudio]) -> list[Probes]:
    """First some queries of the `datasets`; then, for a matcher that finds nothing in those, a reference itself."""
    uses: Counter[str] = Counter()
    for dataset in datasets:
        uses.update(frozenset().union(*dataset.answers.values()))
    sizes = {name: path.stat().st_size for name, path in catalogue.files.items()}
    chosen = sorted(sizes, key=lambda name: (-uses[name], sizes[name], name))[:_REFERENCES]
    references = _some_of(catalogue, sorted(chosen))
    with_itself = Probes(references, AudioFiles("queries", {name: catalogue.files[name] for name in chosen[:1]}))
    queries = _spread_queries(datasets, set(chosen))
    return [Probes(references, AudioFiles("queries", queries)), with_itself] if queries else [with_itself]


def _spread_queries(datasets: Sequence[DatasetAudio], references: set[str]) -> dict[str, Path]:
    """One query that has no answer among `references`, and then, from each dataset in turn, some that have."""
    with_answer, without = [], []
    for number, dataset in enumerate(datasets):
        own = [name for name in dataset.queries.files if references & dataset.answers.get(name, frozenset())]
        with_answer += [(turn, number, name) for turn, name in enumerate(own)]
        without += [(0, number, name) for name in dataset.queries.files.keys() - set(own)]
    wanted = min(max(sum(len(one.queries.files) for one in datasets) // 4, _FEWEST_QUERIES), _MOST_QUERIES)
    queries: dict[str, Path] = {}
    for _, number, name in [*sorted(without)[:1], *sorted(with_answer)]:
        if len(queries) < wanted:
            queries.setdefault(name, datasets[number].queries.files[name])
    return dict(sorted(queries.items()))


def _some_of(catalogue: AudioFiles, names: Sequence[str]) -> AudioFiles:
    files = {name: catalogue.files[name] for name in names}
    return AudioFiles("references", files, catalogue.folder, catalogue.known_seconds)


def as_answers(matches: pd.DataFrame) -> Answers:
    rows = matches.sort_values(matches.columns.tolist()).to_dict("records")
    return [
        {str(name): cell if isinstance(cell, str) else float(cell) for name, cell in row.items() if pd.notna(cell)}
        for row in rows
    ]


def are_the_same(old: Answers | None, new: Answers | None) -> bool:
    """A failure is the same as nothing, not even another failure."""

    def is_close(one: str | float, other: str | float) -> bool:
        if isinstance(one, str) or isinstance(other, str):
            return one == other
        return math.isclose(one, other, rel_tol=_TOLERANCE)

    if old is None or new is None or len(old) != len(new):
        return False
    return all(
        row.keys() == other.keys() and all(is_close(row[name], other[name]) for name in row)
        for row, other in zip(old, new, strict=True)
    )
