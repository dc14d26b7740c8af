"""The queries that went worst, as timelines and clips."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.layout import Layout, audio_by_id
from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.breakdown import SegmentCounts, query_breakdown
from afbench.scoring.level import COUNTS, Level
from afbench.scoring.ranges import TICKS, Floats
from afbench.scoring.tally import Tally
from afbench.tables.columns import TIMES

MOST_ANSWERS, MOST_LANES, MOST_CLIPS = 60, 24, 30
_MOST_SEGMENTS = 500  # in a query that is drawn; the breakdown compares each with each
_CLIP_SECONDS = 6


@dataclass(frozen=True)
class Answer:
    """One system's answer to one query. Its timeline has a lane for each segment, and ends at `end` units."""

    system: str
    query: str
    counts: dict[str, float]
    errors: float
    tags: str
    unit: float  # in seconds
    end: float
    lanes: list[SegmentCounts]
    hidden: int  # segments that are not drawn
    costliest: SegmentCounts | None


class _Clip(NamedTuple):
    answer: int
    side: str
    path: Path | None
    begin: float
    seconds: float


def worst_answers(benchmark: Benchmark, level: Level, most: int = MOST_ANSWERS) -> tuple[list[Answer], int]:
    """The answers with the most errors, as many for each system; and how many answers have any error."""
    answers, faulty = [], 0
    for system in benchmark.systems:
        tally = benchmark.tally(system, level)
        counts, errors = _counts_by_query(tally)
        faulty += int(np.count_nonzero(errors))
        for query in np.argsort(-errors, kind="stable")[: max(most // len(benchmark.systems), 3)].tolist():
            if errors[query]:
                own = {name: float(values[query]) for name, values in counts.items()}
                answers.append(_answer(benchmark, system, tally, query, own, errors[query]))
    return sorted(answers, key=lambda answer: -answer.errors), faulty


def _counts_by_query(tally: Tally) -> tuple[dict[str, Floats], Floats]:
    """The counts to show for each query, and the errors among them."""

    def by_query(values: np.ndarray) -> Floats:
        return np.bincount(tally.row_queries, values, len(tally.pairing.query_ids)).astype(float)

    if tally.level.has_counts:
        counts = {name.upper(): tally.as_reported(by_query(tally.counts[name])) for name in COUNTS}
        return counts, counts["FP"] + counts["FN"]
    found = tally.shares()[tally.level.found_rate].map(by_query)
    missed = np.round(found.whole - found.part, 6)
    return {"found": found.part, "missed": missed}, missed


def _answer(
    benchmark: Benchmark, system: System, tally: Tally, query: int, counts: dict[str, float], errors: float
) -> Answer:
    pairing = tally.pairing
    in_query = pairing.pair_query == query
    segments = sum(int(in_query[side.pair].sum()) for side in (pairing.annotations, pairing.matches))
    can_be_drawn = benchmark.has_columns(TIMES) and segments <= _MOST_SEGMENTS
    lanes = query_breakdown(pairing, query, benchmark.options.pex_compat) if can_be_drawn else []
    by_cost = sorted(lanes, key=lambda lane: -lane.counts.get("fn", 0) - lane.counts.get("fp", 0))
    # If there are too many, annotations stay, and then the matches that cost most.
    drawn = set(map(id, sorted(by_cost, key=lambda lane: not lane.is_annotation)[:MOST_LANES]))
    tag_sets = pairing.tags.codes[in_query[pairing.annotations.pair]].tolist()
    return Answer(
        system=system.name,
        query=pairing.query_ids[query],
        counts=counts,
        errors=errors,
        tags=" ".join(sorted({tag for code in tag_sets for tag in pairing.tags.sets[code]})),
        unit=pairing.unit / TICKS,
        end=max([1, *(lane.segment.ranges[0].end for lane in lanes)]),
        lanes=[lane for lane in lanes if id(lane) in drawn],
        hidden=segments - len(drawn),
        costliest=by_cost[0] if by_cost else None,
    )


def clips(answers: Sequence[Answer], layout: Layout, threads: int | None) -> dict[int, dict[str, str]]:
    """For the first answers, by position: the middle of the costliest segment in the query and the reference, as
    URLs.
    """
    from afbench.audio.clips import listening_clip

    def as_url(clip: _Clip) -> str | None:
        try:
            mp3 = clip.path and listening_clip(clip.path, clip.begin, clip.seconds)
        except AfbenchError:
            return None
        return "data:audio/mpeg;base64," + base64.b64encode(mp3).decode() if mp3 else None

    files = {"query": audio_by_id(layout.queries), "reference": audio_by_id(layout.references)}
    wanted = list(_clips_to_cut(answers[:MOST_CLIPS], files))
    made: dict[int, dict[str, str]] = {}
    for clip, url in zip(wanted, parallel_map(as_url, wanted, threads), strict=True):
        if url:
            made.setdefault(clip.answer, {})[clip.side] = url
    if lost := len(wanted) - sum(map(len, made.values())):
        note(f"{plural(lost, 'clip')} left out: a segment names a file that the dataset lacks, or lies past its end.")
    return made


def _clips_to_cut(answers: Sequence[Answer], files: Mapping[str, Mapping[str, Path]]) -> Iterator[_Clip]:
    for at, answer in enumerate(answers):
        if answer.costliest:
            segment = answer.costliest.segment
            query, reference = segment.ranges
            share = min(0.6, _CLIP_SECONDS / max(query.length * answer.unit, 1))
            for side, name, time in (("query", answer.query, query), ("reference", segment.reference_id, reference)):
                seconds = min(max(share * time.length * answer.unit, 0.5), 2 * _CLIP_SECONDS)
                middle = (time.begin + time.end) / 2 * answer.unit
                yield _Clip(at, side, files[side].get(id_of(name)), max(middle - seconds / 2, 0), seconds)
