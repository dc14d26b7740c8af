"""Export the matches or annotations of one query as a label file, for Audacity or for tools that read `.lab` files."""

from typing import get_args

from afbench.common.choices import LabelFormat
from afbench.common.errors import AfbenchError, UsageError, first_few, require_choice
from afbench.common.files import Files, PathLike, as_paths
from afbench.common.outputs import Kind, check_output
from afbench.common.segments import Label, TimeRange
from afbench.formats import FormOrTruth
from afbench.formats.converting import convert
from afbench.scoring.ranges import TICKS, ticks
from afbench.scoring.timelines import cut_in_the_middle, flatten_by_score
from afbench.tables.labels import write_labels
from afbench.tables.segments import top_ranked_matches
from afbench.tables.truth_table import kind_of_table


def export_labels(
    outputs: Files,
    output: PathLike,
    *,
    kind: LabelFormat = "lab",
    query_id: str | None = None,
    form: FormOrTruth | None = None,
    music_dir: PathLike | None = None,
) -> int:
    """Write one query's matches or annotations as a label file.

    Args:
        outputs: The files or folders to read. They contain a matcher's output, or annotations.
        output: The label file to write.
        kind: `audacity` for an Audacity label track, in which labels may overlap, or `lab` for a timeline with no
            overlaps. In a `lab` file, the match with the higher score wins where two overlap. If there are no scores,
            the overlap is split at its midpoint.
        query_id: The query to export. It is required if the input covers several queries.
        form: The format of the input, as in `convert`. By default, it is detected automatically.
        music_dir: The folder that contains the references, as in `import_recordings`. It is used only if the input is a
            truth table, which is a CSV file with the ground truth of a dataset that afbench did not generate.

    Returns:
        The number of labels that were written.

    Example:
        >>> afbench.export_labels("annotations.csv", "query.txt", kind="audacity", query_id="query0000")
        3
    """
    require_choice(kind, get_args(LabelFormat), "kind of label")
    sources = as_paths(outputs)
    check_output(output, Kind.LABELS, *sources)
    if form in (None, "baf") and any(kind_of_table(source) == "baf" for source in sources):
        # The annotations of BAF, a public dataset of TV broadcasts, are read as a plain table. By default, `convert`
        # would import them as a dataset, which requires the audio files.
        form = "csv"
    table = top_ranked_matches(convert(sources, form=form, music_dir=music_dir))
    name = first_few(sources)
    if "query_begin" not in table:
        raise AfbenchError(f"{name} has no query times, so it cannot be written as labels.")
    queries = sorted(set(table["query_id"]))
    if query_id is None and len(queries) > 1:
        raise UsageError(f"A label file holds one query; set --query to one of {first_few(queries)}.")
    if query_id is not None and query_id not in queries:
        raise AfbenchError(f"{name} has no row for {query_id!r}; choose among {first_few(queries) or 'none'}.")
    rows = table if query_id is None else table[table["query_id"] == query_id]
    times = map(TimeRange, ticks(rows["query_begin"]).tolist(), ticks(rows["query_end"]).tolist())
    labels = list(map(Label, times, rows["reference_id"]))
    if kind == "lab":
        labels = flatten_by_score(labels, rows["score"].tolist()) if "score" in rows else cut_in_the_middle(labels)
    write_labels(
        output, [Label(TimeRange(time.begin / TICKS, time.end / TICKS), text) for time, text in sorted(labels)]
    )
    return len(labels)
