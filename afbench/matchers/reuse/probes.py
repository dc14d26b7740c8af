"""Probes: a few queries that are put to a matcher again before any of its earlier work is reused.

No list of files shows a checkpoint that a script finds by itself. The matcher's answers do.
"""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from afbench.common.cache import content_hash, key_of
from afbench.common.copying import copy_file, remove
from afbench.dataset.layout import audio_by_id
from afbench.matchers.staging import AudioFiles

_FEWEST, _MOST = 4, 12
_SMALL_CATALOGUE = 3  # references
_TOLERANCE = 1e-5  # relative; a GPU's sums differ by less from run to run

Answers = list[dict[str, str | float]]  # the rows of a table of matches, sorted, without their empty cells


def choose_probes(datasets: Sequence[AudioFiles]) -> AudioFiles:
    """A quarter of the queries, within limits, taken from each dataset in turn."""
    wanted = min(max(sum(len(queries.files) for queries in datasets) // 4, _FEWEST), _MOST)
    unused = [iter(queries.files.items()) for queries in datasets]
    probes: dict[str, Path] = {}
    for queries in itertools.islice(itertools.cycle(unused), wanted * len(unused)):
        if len(probes) < wanted:  # datasets share their ids, and each probe needs its own
            probes.update(itertools.islice(((name, path) for name, path in queries if name not in probes), 1))
    return AudioFiles("queries", dict(sorted(probes.items())))


def key_of_probes(probes: AudioFiles) -> str:
    return key_of([(name, content_hash(path)) for name, path in probes.files.items()])


def keep_probes(probes: AudioFiles, folder: Path) -> None:
    """Copy their audio, since the dataset may be gone, or another, when they are next asked."""
    remove(folder)
    folder.mkdir(parents=True)
    for name, path in probes.files.items():
        copy_file(path, folder / probes.name_on_stage(name))


def kept_probes(folder: Path) -> AudioFiles:
    return AudioFiles("queries", dict(sorted(audio_by_id(folder).items())))


def small_catalogue(catalogue: AudioFiles, answers: Answers) -> list[str] | None:
    """A few references, whose fresh index shows whether a matcher still indexes as it did.

    Some of those that its `answers` name are in it, so that it finds something there. Some are not, so that it shows
    if the small index has replaced the whole one. None if the answers do not allow both.
    """
    named = sorted({str(row["reference_id"]) for row in answers} & catalogue.files.keys())
    if len(catalogue.files) <= _SMALL_CATALOGUE:
        return list(catalogue.files)
    if answers and len(named) < 2:
        return None
    inside = named[: min(len(named) // 2, _SMALL_CATALOGUE)]
    return sorted([*inside, *sorted(catalogue.files.keys() - set(named))][:_SMALL_CATALOGUE])


def as_answers(matches: pd.DataFrame) -> Answers:
    rows = matches.sort_values(matches.columns.tolist()).to_dict("records")
    return [
        {str(name): cell if isinstance(cell, str) else float(cell) for name, cell in row.items() if pd.notna(cell)}
        for row in rows
    ]


def are_the_same(old: Answers | None, new: Answers | None) -> bool:
    """None stands for a failure, which is the same as nothing, not even another failure."""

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


def caveat(answers: Answers | None) -> str:
    """What to add to a line about reuse, where the proof is weak."""
    if not answers or any("score" in row for row in answers):
        return ""
    return " Its answers have no scores, so probes can miss a change; name its checkpoints in depends."
