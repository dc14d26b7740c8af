"""Commands that make track lists."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import afbench
from afbench.cli.options import Scheduler, Threads
from afbench.common.errors import log, plural

_Output = Annotated[Path, Argument(help="The track list to write.")]


def tracks(
    output: Annotated[Path, Option("--output", "-o", help="The track list to write.")],
    paths: Annotated[list[Path] | None, Argument(help="Media files, or folders to search.")] = None,
    list_file: Annotated[Path | None, Option("--input", "-i", help="A file of paths, one a line.")] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """List media files with their real durations.

    Example: `afbench tracks music -o tracks.csv`
    """
    listed = afbench.list_tracks(paths or (), output, list_file=list_file, threads=threads, scheduler=scheduler)
    log.info("Listed %s (%.1f h) in %s.", plural(len(listed), "track"), listed["track_duration"].sum() / 3600, output)


def tracks_fma(
    metadata: Annotated[Path, Argument(help="FMA's `raw_tracks.csv`.")],
    output: _Output,
    fma_path: Annotated[Path, Option("--fma-path", "-f", help="The `fma_full` or `fma_large` folder.")] = Path(),
    threads: Threads = None,
) -> None:
    """List the freely licensed tracks of the Free Music Archive dataset.

    Example: `afbench tracks-fma fma_metadata/raw_tracks.csv fma_tracks.csv -f fma_full`
    """
    listed = afbench.list_fma_tracks(metadata, output, fma_path=fma_path, threads=threads)
    log.info("Listed %s in %s.", plural(len(listed), "track"), output)


def filter(
    track_list: Annotated[Path, Argument(help="The track list to read.")],
    output: _Output,
    matches: Annotated[
        Path | None, Option("--matches", "-m", help="Matches between the tracks, if you have them.")
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Drop references that match each other: copies, re-encodings and excerpts.

    What was dropped, and why, is written beside the output.

    Example: `afbench filter tracks.csv distinct.csv`
    """
    result = afbench.filter_tracks(track_list, output, matches=matches, threads=threads, scheduler=scheduler)
    log.info("Kept %s in %s.", plural(len(result.kept), "track"), output)
