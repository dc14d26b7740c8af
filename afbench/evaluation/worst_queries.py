"""The queries that went worst, each as a timeline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.breakdown import SegmentCounts, query_breakdown
from afbench.scoring.level import COUNTS, Level
from afbench.scoring.ranges import TICKS, Floats
from afbench.scoring.tally import Tally
from afbench.tables.columns import TIMES

MOST_ANSWERS, MOST_LANES = 60, 24
_MOST_SEGMENTS = 500  # in a query that is drawn; the breakdown compares each with each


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


def answers_to(queries: Sequence[str], benchmark: Benchmark, level: Level) -> dict[str, Answer]:
    """The first system's. A query that is neither annotated nor answered is left out."""
    system = benchmark.systems[0]
    tally = benchmark.tally(system, level)
    counts, errors = _counts_by_query(tally)
    return {
        query: _answer(benchmark, system, tally, at, {name: float(own[at]) for name, own in counts.items()}, errors[at])
        for at, query in enumerate(tally.pairing.query_ids)
        if query in queries
    }


def _counts_by_query(tally: Tally) -> tuple[dict[str, Floats], Floats]:
    """The counts to show for each query, and the errors among them."""

    def by_query(values: np.ndarray) -> Floats:
        return np.bincount(tally.row_queries, values, len(tally.pairing.query_ids)).astype(float)

    if tally.level.has_counts:
        counts = {name.upper(): tally.as_reported(by_query(tally.counts[name])) for name in COUNTS}
        return counts, counts["FP"] + counts["FN"]
    found = tally.ratios()[tally.level.found_rate].map(by_query)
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
