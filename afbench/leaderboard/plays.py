"""List the plays in each long recording together with a matcher's reports of them, for the timelines of a run's page.

A play is one annotation, and a report is a run of adjacent matches to one reference.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.names import id_of
from afbench.leaderboard.datasets import Dataset
from afbench.scoring.ranges import TICKS
from afbench.scoring.reports import PlayReports
from afbench.scoring.tally import Tally


class Span(NamedTuple):
    """A play or a report in a recording. Times are in seconds.

    Attributes:
        reference: The id of the reference.
        reference_file: The reference's audio file, or None if the matcher named an unknown reference.
        begin, end: The times in the recording.
        reference_begin: The time in the reference that corresponds to `begin`, or 0 if that is unknown.
        is_error: Whether the play was missed, or the report counts as a false report.
        tags: The tags of a play.
        duration_error: For a play that was found, its reported duration minus its true duration.
    """

    reference: str
    reference_file: Path | None
    begin: float
    end: float
    reference_begin: float
    is_error: bool
    tags: tuple[str, ...] = ()
    duration_error: float | None = None


class ScoredRecording(NamedTuple):
    """One recording with all its plays and all the reports of one matcher, each in the order in which they begin."""

    query: str
    file: Path
    seconds: float
    plays: list[Span]
    reports: list[Span]


def scored_recordings(dataset: Dataset, tally: Tally) -> list[ScoredRecording]:
    """Return every recording of `dataset`, with the plays and the reports that `tally` counts."""
    pairing = tally.pairing
    compared = PlayReports(pairing, tally.options.join)
    unit = pairing.unit / TICKS
    recordings = {
        query: ScoredRecording(query, dataset.audio.queries.files[query], seconds, [], [])
        for query, seconds in sorted(dataset.seconds.items())
    }

    def place(pair: int, times: tuple[int, int, int], is_error: bool) -> tuple[ScoredRecording, Span]:
        reference = pairing.reference_ids[pairing.pair_reference[pair]]
        files = dataset.audio.references.files
        begin, end, reference_begin = (float(time * unit) for time in times)
        span = Span(reference, files.get(reference, files.get(id_of(reference))), begin, end, reference_begin, is_error)
        return recordings[pairing.query_ids[pairing.pair_query[pair]]], span

    plays, errors = compared.plays, compared.duration_error * unit
    for index, is_found in enumerate(compared.is_found.tolist()):
        times = plays.begin[index], plays.end[index], pairing.annotations.reference.begin[index]
        recording, span = place(plays.group[index], times, not is_found)
        tags = pairing.tags.sets[pairing.tags.codes[index]]
        recording.plays.append(span._replace(tags=tags, duration_error=float(errors[index]) if is_found else None))
    reports, is_false = compared.reports, compared.is_stray.copy()
    is_false[compared.overhanging[1]] = True
    for index, first_match in enumerate(np.searchsorted(compared.report_of_row, np.arange(len(reports)))):
        times = reports.begin[index], reports.end[index], pairing.matches.reference.begin[first_match]
        recording, span = place(reports.group[index], times, bool(is_false[index]))
        recording.reports.append(span)
    for recording in recordings.values():
        for spans in (recording.plays, recording.reports):
            spans.sort(key=lambda span: (span.begin, span.end, span.reference))
    return list(recordings.values())
