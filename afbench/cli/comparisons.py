"""Commands that compare matchers."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal, Unpack

from typer import Argument, Option

import afbench
from afbench.cli import scoring_options as rules
from afbench.cli.options import OptionalAnnotations, ScoredDataset, Threads
from afbench.common.errors import log
from afbench.scoring.levels import LEVEL_NAMES, LevelName
from afbench.scoring.options import ScoringKeywords

_Outputs = Annotated[list[Path], Argument(help="Each matcher's matches file, or its own output.")]
_Level = Annotated[
    LevelName | None,
    Option(
        "--level", "-l", metavar="LEVEL", help=f"{', '.join(LEVEL_NAMES)}.", show_default="seconds, if all have times"
    ),
]
_Metric = Annotated[
    Literal["f_score", "f1", "recall", "precision"],
    Option(
        parser=str,
        metavar="RATE",
        help="Rank by f_score, f1 (as run does), recall, precision, or another rate of the level.",
    ),
]
_Precision = Annotated[float, Option(help="Give recall at this precision.")]
_FalseAlarms = Annotated[
    str | None,
    Option(metavar="RATE", help="Count each matcher within this budget, as in 2/h or 1/day. Needs --dataset."),
]
_Related = Annotated[
    Path | None,
    Option(metavar="PATH", help="A CSV of track_id,reference_id whose matches are not false. Needs --false-alarms."),
]


@rules.as_flags
def compare(
    matches: _Outputs,
    annotations: OptionalAnnotations = None,
    dataset: ScoredDataset = None,
    form: rules.TableFormat = "text",
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    false_alarms: _FalseAlarms = None,
    related: _Related = None,
    **options: Unpack[ScoringKeywords],
) -> None:
    """Rank matchers, with intervals and paired tests.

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
    if form == "json":
        print(json.dumps(asdict(result), allow_nan=False))
        return
    from afbench.reporting.comparison import comparison_notes, comparison_tables
    from afbench.reporting.terminal import show_tables

    show_tables(form, [result.verdict], comparison_tables(result), comparison_notes(result), result.signature)


@rules.as_flags
def report(
    matches: _Outputs,
    output: Annotated[Path, Option("--output", "-o", help="The HTML file to write.")],
    annotations: OptionalAnnotations = None,
    dataset: Annotated[Path | None, Option(help="The dataset's folder or zip, for clips and false alarms.")] = None,
    figure_dir: Annotated[Path | None, Option("--figures", help="Also save each plot here, as SVG and PNG.")] = None,
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    false_alarms: _FalseAlarms = None,
    related: _Related = None,
    threads: Threads = None,
    **options: Unpack[ScoringKeywords],
) -> None:
    """Write one self-contained page that compares matchers.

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
