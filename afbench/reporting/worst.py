"""The queries that went worst, as timelines and clips."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError, count, note
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.layout import Layout, audio_by_id
from afbench.evaluation.systems import Field, System
from afbench.scoring.account import Entry, query_accounts
from afbench.scoring.intervals import TICKS

MOST_ROWS, MOST_LANES, MOST_CLIPS = 60, 24, 30
_MOST_SEGMENTS = 500  # in a query that is drawn; the readable account compares each with each
_CLIP_SECONDS = 6


@dataclass(frozen=True)
class Lane:
    """One segment. Its parts are (kind, left, width), in percent of the query's length."""

    reference: str
    entry: Entry
    parts: list[tuple[str, float, float]]


@dataclass(frozen=True)
class Row:
    system: str
    query: str
    counts: dict[str, float]
    tags: str
    unit: float
    lanes: list[Lane]
    hidden: int  # segments that are not drawn
    culprit: Lane | None  # the segment that cost most


def worst_rows(field: Field) -> tuple[list[Row], int]:
    """The answers with the most FP + FN, as many for each system; and how many answers have any error."""
    rows, faulty = [], 0
    for system in field.systems:
        case = system.case
        counts = {
            name: np.bincount(case.pair_query, own, len(case.query_ids)) for name, own in field.counts(case).items()
        }
        errors = counts["fp"] + counts["fn"]
        faulty += int(np.count_nonzero(errors))
        for query in np.argsort(-errors, kind="stable")[: max(MOST_ROWS // len(field.systems), 3)].tolist():
            if errors[query]:
                rows.append(_row(field, system, query, {name: values[query] for name, values in counts.items()}))
    return sorted(rows, key=lambda row: -row.counts["fp"] - row.counts["fn"]), faulty


def _row(field: Field, system: System, query: int, counts: dict[str, float]) -> Row:
    case, pairs = system.case, system.case.pair_query == query
    unit, segments = case.unit / TICKS, int((case.count(case.annotations) + case.count(case.matches))[pairs].sum())
    accounts = (
        query_accounts(case, query, field.rules.pex_compat)
        if field.level == "seconds" and segments <= _MOST_SEGMENTS
        else {}
    )
    end = max([1, *(entry.segment.query[1] for entries in accounts.values() for entry in entries)])
    lanes = [
        Lane(
            reference,
            entry,
            [(kind, 100 * begin / end, 100 * (stop - begin) / end) for begin, stop, kind in entry.query_parts],
        )
        for reference, entries in accounts.items()
        for entry in entries
    ]
    costly = sorted(lanes, key=lambda lane: -lane.entry.counts.get("fn", 0) - lane.entry.counts.get("fp", 0))
    # If there are too many, annotations stay, and then the matches that cost most.
    drawn = set(map(id, sorted(costly, key=lambda lane: not lane.entry.is_annotation)[:MOST_LANES]))
    tags = {tag for code in case.tags.codes[pairs[case.annotations.pair]].tolist() for tag in case.tags.sets[code]}
    scale = unit if field.level in ("seconds", "coverage") else 1
    return Row(
        system.name,
        case.query_ids[query],
        {name: value * scale for name, value in counts.items()},
        " ".join(sorted(tags)),
        unit,
        [lane for lane in lanes if id(lane) in drawn],
        segments - len(drawn),
        costly[0] if costly else None,
    )


def clips(rows: Sequence[Row], layout: Layout, threads: int | None) -> dict[int, dict[str, str]]:
    """For the first rows, by position: the middle of the costliest segment in the query and the reference, as URLs."""
    from afbench.audio.clips import clip

    files = {"query": audio_by_id(layout.queries), "reference": audio_by_id(layout.references)}

    def cut(job: tuple[Any, ...]) -> str | None:
        _, _, path, begin, seconds = job
        try:
            return path and "data:audio/mpeg;base64," + base64.b64encode(clip(path, begin, seconds)).decode()
        except AfbenchError:
            return None

    jobs = list(_wanted(rows[:MOST_CLIPS], files))
    made: dict[int, dict[str, str]] = {}
    for (at, side, *_), url in zip(jobs, parallel_map(cut, jobs, threads), strict=True):
        if url:
            made.setdefault(at, {})[side] = url
    if lost := len(jobs) - sum(map(len, made.values())):
        note(f"{count(lost, 'clip')} left out: a segment names a file that the dataset lacks, or lies past its end.")
    return made


def _wanted(rows: Sequence[Row], files: Mapping[str, Mapping[str, Path]]) -> Iterator[tuple[Any, ...]]:
    for at, row in enumerate(rows):
        if lane := row.culprit:
            segment = lane.entry.segment
            share = min(0.6, _CLIP_SECONDS / max((segment.query[1] - segment.query[0]) * row.unit, 1))
            for side, name, (begin, end) in (
                ("query", row.query, segment.query),
                ("reference", lane.reference, segment.reference),
            ):
                seconds = min(max(share * (end - begin) * row.unit, 0.5), 2 * _CLIP_SECONDS)
                yield at, side, files[side].get(id_of(name)), max((begin + end) * row.unit - seconds, 0) / 2, seconds
