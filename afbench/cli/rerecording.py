"""Commands that take a dataset through a real channel."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import afbench
from afbench.cli.options import Dataset
from afbench.common.errors import log, plural


def playback(
    dataset: Dataset,
    output: Annotated[Path, Option("--output", "-o", help="The file to write: `.wav` or `.flac`.")],
) -> None:
    """Write a dataset's queries as one long file, to be played and recorded.

    A mark before each query says which it is. Give the recording to `afbench rerecord`.

    Example: `afbench playback hard -o play.wav`
    """
    written = afbench.playback(dataset, output)
    log.info("%s has %s (%.1f min).", output, plural(written.queries, "query", "queries"), written.seconds / 60)
    log.info("Play it and record it, then run: afbench rerecord %s TAKE --out FOLDER", dataset)


def rerecord(
    dataset: Annotated[Path, Argument(help="The dataset that was played: its folder or its zip.")],
    takes: Annotated[list[Path], Argument(help="Recordings of the playback file, as audio or video.")],
    out: Annotated[Path, Option(help="A new folder for the dataset.")],
) -> None:
    """Cut a dataset, with true annotations, from recordings of a playback file.

    A query that is cut off or interrupted, or whose marks are not found, is left out and named.

    Example: `afbench rerecord hard take.m4a --out phone`
    """
    made = afbench.rerecord(dataset, takes, out)
    for take in made.takes:
        found = f"{plural(take.marks, 'mark')}, {plural(take.queries, 'query', 'queries')} cut"
        log.info("%s: %s, clock %+d ppm.", take.name, found, round(take.clock_ppm))
    played = plural(len(made.queries) + len(made.left_out), "query", "queries")
    log.info("%s has %s of the %s.", out, f"{len(made.queries):,}", played)
