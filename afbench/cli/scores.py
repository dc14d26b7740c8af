"""Commands that score one matcher."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import afbench
from afbench.cli import options
from afbench.common.outputs import Kind, check_output

_Level = Literal["files", "boxes", "seconds", "all", "coverage", "events", "structure", "effort", "full"]
_LEVEL_HELP = "files, boxes, seconds, or all three; coverage, events, structure, effort; or full, for every one."
_Agreement = Literal["unanimity", "majority", "single"]


def evaluate(
    annotation_file: options.OptionalAnnotations = None,
    matches_file: options.Matches = Path("matches.csv"),
    dataset: options.ScoredDataset = None,
    output: Annotated[
        Path | None, Option("--output-csv-file", "-o", help="Write the rows here, not on screen.")
    ] = None,
    level: Annotated[_Level, Option("--level", "-l", metavar="LEVEL", help=_LEVEL_HELP)] = "all",
    form: options.TextOrJson = "text",
    summary: Annotated[
        bool, Option("--summary", help="Only TOTAL and the tags, with intervals; pooled where there are counts.")
    ] = False,
    average: Annotated[
        Literal["pairs", "pooled"] | None, Option(help="The mean of the pairs' rates, or the rates of summed counts.")
    ] = None,
    resolution: options.Resolution = None,
    min_score: options.MinScore = None,
    pex_compat: options.PexCompat = False,
    min_iou: Annotated[float, Option(help="The overlap that makes a match an annotation's event.")] = 0.5,
    windows: options.Windows = None,
    frame_size: options.FrameSize = 0.1,
    review_window: Annotated[float, Option(help="Seconds that the effort level's percentile policy sees.")] = 60,
    agreement: Annotated[
        _Agreement | None,
        Option(metavar="LEVEL", help="For BAF: unanimity, majority or single.", show_default="unanimity"),
    ] = None,
    seed: options.Seed = 0,
) -> None:
    """Score a matcher's output against the annotations.

    Example: `afbench evaluate --dataset hard -m matches.csv --summary`
    """
    from afbench.evaluation.truth import truth_file
    from afbench.reporting import data, text

    if output:
        check_output(output, Kind.SCORES, truth_file(annotation_file, dataset), matches_file, dataset)
    result = afbench.evaluate(
        annotation_file,
        matches_file,
        dataset=dataset,
        level=level,
        pex_compat=pex_compat,
        average=average or ("pooled" if summary else None),
        resolution=resolution,
        min_score=min_score,
        min_iou=min_iou,
        windows=windows,
        frame_size=frame_size,
        review_window=review_window,
        agreement=agreement,
        intervals=summary,
        seed=seed,
    )
    if summary:
        from afbench.reporting.summary import summarised, summary_parts
        from afbench.reporting.terminal import show

        result = summarised(result)
    if output:
        data.write_csv(result, output)
    if form == "json":
        print(json.dumps(data.as_json(result), allow_nan=False))
    elif summary:
        show(summary_parts(result))
    elif not output:
        sys.stdout.writelines(text.text_blocks(result))


def explain(
    query_id: Annotated[str, Argument(help="The query to draw.")],
    annotation_file: options.OptionalAnnotations = None,
    matches_file: options.Matches = Path("matches.csv"),
    dataset: Annotated[Path | None, Option(help="The dataset's folder or zip, in place of `-a`.")] = None,
    resolution: options.Resolution = None,
    min_score: options.MinScore = None,
    pex_compat: options.PexCompat = False,
) -> None:
    """Draw which seconds of one query counted as TP, FP, FN and UP.

    Example: `afbench explain --dataset hard -m matches.csv query0003`
    """
    from afbench.evaluation.explain import explain
    from afbench.evaluation.rules import Rules
    from afbench.reporting.explanation import explanation_lines
    from afbench.reporting.terminal import show

    show(
        explanation_lines(
            explain(annotation_file, matches_file, dataset, query_id, Rules(pex_compat, resolution, min_score))
        )
    )


def timeline(
    reference: Annotated[Path, Argument(help="The true labels, or event times.")],
    estimate: Annotated[Path, Argument(help="The labels, or event times, to score.")],
    form: options.TextOrJson = "text",
    windows: options.Windows = None,
    frame_size: options.FrameSize = 0.1,
) -> None:
    """Score the boundaries and structure of two label files, or two lists of onsets (within 0.05 s).

    Example: `afbench timeline truth.lab estimate.lab`
    """
    scores = afbench.timeline(reference, estimate, windows=windows, frame_size=frame_size)
    print(json.dumps(scores) if form == "json" else "\n".join(f"{key:22}{value:8.4f}" for key, value in scores.items()))
