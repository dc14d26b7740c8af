"""The commands `compare` and `report`, which compare several matchers on one dataset."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal, Unpack

from typer import Argument, Option

import afbench
from afbench.cli import scoring_options
from afbench.cli.options import OptionalAnnotations, ScoredDataset, Threads
from afbench.common.errors import log
from afbench.scoring.levels import LEVEL_NAMES, LevelName
from afbench.scoring.options import ScoringKeywords

_Outputs = Annotated[
    list[Path],
    Argument(
        help="Compare these files, one for each matcher. Each may be a matches CSV or a supported matcher's native "
        "output."
    ),
]
_Level = Annotated[
    LevelName | None,
    Option(
        "--level",
        "-l",
        metavar="LEVEL",
        help=f"Compare at this scoring level: {', '.join(LEVEL_NAMES)}.",
        show_default="seconds, if all files have times",
    ),
]
_Metric = Annotated[
    Literal["f_score", "f1", "recall", "precision"],
    Option(
        parser=str,
        metavar="METRIC",
        help="Rank the matchers by this metric: `f_score` (which weights precision nine times as much as recall), "
        "`f1` (which `afbench run` uses), `recall`, `precision`, or another metric that the scoring level reports.",
    ),
]
_Precision = Annotated[
    float, Option(help="Also report each matcher's recall at a threshold that gives at least this precision.")
]
_FalseAlarms = Annotated[
    str | None,
    Option(
        metavar="RATE",
        help="Score each matcher at a threshold that meets this false-alarm budget, such as `2/h` or `1/day`. This "
        "option requires `--dataset`.",
    ),
]
_Related = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        help="Read pairs of related tracks, such as a song and its remix, from this CSV file. It has the columns "
        "`track_id` and `reference_id`. Matches between the two tracks of a pair do not count as false alarms. This "
        "option requires `--false-alarms`.",
    ),
]


@scoring_options.as_flags
def compare(
    matches: _Outputs,
    annotations: OptionalAnnotations = None,
    dataset: ScoredDataset = None,
    output_format: scoring_options.TableFormat = "text",
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    false_alarms: _FalseAlarms = None,
    related: _Related = None,
    **options: Unpack[ScoringKeywords],
) -> None:
    """Rank matchers on one dataset, with confidence intervals and significance tests.

    Example: `afbench compare --dataset hard mine.csv baseline.csv`
    """
    result = afbench.compare(
        annotations,
        matches,
        dataset=dataset,
        level=level,
        metric=metric,
        precision=precision,
        false_alarms=false_alarms,
        related=related,
        **options,
    )
    if output_format == "json":
        print(json.dumps(asdict(result), allow_nan=False))
        return
    from afbench.reporting.comparison import alarm_notes, comparison_tables
    from afbench.reporting.terminal import show_tables

    show_tables(output_format, [result.verdict], comparison_tables(result), alarm_notes(result), result.signature)


@scoring_options.as_flags
def report(
    matches: _Outputs,
    output: Annotated[Path, Option("--output", "-o", help="Write the HTML page to this file.")],
    annotations: OptionalAnnotations = None,
    dataset: Annotated[
        Path | None,
        Option(
            help="Score against the dataset in this folder or zip file. This also adds audio clips and false alarms "
            "per hour to the page."
        ),
    ] = None,
    figure_dir: Annotated[
        Path | None, Option("--figures", help="Also save each plot in this folder, as SVG and PNG.")
    ] = None,
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    false_alarms: _FalseAlarms = None,
    related: _Related = None,
    threads: Threads = None,
    **options: Unpack[ScoringKeywords],
) -> None:
    """Write a self-contained HTML page that compares matchers on one dataset.

    Example: `afbench report --dataset hard mine.csv baseline.csv -o report.html`
    """
    page = afbench.report(
        annotations,
        matches,
        output,
        dataset=dataset,
        figure_dir=figure_dir,
        level=level,
        metric=metric,
        precision=precision,
        false_alarms=false_alarms,
        related=related,
        threads=threads,
        **options,
    )
    log.info("Wrote %s.", page)
