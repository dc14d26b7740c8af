"""The commands `tracks`, `tracks-fma` and `filter`, which write track lists (CSV files that describe audio files)."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import afbench
from afbench.cli.options import Scheduler, Threads
from afbench.common.errors import log, plural

_Output = Annotated[Path, Argument(help="Write the track list to this file.")]


def tracks(
    output: Annotated[Path, Option("--output", "-o", help="Write the track list to this file.")],
    paths: Annotated[
        list[Path] | None, Argument(help="List these media files, and the media files in these folders.")
    ] = None,
    list_file: Annotated[
        Path | None, Option("--input", "-i", help="Read the paths from this file, which has one path per line.")
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a track list of media files, with the measured duration of each file.

    Example: `afbench tracks music -o tracks.csv`
    """
    from afbench.corpus.listing import list_track_rows

    rows = list_track_rows(paths or (), output, list_file=list_file, threads=threads, scheduler=scheduler)
    hours = sum(seconds for _, _, seconds in rows) / 3600
    log.info("Listed %s (%.1f h) in %s.", plural(len(rows), "track"), hours, output)


def tracks_fma(
    metadata: Annotated[Path, Argument(help="Read FMA's metadata from this `raw_tracks.csv` file.")],
    output: _Output,
    fma_path: Annotated[
        Path, Option("--fma-path", "-f", help="Look for the audio in this `fma_full` or `fma_large` folder.")
    ] = Path(),
    threads: Threads = None,
) -> None:
    """Write a track list of the freely licensed tracks in the Free Music Archive (FMA) dataset.

    Example: `afbench tracks-fma fma_metadata/raw_tracks.csv fma_tracks.csv -f fma_full`
    """
    listed = afbench.list_fma_tracks(metadata, output, fma_path=fma_path, threads=threads)
    log.info("Listed %s in %s.", plural(len(listed), "track"), output)


def filter(
    track_list: Annotated[Path, Argument(help="Read the tracks from this track list.")],
    output: _Output,
    matches: Annotated[
        Path | None,
        Option(
            "--matches",
            "-m",
            help="Find the duplicates with this matches file, which comes from matching the tracks against each other. "
            "By default, afbench runs its baseline matcher to get those matches.",
        ),
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Remove duplicates from a track list, including re-encoded copies and excerpts of other tracks.

    If the output is `NAME.csv`, the file `NAME.dropped.csv` lists each removed track and the reason for removing it.

    Example: `afbench filter tracks.csv distinct.csv`
    """
    result = afbench.filter_tracks(track_list, output, matches=matches, threads=threads, scheduler=scheduler)
    log.info("Kept %s in %s.", plural(len(result.kept), "track"), output)
