"""Dropping references that match each other."""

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
from afbench.tables.segments import claims_in
from afbench.tables.tracks import TrackLists, read_tracks
from afbench.tables.writer import write_frame


@dataclass(frozen=True, repr=False)
class FilteredTracks:
    """A track list after filtering.

    Attributes:
        kept: The tracks that stay.
        dropped: A row (`track_id`, `matches`, `reason`) for each match that cost a track its place.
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
    """Drop tracks until no two are the same recording.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        output: Where to write the kept tracks. The others go beside it, as `NAME.dropped.csv`.
        matches: Matches between the tracks. Without them, the baseline finds them.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler to work on.

    Returns:
        The tracks that stay, and why the others went.

    Example:
        >>> afbench.filter_tracks("tracks.csv", "distinct.csv")
        FilteredTracks(8 kept, 0 dropped)
    """
    listed = read_tracks(tracks)
    if output is not None:
        check_output(output, Kind.TRACK_LIST, matches)
        reasons = sidecar(output, ".dropped.csv")
        check_output(reasons, Kind.DROPPED_TRACKS, matches)
    files = dict(zip(listed["track_id"], listed["track_file"], strict=True))
    if matches is None:
        # The index is large, and a cluster must see it, so it goes beside the output where there is one.
        beside = Path(output).absolute().parent if output else Path.cwd() if scheduler else None
        if beside:
            beside.mkdir(parents=True, exist_ok=True)
        with start_workers(threads, scheduler) as workers, scratch_folder(beside) as scratch:
            try:
                edges = find_duplicates(files, workers, scratch)
            finally:
                close_index()
    else:
        edges = _listed_edges(listed, matches)
    dropped = pd.DataFrame(list(drop_order(edges)), columns=["track_id", "matches", "reason"])
    kept = listed[~listed["track_id"].isin(dropped["track_id"])].reset_index(drop=True)
    if len(dropped):
        told = [
            f"{row.track_id} ({row.reason}: {row.matches})" for row in dropped.drop_duplicates("track_id").itertuples()
        ]
        note(f"Dropped {plural(len(told), 'track')}: {first_few(told, 10)}.")
    if output is not None:
        write_frame(reasons, dropped)
        write_frame(output, kept)
    return FilteredTracks(kept, dropped)


def _listed_edges(tracks: pd.DataFrame, source: Source) -> list[Edge]:
    matches, known = read_output(source, times=False, references=set(tracks["track_id"])), set(tracks["track_id"])
    spelling = {name: name for name in known}
    for column in ("query_id", "reference_id"):
        spelling |= respellings(matches[column].cat.categories.tolist(), known, matches.attrs["name"])
    claims = claims_in(matches)
    pairs = set(zip(claims["query_id"], claims["reference_id"], strict=True))
    if outside := sorted({name for pair in pairs for name in pair} - spelling.keys()):
        note(
            f"{matches.attrs['name']}: ignored {plural(len(outside), 'id')} "
            f"not in the track list: {first_few(outside)}."
        )
    return [(spelling[one], spelling[other], "listed match") for one, other in pairs if {one, other} <= spelling.keys()]


def drop_order(edges: Iterable[Edge]) -> Iterator[Edge]:
    """Drop the track with the most neighbours, the first by id on a tie, until no edge is left; yield its edges."""
    neighbours: dict[str, dict[str, str]] = defaultdict(dict)
    for one, other, reason in edges:
        if one != other:
            neighbours[one].setdefault(other, reason)
            neighbours[other].setdefault(one, reason)
    queue = sorted((-len(others), name) for name, others in neighbours.items())
    while queue:
        degree, name = heapq.heappop(queue)
        if -degree != len(neighbours[name]):
            continue  # it has lost neighbours since, and is queued again further back
        for other, reason in sorted(neighbours.pop(name).items()):
            del neighbours[other][name]
            heapq.heappush(queue, (-len(neighbours[other]), other))
            yield name, other, reason
