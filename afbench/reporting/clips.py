"""Cut short audio clips of the worst queries and of false alarms, for the audio players on an HTML page.

Each clip is an MP3 inside a data URL, so the page does not depend on any other file. The worst queries are those with
the most errors. Each of them has a *timeline*, of the class `Answer`, which holds the query's annotations and one
matcher's matches.
"""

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

MAX_QUERIES_WITH_CLIPS = 30  # This limit keeps the page small, because the clips are embedded in it.
_CLIP_SECONDS = 6
# These are the data URLs of a false alarm's query clip and reference clip. A clip that could not be cut is None.
AlarmClips: TypeAlias = tuple[str | None, str | None]


class _ClipRequest(NamedTuple):
    """A span of an audio file to cut for one timeline. `side` is "query" or "reference", and times are in seconds."""

    timeline_index: int
    side: str
    path: Path | None
    begin: float
    seconds: float


def clip_url(path: Path, begin: float, seconds: float) -> str | None:
    """Return a span of an audio file as an MP3 data URL, or None if the span cannot be cut."""
    from afbench.audio.clips import listening_clip

    try:
        mp3 = listening_clip(path, begin, seconds)
    except AfbenchError:
        return None
    return "data:audio/mpeg;base64," + base64.b64encode(mp3).decode() if mp3 else None


def cut_clips(timelines: Sequence[Answer], layout: Layout, threads: int | None) -> dict[int, dict[str, str]]:
    """Cut a query clip and a reference clip for each of the first `MAX_QUERIES_WITH_CLIPS` timelines.

    Each clip comes from the middle of the annotation or match that has the most missed or wrongly matched time.

    Returns:
        A mapping from the index of a timeline to the data URLs of its clips, under the keys "query" and "reference".
    """

    def cut(request: _ClipRequest) -> str | None:
        return clip_url(request.path, request.begin, request.seconds) if request.path else None

    files = {"query": audio_by_id(layout.queries), "reference": audio_by_id(layout.references)}
    requests = list(_clip_requests(timelines[:MAX_QUERIES_WITH_CLIPS], files))
    urls: dict[int, dict[str, str]] = {}
    for request, url in zip(requests, parallel_map(cut, requests, threads), strict=True):
        if url:
            urls.setdefault(request.timeline_index, {})[request.side] = url
    if missing_count := len(requests) - sum(map(len, urls.values())):
        note(
            f"The report omits {plural(missing_count, 'audio clip')}, because an annotation or match refers to a file "
            "that is not in the dataset, or to a time after the end of the file."
        )
    return urls


def cut_alarm_clips(alarms: Sequence[ListedAlarm], layout: Layout, threads: int | None) -> list[AlarmClips]:
    """Cut a query clip and a reference clip for each false alarm. Both clips begin where the match begins."""
    if not alarms:
        return []
    queries, references = audio_by_id(layout.queries), audio_by_id(layout.references)

    def cut(alarm: ListedAlarm) -> AlarmClips:
        query_file = queries.get(alarm["query"])
        reference_file = references.get(id_of(alarm["reference"]))
        seconds = min(max(alarm["query_end"] - alarm["query_begin"], 1), _CLIP_SECONDS)
        query_clip = clip_url(query_file, alarm["query_begin"], seconds) if query_file else None
        reference_clip = clip_url(reference_file, alarm["reference_begin"] or 0, seconds) if reference_file else None
        return query_clip, reference_clip

    return list(parallel_map(cut, alarms, threads))


def _clip_requests(timelines: Sequence[Answer], files: Mapping[str, Mapping[str, Path]]) -> Iterator[_ClipRequest]:
    """Yield the spans of the query and of the reference to cut for each timeline.

    `files["query"]` and `files["reference"]` each map an id to the path of its audio file.
    """
    for index, timeline in enumerate(timelines):
        if not timeline.costliest:
            continue
        segment = timeline.costliest.segment
        query_range, reference_range = segment.ranges
        # The segment is an annotation or a match, and has a time range in the query and another in the reference.
        # Cutting the same fraction of both ranges gives two clips of the same music, even if their tempos differ.
        fraction = min(0.6, _CLIP_SECONDS / max(query_range.length * timeline.unit, 1))
        sides = ("query", timeline.query, query_range), ("reference", segment.reference_id, reference_range)
        for side, name, time_range in sides:
            seconds = min(max(fraction * time_range.length * timeline.unit, 0.5), 2 * _CLIP_SECONDS)
            middle = (time_range.begin + time_range.end) / 2 * timeline.unit
            yield _ClipRequest(index, side, files[side].get(id_of(name)), max(middle - seconds / 2, 0), seconds)
