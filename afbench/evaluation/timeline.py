"""Scoring two label files, and writing one query as a label file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError, UsageError, some
from afbench.common.files import PathLike
from afbench.common.outputs import Kind, check_output
from afbench.evaluation.rules import Rules
from afbench.matchers.outputs import convert
from afbench.scoring.events import Points, distances, hits
from afbench.scoring.groups import f_score
from afbench.scoring.intervals import TICKS, ticks
from afbench.scoring.structure import structure_scores
from afbench.scoring.timelines import Stretch, by_score, contingency, cut_in_the_middle, painted
from afbench.tables.labels import Label, read_labels, write_labels

_KEYS = {  # mir_eval's, where it has the score, and otherwise Lukashevich's
    "precision": "Pairwise Precision",
    "recall": "Pairwise Recall",
    "f_score": "Pairwise F-measure",
    "rand_index": "Rand Index",
    "s_over": "NCE Over",
    "s_under": "NCE Under",
    "asp": "asp",
    "acp": "acp",
    "k": "K",
    "one_minus_f": "1-f",
    "one_minus_m": "1-m",
    "h_e_given_a": "H(E|A)",
    "h_a_given_e": "H(A|E)",
    "mutual_information": "I(A,E)",
    "label_accuracy": "Label Accuracy",
}


def timeline(
    reference: PathLike, estimate: PathLike, *, windows: Sequence[float] | None = None, frame_size: float = 0.1
) -> dict[str, float]:
    """Boundary and structure scores of two label files, or onset scores of two lists of times.

    `windows` are in seconds: 0.5 and 3 for boundaries, and 0.05 for onsets, unless given.
    """
    rules = Rules(windows=windows or Rules.windows, frame_size=frame_size)
    true, found = read_labels(reference), read_labels(estimate)
    kinds = {all(begin == end for begin, end, _ in labels) for labels in (true, found) if labels}
    if len(kinds) > 1:
        raise AfbenchError(
            f"One of {reference} and {estimate} holds events and the other segments; give two of a kind."
        )
    if kinds != {True}:
        return _segment_scores(_stretches(true), _stretches(found), rules.windows, round(frame_size * TICKS))
    onsets = [_points([stretch[0] for stretch in _stretches(labels)]) for labels in (true, found)]
    windows = windows or (0.05,)
    return {
        key + f"@{float(window)}" * (len(windows) > 1): value
        for window in windows
        for key, value in _hit_rates(onsets[0], onsets[1], window).items()
    }


def _stretches(labels: Sequence[Label]) -> list[Stretch]:
    return [(round(begin * TICKS), round(end * TICKS), label.lower()) for begin, end, label in labels]


def _points(times: Sequence[int]) -> Points:
    return np.zeros(len(times), dtype=np.int64), np.array(times, dtype=np.int64)


def _hit_rates(true: Points, found: Points, window: float) -> dict[str, float]:
    hit = len(hits(true, found, round(window * TICKS)))
    precision, recall = hit / max(len(found[1]), 1), hit / max(len(true[1]), 1)
    return {"Precision": precision, "Recall": recall, "F-measure": float(f_score(recall, precision, 1))}


def _segment_scores(
    true: list[Stretch], found: list[Stretch], windows: Sequence[float], frame: int
) -> dict[str, float]:
    end = max((stretch[1] for stretch in true), default=0)
    true, found = _fitted(true, end), _fitted(found, end)
    edges = [_points(sorted({time for stretch in side for time in stretch[:2]})) for side in (true, found)]
    scores = {
        f"{key}@{float(window)}": value
        for window in windows
        for key, value in _hit_rates(edges[0], edges[1], window).items()
    }
    for key, (one, other) in (("Ref-to-est deviation", edges), ("Est-to-ref deviation", edges[::-1])):
        scores[key] = float(np.median(distances(one, other))) / TICKS if end else 0.0
    structure = structure_scores(contingency(painted(true), painted(found), end, frame))
    scores |= {key: structure[name] for name, key in _KEYS.items()}
    scores["NCE F-measure"] = float(f_score(structure["s_over"], structure["s_under"], 1))
    return scores | {"Mutual Information": structure["mutual_information"] * math.log(2)}


def _fitted(stretches: list[Stretch], end: int) -> list[Stretch]:
    """Trimmed or padded to run from 0 to `end`. As in mir_eval, each padding has a label of its own."""
    kept = [(begin, min(stop, end), label) for begin, stop, label in stretches if begin < end]
    first, last = min((one[0] for one in kept), default=end), max((one[1] for one in kept), default=end)
    return [*(pad for pad in ((0, first, ("before",)), (last, end, ("after",))) if pad[0] < pad[1]), *kept]


def export_labels(
    sources: Sequence[PathLike], output: PathLike, kind: str, query_id: str | None, form: str | None = None
) -> int:
    """Write one query's rows as `audacity` labels, or as a `lab` timeline with no overlaps. Return how many."""
    check_output(output, Kind.LABELS, *sources)
    table = convert(sources, form=form)
    if "query_begin" not in table:
        raise AfbenchError(f"{some(sources)} has no query times, so it cannot be written as labels.")
    queries = sorted(set(table["query_id"]))
    if query_id is None and len(queries) > 1:
        raise UsageError(f"A label file holds one query; choose with --query among {some(queries)}.")
    if query_id is not None and query_id not in queries:
        raise AfbenchError(f"{some(sources)} has no row for {query_id!r}; choose among {some(queries) or 'none'}.")
    rows = table if query_id is None else table[table["query_id"] == query_id]
    columns = ticks(rows["query_begin"]).tolist(), ticks(rows["query_end"]).tolist(), rows["reference_id"]
    stretches: list[Any] = sorted(own := list(zip(*columns, strict=True)))
    if kind == "lab":
        stretches = by_score(own, rows["score"].tolist()) if "score" in rows else cut_in_the_middle(own)
    write_labels(output, [(begin / TICKS, end / TICKS, label) for begin, end, label in stretches])
    return len(stretches)
