"""The commands that score one matcher's or algorithm's output: `evaluate`, `explain`, `timeline` and `hit-rates`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal, Unpack, get_args

from typer import Argument, Option

import afbench
from afbench.cli import scoring_options
from afbench.cli.options import Approximate, Matches, OptionalAnnotations, ScoredDataset
from afbench.common.choices import Average, Task
from afbench.common.errors import UsageError, log
from afbench.common.outputs import Kind, check_output
from afbench.scoring.levels import LEVEL_NAMES, LevelChoice
from afbench.scoring.options import ScoringKeywords, ScoringOptions, SecondsKeywords

_LEVEL_HELP = (
    f"Use this scoring level, which decides what is counted as right or wrong: {', '.join(LEVEL_NAMES)}. Choosing "
    "`seconds` also prints the results of `boxes`, which compares matches and annotations as rectangles in a plot of "
    "reference time against query time. Despite its name, `all` selects only `files`, `boxes` and `seconds`. Use "
    "`full` for every scoring level."
)


@scoring_options.as_flags
def evaluate(
    annotations: OptionalAnnotations = None,
    matches: Matches = Path("matches.csv"),
    dataset: ScoredDataset = None,
    output: Annotated[
        Path | None,
        Option("--output-csv-file", "-o", help="Write the results to this CSV file instead of printing every row."),
    ] = None,
    level: Annotated[LevelChoice, Option("--level", "-l", metavar="LEVEL", help=_LEVEL_HELP)] = "all",
    output_format: scoring_options.TableFormat = "text",
    summary: Annotated[
        bool,
        Option("--summary", help="Print only the totals and the distortions on which the matcher did worst."),
    ] = False,
    all_tags: Annotated[
        bool, Option("--all-tags", help="Print the summary with a row for every tag (kind of distortion).")
    ] = False,
    average: Annotated[
        Average | None,
        Option(
            help="Choose how the totals are computed. `pairs` computes recall, precision and F for each "
            "query-reference pair, and averages the results. `pooled` adds up the counts of all pairs first, and "
            "computes the metrics from the sums."
        ),
    ] = None,
    **options: Unpack[ScoringKeywords],
) -> None:
    """Score a matcher's output against the annotations.

    Example: `afbench evaluate --dataset hard -m matches.csv --summary`
    """
    from afbench.evaluation.truth import truth_file
    from afbench.reporting import csv_and_json, pex_text

    if output:
        check_output(output, Kind.SCORES, truth_file(annotations, dataset), matches, dataset)
    summary = summary or all_tags or output_format in ("markdown", "latex")
    average = average or ("pooled" if summary else None)
    result = afbench.evaluate(
        annotations, matches, dataset=dataset, level=level, average=average, intervals=summary, **options
    )
    if summary:
        from afbench.reporting.summary import summarised, summary_notes, summary_tables
        from afbench.reporting.terminal import show_tables

        result = summarised(result)
    if output:
        csv_and_json.write_csv(result, output)
    if output_format == "json":
        print(json.dumps(csv_and_json.as_json(result), allow_nan=False))
    elif summary:
        show_tables(
            output_format, [], summary_tables(result, all_tags), summary_notes(result, all_tags), result.signature
        )
    else:
        if not output:
            sys.stdout.writelines(pex_text.text_blocks(result))
            sys.stdout.flush()
        log.info("%s", "\n".join(pex_text.explanatory_lines(result)))


@scoring_options.as_flags
def explain(
    query_id: Annotated[str, Argument(help="Explain the query with this id.")],
    annotations: OptionalAnnotations = None,
    matches: Matches = Path("matches.csv"),
    dataset: Annotated[
        Path | None,
        Option(help="Read the annotations from the dataset in this folder or zip file, instead of using `-a`."),
    ] = None,
    **options: Unpack[SecondsKeywords],
) -> None:
    """Show a timeline of one query, with the seconds that were found, missed or falsely matched.

    Example: `afbench explain --dataset hard -m matches.csv query0003`
    """
    explanation = afbench.explain(query_id, annotations, matches, dataset=dataset, **options)
    from afbench.reporting.explanation import explanation_lines
    from afbench.reporting.terminal import show

    show(explanation_lines(explanation))


def timeline(
    reference: Annotated[Path, Argument(help="Read the true labels or event times from this file.")],
    estimate: Annotated[Path, Argument(help="Read the estimated labels or event times from this file.")],
    output_format: Annotated[
        Literal["text", "json"], Option("--format", help="Print the result in this format.")
    ] = "text",
    task: Annotated[
        Task | None,
        Option(
            metavar="NAME",
            help=f"Score this kind of estimate: {', '.join(get_args(Task))}.",
            show_default="segment, or onset for lists of times",
        ),
    ] = None,
    windows: scoring_options.Windows = None,
    frame_size: scoring_options.FrameSize = ScoringOptions.frame_size,
    threshold: Annotated[
        float | None,
        Option(
            help="For onsets, accept those with at least this strength. For a melody, treat frames with at least this "
            "confidence as voiced."
        ),
    ] = None,
    hop: Annotated[
        float | None,
        Option(
            help="For onsets, treat the estimate as a detection function with one value per line. This option gives "
            "the seconds between values."
        ),
    ] = None,
    review_window: Annotated[
        float,
        Option(
            help="Compare each onset's strength with the other onsets in a surrounding window of this many seconds. "
            "This affects only the metric `r_tc_percentile`, which estimates the work of correcting the onsets by hand."
        ),
    ] = 1.5,
) -> None:
    """Score an estimate of segments, onsets, beats, chords, a melody or patterns.

    Example: `afbench timeline truth.lab estimate.lab`
    """
    scores = afbench.timeline(
        reference,
        estimate,
        task=task,
        windows=windows,
        frame_size=frame_size,
        threshold=threshold,
        hop=hop,
        review_window=review_window,
    )
    width = max(22, *(len(key) + 1 for key in scores))
    if output_format == "json":
        print(json.dumps(scores))
    else:
        print("Each line shows one metric that compares the estimate with the ground truth, followed by its value.")
        print("Precision, recall and F-measure range from 0 to 1, and higher is better.\n")
        print("\n".join(f"{key:{width}}{value:8.4f}" for key, value in scores.items()))


def hit_rates(
    folder: Annotated[
        Path, Argument(help="Read the embedding files of neural-audio-fp or neural-music-fp from this folder.")
    ],
    test_ids: Annotated[
        str | None,
        Option(
            "--test-ids",
            "--test_ids",
            "-t",
            help="Choose the rows of the query embeddings at which trials start. Pass a file of row numbers, an "
            "integer N to choose N rows at random, `all`, or `icassp` for the rows in `test_ids_icassp2021.npy`.",
            show_default="all",
        ),
    ] = None,
    dummy_dir: Annotated[
        Path | None,
        Option(
            "--dummy-dir",
            "--emb_dummy_dir",
            help="Read the distractors in `dummy_db.mm` from this folder, if they are not with the other embeddings.",
        ),
    ] = None,
    lengths: Annotated[
        str | None,
        Option(
            "--lengths",
            "--test_seq_len",
            help="Run trials of these lengths. Each length is a number of embedding rows, as in `1,3,5`.",
            show_default="1,3,5,9,11,19",
        ),
    ] = None,
    neighbours: Annotated[
        int,
        Option("--neighbours", "--k_probe", "-k", help="Retrieve this many nearest catalogue rows for each query row."),
    ] = 20,
    clip_rows: Annotated[
        int,
        Option(
            help="Assume that each query clip has this many embedding rows. Trials from the same clip are not "
            "independent, so the confidence intervals resample whole clips."
        ),
    ] = 59,
    ground_truth: Annotated[
        Path | None,
        Option(help="Read neural-music-fp's `ground_truth.csv` from this path, if it is not with the embeddings."),
    ] = None,
    approximate: Approximate = False,
    output_format: scoring_options.TableFormat = "text",
    seed: Annotated[
        int, Option(help="Use this random seed for the confidence intervals and for choosing trials at random.")
    ] = 0,
) -> None:
    """Compute hit rates by query length from embeddings, as neural-audio-fp's `eval_faiss.py` does.

    neural-audio-fp and neural-music-fp are neural fingerprinting projects. Their files have one embedding per row. Each
    trial takes a sequence of consecutive query rows, and searches for it among the rows of the catalogue.

    Example: `afbench hit-rates logs/emb/my_model/100 --test-ids test_ids_icassp2021.npy`
    """
    try:
        trial_lengths = None if lengths is None else [int(word) for word in lengths.replace(",", " ").split()]
    except ValueError:
        raise UsageError(
            f"--lengths {lengths} cannot be read; write whole numbers separated by commas, as in 1,3,5."
        ) from None
    result = afbench.hit_rates(
        folder,
        lengths=trial_lengths,
        test_ids=test_ids,
        dummy_dir=dummy_dir,
        neighbours=neighbours,
        clip_rows=clip_rows,
        ground_truth=ground_truth,
        approximate=approximate,
        seed=seed,
    )
    sizes = {"trials": result.trials, "clips": result.clips, "catalogue_rows": result.catalogue_rows}
    if output_format == "json":
        print(json.dumps({"lengths": result.lengths, **result.rates, **sizes}))
        return
    from afbench.reporting.tables import TextTable, percent
    from afbench.reporting.terminal import show_tables

    rate_names = [name for name in result.rates if not name.endswith(("_low", "_high"))]
    columns = []
    for index in range(len(result.lengths)):
        columns.append({name: values[index] for name, values in result.rates.items()})
    rows = [[name, *(percent(column, name) for column in columns)] for name in rate_names]
    caption = (
        "Each column is a query length, in embedding rows. Each cell is the percentage of trials in which the correct "
        "position is among the first 1, 3 or 10 candidates. An exact hit needs the correct row, and a near hit may be "
        "one row away. Brackets give 95% confidence intervals."
    )
    table = TextTable("Hit rate by query length", ["", *map(str, result.lengths)], rows, caption=caption)
    signature_parts = {"afbench": afbench.__version__, "search": "approximate" if approximate else "exact", **sizes}
    if neighbours != 20:
        signature_parts["neighbours"] = neighbours
    signature = "|".join(f"{key}:{value}" for key, value in signature_parts.items())
    show_tables(output_format, [], [table], [], signature)
