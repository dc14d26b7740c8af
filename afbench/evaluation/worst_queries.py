"""Find the queries on which matchers made the most errors, and prepare a timeline of each for the report.

An `Answer` is one matcher's result on one query. Its timeline is a plot with one "lane", or row, for each annotation
and each match, which shows the seconds that were right and wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afbench.evaluation.systems import Benchmark, System
from afbench.scoring.breakdown import SegmentCounts, query_breakdown
from afbench.scoring.level import COUNTS, Level
from afbench.scoring.ranges import TICKS, Floats
from afbench.scoring.tally import Tally
from afbench.tables.columns import TIMES

# The report shows up to `MOST_ANSWERS` timelines by default, or three per matcher if that is more. Each timeline has at
# most `MOST_LANES` lanes.
MOST_ANSWERS, MOST_LANES = 60, 24
# A query with more annotations and matches than this gets no timeline, because the time to build one grows with the
# square of that number.
_MAX_SEGMENTS = 500


@dataclass(frozen=True)
class Answer:
    """One matcher's result on one query, with the data for plotting it as a timeline.

    Attributes:
        system, query: The matcher's name and the query's id.
        counts: The counts to display, such as TP and FP.
        errors: FP plus FN. If the scoring level does not count those, the amount of ground truth that was missed.
        tags: The query's distortion tags, separated by spaces.
        unit: The length of the timeline's time unit, in seconds.
        end: The end of the timeline, in that unit.
        lanes: The rows of the timeline. Each shows one segment, which is an annotation or a match.
        hidden: The number of the query's annotations and matches that have no lane.
        costliest: The segment with the most false-positive and false-negative time, if there is a timeline.
    """

    system: str
    query: str
    counts: dict[str, float]
    errors: float
    tags: str
    unit: float
    end: float
    lanes: list[SegmentCounts]
    hidden: int
    costliest: SegmentCounts | None


def worst_answers(benchmark: Benchmark, level: Level, most: int = MOST_ANSWERS) -> tuple[list[Answer], int]:
    """Return the results with the most errors, and the total number of results that have any error.

    A result is one matcher's output for one query. Each matcher contributes up to `most` divided by the number of
    matchers, or up to three results if that is more.
    """
    answers = []
    with_errors = 0
    for system in benchmark.systems:
        tally = benchmark.tally(system, level)
        counts, errors = _counts_by_query(tally)
        with_errors += int(np.count_nonzero(errors))
        limit = max(most // len(benchmark.systems), 3)
        for query in np.argsort(-errors, kind="stable")[:limit].tolist():
            if errors[query]:
                query_counts = {name: float(values[query]) for name, values in counts.items()}
                answers.append(_answer(benchmark, system, tally, query, query_counts, errors[query]))
    return sorted(answers, key=lambda answer: -answer.errors), with_errors


def answers_to(queries: Sequence[str], benchmark: Benchmark, level: Level) -> dict[str, Answer]:
    """Return the first matcher's result on each of `queries`, omitting those with no annotation and no match."""
    system = benchmark.systems[0]
    tally = benchmark.tally(system, level)
    counts, errors = _counts_by_query(tally)
    answers = {}
    for index, query in enumerate(tally.pairing.query_ids):
        if query in queries:
            query_counts = {name: float(values[index]) for name, values in counts.items()}
            answers[query] = _answer(benchmark, system, tally, index, query_counts, errors[index])
    return answers


def _counts_by_query(tally: Tally) -> tuple[dict[str, Floats], Floats]:
    """Return the counts to display for each query, and the total of each query's errors."""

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
    """Build the `Answer` for the query with the index `query`, including its timeline if one can be plotted."""
    pairing = tally.pairing
    in_query = pairing.pair_query == query
    segments = sum(int(in_query[table.pair].sum()) for table in (pairing.annotations, pairing.matches))
    can_be_plotted = benchmark.has_columns(TIMES) and segments <= _MAX_SEGMENTS
    lanes = query_breakdown(pairing, query, benchmark.options.pex_compat) if can_be_plotted else []
    by_cost = sorted(lanes, key=lambda lane: -lane.counts.get("fn", 0) - lane.counts.get("fp", 0))
    # If there are too many lanes, show the annotations first, and then the matches with the most errors.
    shown = set(map(id, sorted(by_cost, key=lambda lane: not lane.is_annotation)[:MOST_LANES]))
    tag_sets = pairing.tags.codes[in_query[pairing.annotations.pair]].tolist()
    return Answer(
        system=system.name,
        query=pairing.query_ids[query],
        counts=counts,
        errors=errors,
        tags=" ".join(sorted({tag for code in tag_sets for tag in pairing.tags.sets[code]})),
        unit=pairing.unit / TICKS,
        end=max([1, *(lane.segment.ranges[0].end for lane in lanes)]),
        lanes=[lane for lane in lanes if id(lane) in shown],
        hidden=segments - len(shown),
        costliest=by_cost[0] if by_cost else None,
    )
