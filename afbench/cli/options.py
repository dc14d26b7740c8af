"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

TrackLists = Annotated[list[Path], Argument(help="Track lists, from `afbench tracks`.")]
Dataset = Annotated[Path, Argument(help="A dataset: its folder or its zip.")]
Threads = Annotated[int | None, Option("--threads", "-T", help="Workers.", show_default="all usable cores")]
Annotations = Annotated[Path, Option("--annotation-file", "-a", help="The truth; `-` is standard input.")]
OptionalAnnotations = Annotated[
    Path | None, Option("--annotation-file", "-a", help="The truth.", show_default="annotations.csv, or the dataset's")
]
ScoredDataset = Annotated[Path | None, Option(help="The dataset's folder or zip, for false alarms per hour.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Render on this Dask cluster.")]
Matches = Annotated[
    Path, Option("--matches-file", "-m", help="What the matcher found: a CSV or its own output; `-` is standard input.")
]
PexCompat = Annotated[bool, Option("--pex-compat", help="Give the numbers of Pex's script, not those of its manual.")]
Resolution = Annotated[float | None, Option(help="Snap times outward to this many seconds.", show_default="1")]
MinScore = Annotated[float | None, Option(help="Ignore matches whose `score` is lower.")]
TextOrJson = Annotated[Literal["text", "json"], Option("--format", help="How to print the result.")]
Seed = Annotated[int, Option(min=0, metavar="<int>", help="Of the resampling.")]
Windows = Annotated[
    list[float] | None,
    Option(
        "--window",
        metavar="<float>",
        help="Seconds within which a boundary is a hit; can be repeated.",
        show_default="0.5 and 3",
    ),
]
FrameSize = Annotated[float, Option(help="Seconds in a frame of the structure scores.")]
