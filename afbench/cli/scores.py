"""Commands that score one matcher."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import afbench
from afbench.cli.options import Annotations, Matches, MinScore, PexCompat, Resolution, TextOrJson
from afbench.common.files import refuse_to_replace

_Level = Literal["files", "boxes", "seconds", "all"]


def evaluate(
    annotation_file: Annotations = Path("annotations.csv"),
    matches_file: Matches = Path("matches.csv"),
    output: Annotated[
        Path | None, Option("--output-csv-file", "-o", help="Write the rows here, not to the screen.")
    ] = None,
    level: Annotated[_Level, Option("--level", "-l", help="`all` is files, boxes and seconds.")] = "all",
    form: TextOrJson = "text",
    average: Annotated[
        Literal["pairs", "pooled"] | None, Option(help="The mean of the pairs' rates, or the rates of summed counts.")
    ] = None,
    resolution: Resolution = None,
    min_score: MinScore = None,
    pex_compat: PexCompat = False,
) -> None:
    """Score a matcher's output against the annotations.

    Example: `afbench evaluate -a hard/annotations.csv -m matches.csv`
    """
    from afbench.reporting import data, text

    if output:
        refuse_to_replace(output, annotation_file, matches_file)
    result = afbench.evaluate(
        annotation_file,
        matches_file,
        level=level,
        pex_compat=pex_compat,
        average=average,
        resolution=resolution,
        min_score=min_score,
    )
    if output:
        data.write_csv(result, output, average)
    if form == "json":
        print(json.dumps(data.as_json(result), allow_nan=False))
    elif not output:
        sys.stdout.writelines(text.text_blocks(result, average))
