"""Commands that compare matchers."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import afbench
from afbench.cli import options
from afbench.common.errors import log

_Outputs = Annotated[list[Path], Argument(help="Each matcher's matches file, or its own output.")]
_Level = Annotated[
    Literal["seconds", "coverage", "files", "events"] | None,
    Option(
        "--level",
        "-l",
        metavar="LEVEL",
        help="seconds, coverage, files or events.",
        show_default="seconds, if all have times",
    ),
]
_Metric = Annotated[
    Literal["f_score", "recall", "precision"], Option(metavar="NAME", help="Rank by f_score, recall or precision.")
]
_Precision = Annotated[float, Option(help="Give recall at this precision.")]


def compare(
    matches: _Outputs,
    annotations: options.OptionalAnnotations = None,
    dataset: options.ScoredDataset = None,
    form: Annotated[
        Literal["text", "markdown", "latex", "json"],
        Option("--format", metavar="NAME", help="text, markdown, latex or json."),
    ] = "text",
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    resolution: options.Resolution = None,
    min_score: options.MinScore = None,
    pex_compat: options.PexCompat = False,
    seed: options.Seed = 0,
) -> None:
    """Rank matchers, with intervals and paired tests.

    Example: `afbench compare -a hard/annotations.csv mine.csv baseline.csv`
    """
    result = afbench.compare(**{name: value for name, value in locals().items() if name != "form"})
    from afbench.reporting import comparison, terminal

    if form == "text":
        terminal.show(comparison.text_parts(result))
    elif form == "json":
        print(json.dumps(asdict(result), allow_nan=False))
    else:
        print(comparison.as_markdown(result) if form == "markdown" else comparison.as_latex(result))


def report(
    matches: _Outputs,
    output: Annotated[Path, Option("--output", "-o", help="The HTML file to write.")],
    annotations: options.OptionalAnnotations = None,
    dataset: Annotated[Path | None, Option(help="The dataset's folder or zip, for clips and false alarms.")] = None,
    figure_dir: Annotated[Path | None, Option("--figures", help="Also save each plot here, as SVG and PNG.")] = None,
    level: _Level = None,
    metric: _Metric = "f_score",
    precision: _Precision = 0.95,
    resolution: options.Resolution = None,
    min_score: options.MinScore = None,
    pex_compat: options.PexCompat = False,
    seed: options.Seed = 0,
    threads: options.Threads = None,
) -> None:
    """Write one self-contained page that compares matchers.

    Example: `afbench report -a hard/annotations.csv mine.csv baseline.csv --dataset hard -o report.html`
    """
    log.info("Wrote %s.", afbench.report(**locals()))
