"""Plan the clips of long queries, write them to files, and convert their matches to the times of the whole queries."""

import itertools
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.audio.cutting import clips_of, query_seconds
from afbench.audio.decode import Unreadable
from afbench.audio.irregularities import note_lost_audio
from afbench.audio.scan import scan
from afbench.audio.streams import write_blocks
from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, first_few, note
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.common.samples import Audio
from afbench.matchers.program import Wav
from afbench.matchers.staging import AudioFiles
from afbench.matchers.window import Window
from afbench.tables.columns import RANK, SEGMENT

_COLUMNS = (*SEGMENT, "score", "offset", RANK)
_DECIMALS = 6  # Times are rounded to microseconds, which is finer than one sample.


@dataclass(frozen=True)
class Clip:
    """A part of a query that the matcher receives as a 16-bit WAV file.

    Attributes:
        name: The id under which the matcher receives the clip. It is a hash, so it reveals neither query nor position.
        query: The id of the query.
        begin, end: The clip's position in the query, in samples at `rate`.
        rate, channels: The format of the WAV file.
    """

    name: str
    query: str
    begin: int
    end: int
    rate: int
    channels: int

    @property
    def seconds(self) -> float:
        """Return the clip's length in seconds."""
        return (self.end - self.begin) / self.rate

    @property
    def bytes(self) -> int:
        """Return the size of the clip's samples in a WAV file."""
        return (self.end - self.begin) * self.channels * 2


def query_lengths(queries: AudioFiles) -> dict[str, float]:
    """Return each query's length in seconds. An undecodable query gets 0, so that the matcher receives it as it is."""

    def seconds_of(path: Path) -> float:
        try:
            return query_seconds(path)
        except Unreadable as error:
            if error.interrupted:
                raise
            return 0

    return dict(zip(queries.files, parallel_map(seconds_of, queries.files.values(), None), strict=True))


def plan_clips(query: str, path: Path, window: Window, wav: Wav | None) -> list[Clip]:
    """Return the clips of one query in order of time. They have the format `wav`, or else that of the query."""
    scanned = scan(path, is_query=True)
    rate, channels = (wav.sample_rate, wav.channels) if wav else (scanned.rate, min(scanned.channels, 2))
    spans = window.spans(round(scanned.samples * rate / scanned.rate), rate)
    return [Clip(f"clip{key_of(query, begin, end)}", query, begin, end, rate, channels) for begin, end in spans]


def clip_audio(clips: Sequence[Clip], queries: AudioFiles) -> Generator[Audio, None, None]:
    """Yield the samples of each clip. The clips of one query must be consecutive and in order of time."""
    for query, group in itertools.groupby(clips, lambda clip: clip.query):
        path, query_clips = queries.files[query], list(group)
        if irregularities := scan(path, is_query=True).irregularities:
            note_lost_audio({str(path.resolve()): irregularities})
        spans = [(clip.begin, clip.end) for clip in query_clips]
        with closing(clips_of(path, spans, query_clips[0].rate, query_clips[0].channels)) as audio:
            yield from audio


def write_clips(clips: Sequence[Clip], audio: Iterator[Audio], folder: Path) -> AudioFiles:
    """Take the samples of each clip from `audio`, and write them to a WAV file in `folder`.

    The files are returned in the order of their names, so that their order does not reveal their positions.
    """
    files = {clip.name: folder / f"{clip.name}.wav" for clip in clips}
    for clip in clips:
        write_blocks([next(audio)], clip.rate, "wav", files[clip.name])
    seconds = {clip.name: clip.seconds for clip in clips}
    return AudioFiles("queries", dict(sorted(files.items())), None, seconds, frozenset(files))


def in_query_time(matches: pd.DataFrame, clips: Sequence[Clip]) -> pd.DataFrame:
    """Convert the matches of `clips` to matches of the queries that the clips were cut from.

    Each row gives exactly one row. A row without query times covers its whole clip. A row that extends beyond its clip
    is shortened, because the matcher has not heard that audio. The rows are returned in the order of the `clips`, and
    the rows of one clip keep their order.
    """
    if matches.empty:
        return matches
    numbers = {clip.name: number for number, clip in enumerate(clips)}
    names = [id_of(name).lower() for name in matches["query_id"]]
    if unknown := sorted(set(names) - numbers.keys()):
        raise AfbenchError(
            f"The matcher reported queries that are not among the clips that it received: {first_few(unknown)}. "
            "Make it report the name of each clip's file, so that afbench can tell where the clip was cut."
        )
    clip_numbers = np.array([numbers[name] for name in names])
    order = np.argsort(clip_numbers, kind="stable")
    row_clips = [clips[number] for number in clip_numbers[order]]
    starts = np.array([clip.begin / clip.rate for clip in row_clips])
    lengths = np.array([clip.seconds for clip in row_clips])
    rows = matches.iloc[order].assign(query_id=[clip.query for clip in row_clips])
    rows = _within_clips(rows, lengths) if "query_begin" in rows else rows.assign(query_begin=0.0, query_end=lengths)
    for column, shift in (("query_begin", starts), ("query_end", starts), ("offset", -starts)):
        if column in rows:
            rows[column] = (rows[column] + shift).round(_DECIMALS)
    return _in_column_order(rows)


def _within_clips(matches: pd.DataFrame, lengths: np.ndarray) -> pd.DataFrame:
    """Shorten each match that ends after its clip, and shorten its range in the reference by the same fraction."""
    begin, end = matches["query_begin"].to_numpy(), matches["query_end"].to_numpy()
    if (begin > lengths).any():
        note(
            "Some matches begin after the end of their clip, and were reduced to a length of 0. "
            "Check that the matcher reports query times in seconds from the start of the file that it receives."
        )
    new_begin, new_end = np.minimum(begin, lengths), np.minimum(end, lengths)
    matches = matches.assign(query_begin=new_begin, query_end=new_end)
    if "reference_begin" in matches:
        kept_fraction = np.divide(new_end - new_begin, end - begin, out=np.ones(len(begin)), where=end > begin)
        first, last = matches["reference_begin"], matches["reference_end"]
        shortened = np.maximum((first + kept_fraction * (last - first)).round(_DECIMALS), first)
        matches["reference_end"] = last.where(kept_fraction == 1, shortened)
    return matches


def with_query_times(matches: pd.DataFrame, seconds: Mapping[str, float]) -> pd.DataFrame:
    """If the matches of whole queries have no query times, let each one cover its query, whose length is in `seconds`.

    The matches of clips always get query times, and a table must have these times in all of its rows or in none.
    """
    if "query_begin" in matches:
        return matches
    lengths = {query.lower(): round(length, _DECIMALS) for query, length in seconds.items()}
    ends = np.array([lengths.get(id_of(query).lower(), 0) for query in matches["query_id"]], float)
    return _in_column_order(matches.assign(query_begin=0.0, query_end=ends))


def _in_column_order(matches: pd.DataFrame) -> pd.DataFrame:
    """Put the columns in the order that a table has when it is read from a file."""
    return matches[[column for column in _COLUMNS if column in matches]]
