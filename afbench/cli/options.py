"""Arguments and options that several commands share, as annotated types for Typer."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

TrackLists = Annotated[
    list[Path], Argument(help="Read the tracks from these track lists, which `afbench tracks` writes.")
]
Dataset = Annotated[Path, Argument(help="Use the dataset in this folder or zip file.")]
Threads = Annotated[
    int | None, Option("--threads", "-T", help="Use this many parallel workers.", show_default="all usable cores")
]
Annotations = Annotated[
    Path,
    Option(
        "--annotation-file",
        "-a",
        help="Read the annotations (the ground truth) from this file, or from standard input if it is `-`.",
    ),
]
OptionalAnnotations = Annotated[
    Path | None,
    Option(
        "--annotation-file",
        "-a",
        help="Read the annotations (the ground truth) from this file.",
        show_default="annotations.csv, or the dataset's",
    ),
]
ScoredDataset = Annotated[
    Path | None,
    Option(
        help="Score against the dataset in this folder or zip file, instead of using `-a`. afbench can then also count "
        "false alarms per hour. It can also use the dataset's exact annotation times, whereas `annotations.csv` has "
        "times that are rounded to whole seconds."
    ),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Distribute the work over the Dask cluster whose scheduler has this address."),
]
Link = Annotated[
    bool,
    Option(
        "--link",
        help="Save disk space by giving the matcher links to the reference files, instead of copies. If the matcher "
        "writes to its input files, it will then modify your music.",
    ),
]
Approximate = Annotated[
    bool,
    Option("--approximate", help="Use the faiss library's approximate search, which is faster for many embeddings."),
]
Matches = Annotated[
    Path,
    Option(
        "--matches-file",
        "-m",
        help="Read the matches from this file, or from standard input if it is `-`. The file may be a matches CSV or "
        "a supported matcher's native output.",
    ),
]
