"""Return the track lists that `listing` builds as DataFrames."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from afbench.audio.scan import BlockCallback
from afbench.common.files import PathLike
from afbench.corpus.listing import TrackRow, list_track_rows, track_rows_in
from afbench.tables.columns import TRACK


def list_tracks(
    paths: PathLike | Iterable[PathLike] = (),
    output: PathLike | None = None,
    *,
    list_file: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Build a track list from media files.

    Each duration is measured by decoding the file. Files that contain no audio are skipped and reported in a warning.

    Args:
        paths: Media files, or folders to search.
        output: The path of the track list to write. By default, no file is written.
        list_file: A text file of additional paths, one per line.
        threads: The number of workers. By default, all cores are used.
        scheduler: The address of a Dask scheduler, to run the work on a cluster.

    Returns:
        A DataFrame with one row per track and the columns `track_id`, `track_file` and `track_duration` (in seconds).

    Example:
        >>> len(afbench.list_tracks("music", "tracks.csv"))
        8
    """
    return _as_frame(list_track_rows(paths, output, list_file=list_file, threads=threads, scheduler=scheduler))


def tracks_in(
    paths: Iterable[Path], place: str, threads: int | None, scheduler: str | None, listener: BlockCallback | None = None
) -> pd.DataFrame:
    """Build a track list from files and folders.

    If no audio is found, the error message uses `place` to name the input, as in "No audio was found in PLACE".
    `listener` is an optional callback that receives each file's audio as it is decoded, so that a caller can process it
    without decoding it again.
    """
    return _as_frame(track_rows_in(paths, place, threads, scheduler, listener))


def _as_frame(rows: list[TrackRow]) -> pd.DataFrame:
    """Convert the rows of a track list to a DataFrame."""
    return pd.DataFrame(rows, columns=list(TRACK))
