"""The commands `playback` and `rerecord`, which re-record a dataset through a real loudspeaker and microphone."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import afbench
from afbench.cli.options import Dataset
from afbench.common.errors import log, plural


def playback(
    dataset: Dataset,
    output: Annotated[Path, Option("--output", "-o", help="Write the audio to this `.wav` or `.flac` file.")],
) -> None:
    """Write a dataset's queries as one long audio file, which you can play and record.

    Each query is preceded by a marker, which is a short sound that identifies the query.
    Pass your recording to `afbench rerecord`.

    Example: `afbench playback hard -o play.wav`
    """
    written = afbench.playback(dataset, output)
    log.info("%s has %s (%.1f min).", output, plural(written.queries, "query", "queries"), written.seconds / 60)
    log.info("Play it and record it, then run: afbench rerecord %s RECORDING --out FOLDER", dataset)


def rerecord(
    dataset: Annotated[
        Path,
        Argument(help="Read the original dataset, which you gave to `afbench playback`, from this folder or zip file."),
    ],
    takes: Annotated[
        list[Path],
        Argument(
            help="Cut the queries from these audio or video files, which you recorded while playing the playback file."
        ),
    ],
    out: Annotated[Path, Option(help="Write the re-recorded dataset to this new folder.")],
) -> None:
    """Create an annotated dataset from recordings of a file that `afbench playback` wrote.

    The queries are located by their markers, which are short sounds that `afbench playback` puts between them. A query
    is skipped, with a warning, if it was not recorded in full and without a break, or if its markers are not found.

    Example: `afbench rerecord hard take.m4a --out phone`
    """
    rerecorded = afbench.rerecord(dataset, takes, out)
    for take in rerecorded.takes:
        found = f"{plural(take.marks, 'marker')} found, {plural(take.queries, 'query', 'queries')} cut"
        log.info("%s: %s, clock drift %+d ppm.", take.name, found, round(take.clock_ppm))
    played = plural(len(rerecorded.queries) + len(rerecorded.left_out), "query", "queries")
    log.info("%s has %s of the %s that were played.", out, f"{len(rerecorded.queries):,}", played)
