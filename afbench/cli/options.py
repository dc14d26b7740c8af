"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

TrackLists = Annotated[list[Path], Argument(help="Track lists, from `afbench tracks`.")]
Dataset = Annotated[Path, Argument(help="A dataset: its folder or its zip.")]
Threads = Annotated[int | None, Option("--threads", "-T", help="Workers.", show_default="all usable cores")]
Annotations = Annotated[Path, Option("--annotation-file", "-a", help="The truth; `-` is standard input.")]
OptionalAnnotations = Annotated[
    Path | None, Option("--annotation-file", "-a", help="The truth.", show_default="annotations.csv, or the dataset's")
]
ScoredDataset = Annotated[
    Path | None, Option(help="The dataset's folder or zip, in place of `-a`. It adds false alarms and exact times.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.")]
Link = Annotated[
    bool,
    Option(
        "--link",
        help="Hand over links to the references, not copies. A matcher that writes to them then changes your music.",
    ),
]
Approximate = Annotated[
    bool, Option("--approximate", help="Search embeddings with faiss, which is faster in a large catalogue.")
]
Matches = Annotated[
    Path, Option("--matches-file", "-m", help="What the matcher found: a CSV or its own output; `-` is standard input.")
]
