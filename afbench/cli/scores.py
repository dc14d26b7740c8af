"""Commands that score one matcher."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal, Unpack, get_args

from typer import Argument, Option

import afbench
from afbench.cli import scoring_options as rules
from afbench.cli.options import Approximate, Matches, OptionalAnnotations, ScoredDataset
from afbench.common.choices import Average, Task
from afbench.common.errors import UsageError, log
from afbench.common.outputs import Kind, check_output
from afbench.scoring.levels import LEVEL_NAMES, LevelChoice
from afbench.scoring.options import ScoringKeywords, ScoringOptions, SecondsKeywords

_LEVEL_HELP = f"{', '.join(LEVEL_NAMES)}; all, for the first three; or full, for every one."


@rules.as_flags
def evaluate(
    annotations: OptionalAnnotations = None,
    matches: Matches = Path("matches.csv"),
    dataset: ScoredDataset = None,
    output: Annotated[
        Path | None, Option("--output-csv-file", "-o", help="Write the rows here, not on screen.")
    ] = None,
    level: Annotated[LevelChoice, Option("--level", "-l", metavar="LEVEL", help=_LEVEL_HELP)] = "all",
    form: rules.TableFormat = "text",
    summary: Annotated[bool, Option("--summary", help="Only the totals and the weakest tags, with intervals.")] = False,
    all_tags: Annotated[bool, Option("--all-tags", help="A summary with every tag.")] = False,
    average: Annotated[
        Average | None, Option(help="The mean of the pairs' rates, or the rates of summed counts.")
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
    summary = summary or all_tags or form in ("markdown", "latex")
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
    if form == "json":
        print(json.dumps(csv_and_json.as_json(result), allow_nan=False))
    elif summary:
        show_tables(form, [], summary_tables(result, all_tags), summary_notes(result, all_tags), result.signature)
    else:
        if not output:
            sys.stdout.writelines(pex_text.text_blocks(result))
            sys.stdout.flush()
        log.info("%s", "\n".join(pex_text.reading_aid(result)))


@rules.as_flags
def explain(
    query_id: Annotated[str, Argument(help="The query to draw.")],
    annotations: OptionalAnnotations = None,
    matches: Matches = Path("matches.csv"),
    dataset: Annotated[Path | None, Option(help="The dataset's folder or zip, in place of `-a`.")] = None,
    **options: Unpack[SecondsKeywords],
) -> None:
    """Draw which seconds of one query counted as TP, FP, FN and UP.

    Example: `afbench explain --dataset hard -m matches.csv query0003`
    """
    explanation = afbench.explain(query_id, annotations, matches, dataset=dataset, **options)
    from afbench.reporting.explanation import explanation_lines
    from afbench.reporting.terminal import show

    show(explanation_lines(explanation))


def timeline(
    reference: Annotated[Path, Argument(help="The true labels, or event times.")],
    estimate: Annotated[Path, Argument(help="The labels, or event times, to score.")],
    form: Annotated[Literal["text", "json"], Option("--format", help="How to print the result.")] = "text",
    task: Annotated[
        Task | None,
        Option(
            metavar="NAME", help=f"{', '.join(get_args(Task))}.", show_default="segment, or onset for lists of times"
        ),
    ] = None,
    windows: rules.Windows = None,
    frame_size: rules.FrameSize = ScoringOptions.frame_size,
    threshold: Annotated[
        float | None,
        Option(help="Onsets: the least strength accepted before any correction. Melody: the least confidence."),
    ] = None,
    hop: Annotated[
        float | None, Option(help="Onsets: the estimate has one value a line, this many seconds apart.")
    ] = None,
    review_window: Annotated[float, Option(help="Onsets: the seconds that the percentile policy sees.")] = 1.5,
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
    print(
        json.dumps(scores)
        if form == "json"
        else "\n".join(f"{key:{width}}{value:8.4f}" for key, value in scores.items())
    )


def hit_rates(
    folder: Annotated[Path, Argument(help="The embedding files of neural-audio-fp, or of neural-music-fp.")],
    test_ids: Annotated[
        str | None,
        Option(
            "--test-ids",
            "--test_ids",
            "-t",
            help="The query rows at which trials start: a file, a number of them to draw, `all` or `icassp`.",
            show_default="all",
        ),
    ] = None,
    dummy_dir: Annotated[
        Path | None, Option("--dummy-dir", "--emb_dummy_dir", help="The folder of `dummy_db.mm`, if it is elsewhere.")
    ] = None,
    lengths: Annotated[
        str | None, Option("--lengths", "--test_seq_len", help="Rows in a trial.", show_default="1,3,5,9,11,19")
    ] = None,
    neighbours: Annotated[
        int, Option("--neighbours", "--k_probe", "-k", help="Nearest rows that each query row puts forward.")
    ] = 20,
    clip_rows: Annotated[int, Option(help="Rows in one clip, whose trials are not independent.")] = 59,
    ground_truth: Annotated[
        Path | None, Option(help="neural-music-fp's `ground_truth.csv`, if it is elsewhere.")
    ] = None,
    approximate: Approximate = False,
    form: rules.TableFormat = "text",
    seed: Annotated[int, Option(help="Of the resampling, and of test ids that are drawn.")] = 0,
) -> None:
    """Hit rates by query length, in place of neural-audio-fp's `eval_faiss.py`.

    Example: `afbench hit-rates logs/emb/my_model/100 --test-ids test_ids_icassp2021.npy`
    """
    try:
        rows = None if lengths is None else [int(word) for word in lengths.replace(",", " ").split()]
    except ValueError:
        raise UsageError(f"--lengths {lengths} cannot be read; write it as 1,3,5.") from None
    result = afbench.hit_rates(
        folder,
        lengths=rows,
        test_ids=test_ids,
        dummy_dir=dummy_dir,
        neighbours=neighbours,
        clip_rows=clip_rows,
        ground_truth=ground_truth,
        approximate=approximate,
        seed=seed,
    )
    sizes = {"trials": result.trials, "clips": result.clips, "catalogue_rows": result.catalogue_rows}
    if form == "json":
        print(json.dumps({"lengths": result.lengths, **result.rates, **sizes}))
        return
    from afbench.reporting.tables import TextTable, percent
    from afbench.reporting.terminal import show_tables

    names = [name for name in result.rates if not name.endswith(("_low", "_high"))]
    columns = [{name: values[at] for name, values in result.rates.items()} for at in range(len(result.lengths))]
    cells = [[name, *(percent(column, name) for column in columns)] for name in names]
    table = TextTable(
        "Hit rate by query length in rows, in percent, with 95% intervals", ["", *map(str, result.lengths)], cells
    )
    facts = {"afbench": afbench.__version__, "search": "approximate" if approximate else "exact", **sizes}
    if neighbours != 20:
        facts["neighbours"] = neighbours
    show_tables(form, [], [table], [], "|".join(f"{key}:{value}" for key, value in facts.items()))
