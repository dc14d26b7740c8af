"""Telling claims from candidates, for a matcher that prints every alignment that passes its bar.

With the bar lowered, one stretch of a query gets several: the right one, its refrains, and chance. A refrain of a loud
match outscores a right but faint match elsewhere, so no threshold could part them. Only the best is a claim.

Run as a module, this wraps a query step: FORMAT OUTPUT STEP... What the step wrote to OUTPUT goes to the log, and a
matches file takes its place.
"""

import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.limits import LARGEST_TABLE, read_limited
from afbench.common.names import id_of
from afbench.common.segments import Segment, TimeRange
from afbench.formats import format_named
from afbench.matchers.program import Program, own_module
from afbench.tables.columns import RANK, SEGMENT
from afbench.tables.writer import csv_rows

_MOST_SHARED = 0.5  # of a claim's length, with better claims; tracks that cross-fade share some


def with_candidates(program: Program) -> Program:
    """`program`, whose query step writes `{output}` in a format with query times and scores, with its rows ranked."""
    return replace(program, query=own_module(__name__, program.form, "{output}", *program.query), form="csv")


def ranked(matches: Iterable[Segment]) -> Iterator[Segment]:
    """Each query's matches, best first. One that lies mostly under better claims ranks behind all that it overlaps."""
    by_query = defaultdict(list)
    for match in matches:
        by_query[match.query_id].append(match)
    for own in by_query.values():
        better: list[tuple[TimeRange, int]] = []
        for match in sorted(own, key=_best_first):
            stretch = match.query or TimeRange(0, 0)
            rivals = [(other, rank) for other, rank in better if _shared(stretch, other) >= 0]
            claimed = sum(_shared(stretch, other) for other, rank in rivals if rank == 1)
            is_claim = not rivals or claimed < _MOST_SHARED * stretch.length
            better.append((stretch, 1 if is_claim else 1 + max(rank for _, rank in rivals)))
            yield replace(match, candidate_rank=better[-1][1])


def _best_first(match: Segment) -> tuple[float, str, TimeRange, TimeRange]:
    """Olaf prints equal scores in an order that depends on the folder that the references lay in."""
    nowhere = TimeRange(0, 0)
    return -(match.score or 0), id_of(match.reference_id), match.query or nowhere, match.reference or nowhere


def _shared(one: TimeRange, other: TimeRange) -> float:
    """The seconds that both hold; negative if they lie apart."""
    return min(one.end, other.end) - max(one.begin, other.begin)


def _rewrite(form: str, output: Path) -> None:
    printed = read_limited(output, LARGEST_TABLE)
    sys.stderr.buffer.write(printed)
    found = format_named(form).read(f"{form}'s output", printed.decode(errors="replace"))
    with csv_rows(output, [*SEGMENT, "score", RANK]) as write:
        for match in ranked(segment for _, segment in found):
            times = (round(max(time, 0), 3) for time in (*match.ranges[1], *match.ranges[0]))
            write([id_of(match.reference_id), id_of(match.query_id), *times, match.score, match.candidate_rank])


if __name__ == "__main__":
    form, output, *step = sys.argv[1:]
    if status := subprocess.run(step).returncode:
        sys.exit(status)
    try:
        _rewrite(form, Path(output))
    except AfbenchError as error:
        sys.exit(str(error))
