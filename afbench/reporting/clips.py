"""Clips of the worst queries and of false alarms, to listen to on a page."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.layout import Layout, audio_by_id
from afbench.evaluation.results import ListedAlarm
from afbench.evaluation.worst_queries import Answer

MOST_CLIPS = 30
_CLIP_SECONDS = 6
AlarmClips: TypeAlias = tuple[str | None, str | None]  # of the query and of the reference; None if it cannot be cut


class _Clip(NamedTuple):
    answer: int
    side: str
    path: Path | None
    begin: float
    seconds: float


def clip_url(path: Path, begin: float, seconds: float) -> str | None:
    """A URL that holds the clip itself. None if it cannot be cut."""
    from afbench.audio.clips import listening_clip

    try:
        mp3 = listening_clip(path, begin, seconds)
    except AfbenchError:
        return None
    return "data:audio/mpeg;base64," + base64.b64encode(mp3).decode() if mp3 else None


def cut_clips(answers: Sequence[Answer], layout: Layout, threads: int | None) -> dict[int, dict[str, str]]:
    """For the first answers, by position: the middle of the costliest segment in the query and the reference, as
    URLs.
    """

    def as_url(clip: _Clip) -> str | None:
        return clip_url(clip.path, clip.begin, clip.seconds) if clip.path else None

    files = {"query": audio_by_id(layout.queries), "reference": audio_by_id(layout.references)}
    wanted = list(_clips_to_cut(answers[:MOST_CLIPS], files))
    made: dict[int, dict[str, str]] = {}
    for clip, url in zip(wanted, parallel_map(as_url, wanted, threads), strict=True):
        if url:
            made.setdefault(clip.answer, {})[clip.side] = url
    if lost := len(wanted) - sum(map(len, made.values())):
        note(f"{plural(lost, 'clip')} left out: a segment names a file that the dataset lacks, or lies past its end.")
    return made


def cut_alarm_clips(alarms: Sequence[ListedAlarm], layout: Layout, threads: int | None) -> list[AlarmClips]:
    """Return, for each false alarm, URLs that hold the start of the match in its query and in its reference."""
    if not alarms:
        return []
    queries, references = audio_by_id(layout.queries), audio_by_id(layout.references)

    def cut(alarm: ListedAlarm) -> AlarmClips:
        query, reference = queries.get(alarm["query"]), references.get(id_of(alarm["reference"]))
        seconds = min(max(alarm["query_end"] - alarm["query_begin"], 1), _CLIP_SECONDS)
        of_query = clip_url(query, alarm["query_begin"], seconds) if query else None
        return of_query, clip_url(reference, alarm["reference_begin"] or 0, seconds) if reference else None

    return list(parallel_map(cut, alarms, threads))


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
