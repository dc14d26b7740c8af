"""Remove tracks from a track list until no two contain the same recording.

If a catalogue contained duplicates, a matcher could be marked wrong for finding the right audio under another id.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.baseline.index import close_index
from afbench.common.errors import first_few, note, plural
from afbench.common.files import PathLike, scratch_folder, sidecar
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import start_workers
from afbench.corpus.duplicates import Edge, find_duplicates
from afbench.formats.reading import read_output
from afbench.tables.ids import respellings
from afbench.tables.reader import Source
from afbench.tables.segments import top_ranked_matches
from afbench.tables.tracks import TrackLists, read_tracks
from afbench.tables.writer import write_frame


@dataclass(frozen=True, repr=False)
class FilteredTracks:
    """The result of removing duplicate recordings from a track list.

    Attributes:
        kept: The track list without the dropped tracks.
        dropped: A table with the columns `track_id`, `matches` and `reason`. In each row, `track_id` is a dropped
            track, `matches` is a track that it duplicates, and `reason` is the evidence.
    """

    kept: pd.DataFrame
    dropped: pd.DataFrame

    def __repr__(self) -> str:
        return f"FilteredTracks({len(self.kept):,} kept, {self.dropped['track_id'].nunique():,} dropped)"


def filter_tracks(
    tracks: TrackLists,
    output: PathLike | None = None,
    *,
    matches: Source | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> FilteredTracks:
    """Remove tracks from a track list until no two contain the same recording.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        output: The path of the filtered track list to write. If this is `NAME.csv`, the dropped tracks are listed in
            `NAME.dropped.csv` in the same folder. By default, no files are written.
        matches: The output of a matcher that indexed all the tracks, and was then given each track as a query. By
            default, afbench finds the duplicates with its built-in baseline matcher.
        threads: The number of workers. By default, all cores are used.
        scheduler: The address of a Dask scheduler, to run the work on a cluster.

    Returns:
        The remaining tracks, and the reason why each of the others was dropped.

    Example:
        >>> afbench.filter_tracks("tracks.csv", "distinct.csv")
        FilteredTracks(8 kept, 0 dropped)
    """
    track_list = read_tracks(tracks)
    if output is not None:
        check_output(output, Kind.TRACK_LIST, matches)
        dropped_file = sidecar(output, ".dropped.csv")
        check_output(dropped_file, Kind.DROPPED_TRACKS, matches)
    files = dict(zip(track_list["track_id"], track_list["track_file"], strict=True))
    if matches is None:
        # Finding duplicates needs a temporary fingerprint index. The index is large, and a cluster's workers must be
        # able to read it, so it is built in the output's folder. With no output, a cluster run uses the current folder,
        # and a local run uses the system's temporary folder.
        scratch_parent: Path | None = None
        if output:
            scratch_parent = Path(output).absolute().parent
        elif scheduler:
            scratch_parent = Path.cwd()
        if scratch_parent:
            scratch_parent.mkdir(parents=True, exist_ok=True)
        with start_workers(threads, scheduler) as workers, scratch_folder(scratch_parent) as scratch:
            try:
                edges = find_duplicates(files, workers, scratch)
            finally:
                close_index()
    else:
        edges = _listed_edges(track_list, matches)
    dropped = pd.DataFrame(list(drop_order(edges)), columns=["track_id", "matches", "reason"])
    kept = track_list[~track_list["track_id"].isin(dropped["track_id"])].reset_index(drop=True)
    if len(dropped):
        descriptions = [
            f"{row.track_id} ({row.reason}: {row.matches})" for row in dropped.drop_duplicates("track_id").itertuples()
        ]
        note(f"Dropped {plural(len(descriptions), 'track')}: {first_few(descriptions, 10)}.")
    if output is not None:
        write_frame(dropped_file, dropped)
        write_frame(output, kept)
    return FilteredTracks(kept, dropped)


def _listed_edges(tracks: pd.DataFrame, source: Source) -> list[Edge]:
    """Read a matcher's output, and return the pairs of tracks that it matched to each other.

    If the matcher reports ranked candidates, only those ranked first count. Ids that are not in the track list are
    ignored, with a warning.
    """
    known = set(tracks["track_id"])
    matches = read_output(source, times=False, references=known)
    spelling = {name: name for name in known}
    for column in ("query_id", "reference_id"):
        spelling |= respellings(matches[column].cat.categories.tolist(), known, matches.attrs["name"])
    top_matches = top_ranked_matches(matches)
    pairs = set(zip(top_matches["query_id"], top_matches["reference_id"], strict=True))
    if unknown_ids := sorted({name for pair in pairs for name in pair} - spelling.keys()):
        note(
            f"{matches.attrs['name']}: ignored {plural(len(unknown_ids), 'id')} "
            f"not in the track list: {first_few(unknown_ids)}."
        )
    return [
        (spelling[query], spelling[reference], "listed match")
        for query, reference in pairs
        if {query, reference} <= spelling.keys()
    ]


def drop_order(edges: Iterable[Edge]) -> Iterator[Edge]:
    """Choose tracks to drop until no duplicates remain.

    Each of `edges` holds the ids of two tracks that are duplicates, and the reason. Each step drops the track that has
    the most remaining duplicates, or the id that sorts first if there is a tie. For each remaining duplicate of the
    dropped track, the step yields `(dropped id, duplicate's id, reason)`.
    """
    neighbours: dict[str, dict[str, str]] = defaultdict(dict)
    for first_id, second_id, reason in edges:
        if first_id != second_id:
            neighbours[first_id].setdefault(second_id, reason)
            neighbours[second_id].setdefault(first_id, reason)
    queue = sorted((-len(duplicates), name) for name, duplicates in neighbours.items())
    while queue:
        negative_degree, name = heapq.heappop(queue)
        if -negative_degree != len(neighbours[name]):
            # This queue entry is out of date. Some of the track's duplicates have since been dropped, and the track was
            # queued again with its new count.
            continue
        for neighbour, reason in sorted(neighbours.pop(name).items()):
            del neighbours[neighbour][name]
            heapq.heappush(queue, (-len(neighbours[neighbour]), neighbour))
            yield name, neighbour, reason
