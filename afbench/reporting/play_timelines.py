"""Lay out the timelines of long recordings for a run's page, and cut clips of the missed plays and false reports."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from afbench.common.parallel import parallel_map
from afbench.leaderboard.plays import ScoredRecording, Span
from afbench.leaderboard.results import Results
from afbench.reporting.clips import clip_url

# The clips are embedded in the page, so each matcher gets at most this many for each kind of error. Every error is
# still listed, with a link to its time in the recording.
MOST_CLIPS = 8
_CLIP_SECONDS = 6
# The time axis uses the smallest of these steps, in seconds, that gives at most `_MOST_TICKS` ticks.
_TICK_STEPS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400)
_MOST_TICKS = 12


class Bar(NamedTuple):
    """A span on a timeline. `style` is its CSS class, and `left` and `width` are percentages of the recording."""

    span: Span
    style: str
    left: float
    width: float


class Timeline(NamedTuple):
    """The timeline of one recording.

    Attributes:
        query: The id of the recording.
        link: The path of the recording, relative to the page.
        ticks: The time and the position, as a percentage, of each tick on the time axis.
        lanes: A label and the rows of bars, first for the plays and then for each matcher.
        plays: For each play, a span from each matcher, which says whether that matcher found it.
    """

    query: str
    link: str
    ticks: list[tuple[int, float]]
    lanes: list[tuple[str, list[list[Bar]]]]
    plays: list[tuple[Span, ...]]


class Error(NamedTuple):
    """A missed play or a false report. The two clips are data URLs, or None if the error has no such clip."""

    query: str
    link: str
    span: Span
    query_clip: str | None
    reference_clip: str | None


class PlaySection(NamedTuple):
    """The timelines of one condition, and each matcher's missed plays and false reports from longest to shortest."""

    timelines: list[Timeline]
    errors: dict[str, tuple[list[Error], list[Error]]]


def play_sections(
    board: Results, recordings: Mapping[str, Mapping[str, list[ScoredRecording]]], out: Path
) -> dict[str, PlaySection]:
    """Return the section of each condition that is scored by play, from `recordings[matcher][condition]`."""
    sections = {}
    for condition in board.conditions:
        by_matcher = {
            system["name"]: scored
            for system in board.systems
            if (scored := recordings.get(system["name"], {}).get(condition["name"]))
        }
        if by_matcher:
            timelines = [
                _timeline(list(by_matcher), versions, out) for versions in zip(*by_matcher.values(), strict=True)
            ]
            errors = {
                name: (
                    _errors(((recording, play) for recording in scored for play in recording.plays), out),
                    _errors(((recording, report) for recording in scored for report in recording.reports), out),
                )
                for name, scored in by_matcher.items()
            }
            sections[condition["name"]] = PlaySection(timelines, errors)
    return sections


def clock(seconds: float) -> str:
    """Format a time as minutes and seconds, such as `7:05`, or with hours, such as `1:07:05`."""
    hours, rest = divmod(int(seconds), 3600)
    return f"{hours}:{rest // 60:02}:{rest % 60:02}" if hours else f"{rest // 60}:{rest % 60:02}"


def _timeline(matchers: Sequence[str], versions: Sequence[ScoredRecording], out: Path) -> Timeline:
    """Lay out one recording. `versions` holds that recording as it was scored for each of the `matchers`."""
    first = versions[0]
    # A report may run past the end of the recording, and must still be visible.
    seconds = max([first.seconds, 1, *(report.end for version in versions for report in version.reports)])
    step = next((step for step in _TICK_STEPS if seconds / step <= _MOST_TICKS + 0.1), int(seconds / _MOST_TICKS) + 1)
    ticks = [(time, 100 * time / seconds) for time in range(0, int(seconds * 0.96) + 1, step)]
    lanes = [("plays", _rows([(play, "played") for play in first.plays], seconds))]
    for name, version in zip(matchers, versions, strict=True):
        spans = [(play, "fn") for play in version.plays if play.is_error]
        spans += [(report, "fp" if report.is_error else "tp") for report in version.reports]
        lanes.append((name, _rows(spans, seconds)))
    plays = list(zip(*(version.plays for version in versions), strict=True))
    return Timeline(first.query, _link(first.file, out), ticks, lanes, plays)


def _rows(spans: Sequence[tuple[Span, str]], seconds: float) -> list[list[Bar]]:
    """Arrange spans, each with its style, into as few rows as possible so that no bar hides another."""
    rows: list[list[Bar]] = [[]]
    for span, style in sorted(spans, key=lambda item: item[0].begin):
        row = next((row for row in rows if not row or row[-1].span.end <= span.begin), None)
        if row is None:
            rows.append(row := [])
        row.append(Bar(span, style, 100 * span.begin / seconds, 100 * (span.end - span.begin) / seconds))
    return rows


def _errors(spans: Iterable[tuple[ScoredRecording, Span]], out: Path) -> list[Error]:
    """Return the spans that are errors from longest to shortest, with clips from the middle of the longest ones."""
    errors = sorted((item for item in spans if item[1].is_error), key=lambda item: item[1].begin - item[1].end)

    def with_clips(position: int) -> Error:
        recording, span = errors[position]
        query_clip = reference_clip = None
        if position < MOST_CLIPS:
            duration = min(span.end, recording.seconds) - span.begin
            seconds = min(max(duration - 0.1, 1), _CLIP_SECONDS)
            skipped = max(duration - seconds, 0) / 2
            query_clip = clip_url(recording.file, span.begin + skipped, seconds)
            if file := span.reference_file:
                # A false report can be longer than its reference, so that its middle has no counterpart there.
                at_middle = clip_url(file, span.reference_begin + skipped, seconds)
                reference_clip = at_middle or clip_url(file, span.reference_begin, seconds)
        return Error(recording.query, _link(recording.file, out), span, query_clip, reference_clip)

    return list(parallel_map(with_clips, range(len(errors)), None))


def _link(file: Path, out: Path) -> str:
    """Return the path of a recording relative to the run folder, which holds the page."""
    return Path(os.path.relpath(file, out)).as_posix()
