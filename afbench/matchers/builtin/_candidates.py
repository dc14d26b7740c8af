"""Rank the overlapping matches of a matcher that prints every alignment above its internal threshold.

afbench lowers that internal threshold so that it can choose a threshold itself. One span of a query then gets several
matches: the correct one, repeats of the same passage elsewhere in the reference (such as a refrain), and chance
matches. No threshold on the match score can separate these, because a wrong match in a loud span can score higher than
the correct match in a faint span. This module therefore gives rank 1 to the best match of each span, and ranks 2, 3 and
so on to the others. In a mash-up, several tracks play at once, so each reference is ranked separately if the queries
may include mash-ups.

Usage: python -m afbench.matchers.builtin._candidates FORMAT OUTPUT {together,separately} STEP...

STEP is the command line of the matcher's query step, which writes the file OUTPUT in the format FORMAT. The script runs
that command, copies OUTPUT to standard error (the matcher's log), and then replaces OUTPUT with a matches file that
includes the ranks. The third argument says how the matches to different references are ranked.
"""

import re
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
from afbench.matchers.program import Job, Program, module_step
from afbench.tables.columns import RANK, SEGMENT
from afbench.tables.writer import csv_rows

# A match loses rank 1 if at least this fraction of its duration is covered by higher-scoring matches that have rank 1.
# Some overlap is allowed because tracks can cross-fade.
_MOST_OVERLAP = 0.5
# `panako monitor` appends the time range of a window to the query's name, as in `show.wav-5.0_15.0`.
_MONITORED_WINDOW = re.compile(r"\.wav-(\d+\.\d+_\d+\.\d+) ;")


def with_candidates(program: Program, job: Job) -> Program:
    """Wrap the query step of `program` so that its matches are ranked.

    The step must write `{output}` in a format that has query times and match scores.
    """
    wrapper = module_step(__name__, program.form, "{output}", "separately" if job.has_mash_ups else "together")
    monitor = [*wrapper, *program.monitor] if program.monitor else ()
    return replace(program, query=[*wrapper, *program.query], monitor=monitor, form="csv")


def ranked(matches: Iterable[Segment]) -> Iterator[Segment]:
    """Yield each query's matches from the highest match score down, with `candidate_rank` filled in.

    A match normally gets rank 1. The exception is a match that is at least half covered, in query time, by
    higher-scoring matches with rank 1. That match is ranked just below all the higher-scoring matches that it overlaps.
    For example, if it overlaps matches with ranks 1 and 2, it gets rank 3.
    """
    by_query = defaultdict(list)
    for match in matches:
        by_query[match.query_id].append(match)
    for query_matches in by_query.values():
        better: list[tuple[TimeRange, int]] = []
        for match in sorted(query_matches, key=_best_first):
            span = match.query or TimeRange(0, 0)
            overlapping = [(better_span, rank) for better_span, rank in better if _overlap(span, better_span) >= 0]
            covered_seconds = sum(_overlap(span, better_span) for better_span, rank in overlapping if rank == 1)
            is_top_ranked = not overlapping or covered_seconds < _MOST_OVERLAP * span.length
            better.append((span, 1 if is_top_ranked else 1 + max(rank for _, rank in overlapping)))
            yield replace(match, candidate_rank=better[-1][1])


def _best_first(match: Segment) -> tuple[float, str, TimeRange, TimeRange]:
    """Return a sort key that puts the highest match score first, and breaks ties by reference and time.

    Ties must be broken here to make the ranks reproducible. The matcher Olaf prints tied matches in an order that
    depends on the path of the references' folder.
    """
    empty_range = TimeRange(0, 0)
    return -(match.score or 0), id_of(match.reference_id), match.query or empty_range, match.reference or empty_range


def _overlap(first: TimeRange, second: TimeRange) -> float:
    """Return the number of seconds by which two time ranges overlap. The result is negative if there is a gap."""
    return min(first.end, second.end) - max(first.begin, second.begin)


def _rewrite(form: str, output: Path, *, by_reference: bool) -> None:
    """Copy the matcher's `output` to the log, and replace it with a CSV file of ranked matches.

    The windows of a monitoring mode are ranked separately. They overlap, so the correct match in one window would
    otherwise lose rank 1 to the same match in the windows on either side. If `by_reference` is true, the references
    are ranked separately too.
    """
    printed = read_limited(output, LARGEST_TABLE)
    sys.stderr.buffer.write(printed)
    text = printed.decode(errors="replace")
    lines = text.split("\n")
    groups = defaultdict(list)
    for number, segment in format_named(form).read(f"{form}'s output", text):
        window = _MONITORED_WINDOW.search(lines[number - 1]) if form == "panako" else None
        groups[window and window[1], by_reference and id_of(segment.reference_id)].append(segment)
    with csv_rows(output, [*SEGMENT, "score", RANK]) as write:
        for match in (match for matches in groups.values() for match in ranked(matches)):
            times = (round(max(time, 0), 3) for time in (*match.ranges[1], *match.ranges[0]))
            write([id_of(match.reference_id), id_of(match.query_id), *times, match.score, match.candidate_rank])


if __name__ == "__main__":
    form, output, references, *step = sys.argv[1:]
    if status := subprocess.run(step).returncode:
        sys.exit(status)
    try:
        _rewrite(form, Path(output), by_reference=references == "separately")
    except AfbenchError as error:
        sys.exit(str(error))
