"""Import a dataset of real recordings from a truth table.

A truth table is a user's ground truth, in the format of the SD-RR dataset, the BAF dataset or the pfann matcher. Each
row names a query (a recording) and the reference track that it contains, usually with times. This module finds the
audio files, converts the rows into afbench's annotations, and links the audio into a dataset's folder.

A row without a reference says that its query contains no music from the catalogue. If that row has times, it applies
only to that span of the query, which is called a *gap*. If none of a query's rows has a reference, the query is a
*negative query*, or *negative* for short, and any match in it is a false alarm.
"""

import functools
import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import parallel_map
from afbench.common.progress import with_progress
from afbench.dataset.layout import Layout, audio_files
from afbench.dataset.recording_columns import check_ambiguous_columns
from afbench.dataset.recording_links import Links, rounded_outward, was_converted
from afbench.dataset.recording_times import compute_row_times, note_rows, stated_query_range
from afbench.tables.columns import TAGS
from afbench.tables.segments import NO_MATCH, check_agreements
from afbench.tables.table import Cells
from afbench.tables.tag_column import join_tags, tag_headings, tags_in
from afbench.tables.truth_table import QUERY, REFERENCE, TruthTable, lenient_numbers, read_truth_table
from afbench.tables.writer import write_frame

# These cell values, in lower case, mean that a row has no reference.
_NO_REFERENCE = NO_MATCH | {"#n/a", "\\n", "negative", "no answer", "no reference"}


def import_recordings(
    truth_table: PathLike, output: PathLike | None = None, *, music_dir: PathLike | None = None
) -> pd.DataFrame:
    """Create a dataset from real recordings and a table of their ground truth.

    The audio files are linked into the dataset, and each file's name becomes its id.

    Args:
        truth_table: The path of a table in the format of SD-RR, pfann or BAF. A recording whose row has no reference
            becomes a negative query.
        output: The folder of the new dataset, or the path of its `annotations.csv`. By default, nothing is written.
        music_dir: The folder that the table's reference paths are relative to. The default is the table's folder. For
            pfann's `expected.csv`, pass the `music_dir` from pfann's `configs.json`. Only the tracks that the table
            names are linked from this folder.

    Returns:
        The annotations, with exact times in seconds, and with the table's `tags` column if it has one.

    Example:
        >>> list(afbench.import_recordings("truth.csv", "recorded")["reference_begin"])
        [0.0]
    """
    if music_dir is not None and not os.path.isdir(music_dir):
        raise AfbenchError(f"{music_dir} is not a folder; give --music-dir the folder that holds the references.")
    table_folder = Path(truth_table).parent
    layout = _layout_of(table_folder if output is None else output)
    if output is not None:
        _check_folder(layout, truth_table)
    truth = read_truth_table(truth_table)
    links = Links.of(layout, table_folder)
    truth, queries = _find_audio(truth, QUERY, table_folder, layout.queries, links)
    catalogue = links.user_audio(table_folder / layout.references.name) | links.user_audio(layout.references)
    is_negative = _negative_rows(truth, catalogue)
    positives, references = _find_audio(
        truth.only(~is_negative), REFERENCE, table_folder, layout.references, links, music_dir
    )
    _check_negatives(truth, is_negative)
    has_tags = np.asarray(tags_in(truth.rows)) != ""
    note_rows(truth, is_negative & has_tags, "the row has no reference, so its tags are not scored")
    exact = _annotations(positives, _gaps(truth, is_negative, queries), queries, references)
    if output is not None:
        queries |= _unlisted_negatives(truth, queries, table_folder, links)
        planned = links.plan(layout.queries, queries) | links.plan(layout.references, catalogue | references)
        with links.replaced_by(planned):
            write_frame(layout.exact, exact)
            write_frame(layout.annotations, rounded_outward(exact))
    return exact


def _layout_of(output: PathLike) -> Layout:
    """Return the dataset's paths, where `output` is either its folder or its annotation file."""
    if Path(output).suffix.lower() == ".csv" and not os.path.isdir(output):
        return Layout(Path(output), Path(output).parent / "queries")
    return Layout.of(output)


def _check_folder(layout: Layout, truth_table: PathLike) -> None:
    """Raise an error if writing the dataset would overwrite anything other than an earlier, unedited import."""
    if os.path.lexists(layout.root) and not layout.root.is_dir():
        raise AfbenchError(
            f"{layout.root} is a file, but a truth table becomes a dataset; choose a folder as the output."
        )
    for path in (layout.annotations, layout.exact):
        check_output(path, Kind.ANNOTATIONS, truth_table)
    if generated_file := next(filter(Path.exists, (layout.manifest, layout.recipe)), None):
        raise AfbenchError(f"{generated_file} belongs to a dataset that would be lost; choose another output folder.")
    existing = [path for path in (layout.annotations, layout.exact) if path.is_file() and path.stat().st_size]
    if existing and not was_converted(layout):
        raise AfbenchError(
            f"{existing[0]} was not made from a truth table, or has been edited since, and would be lost; "
            "move it, or choose another output folder."
        )


def _find_audio(
    truth: TruthTable, column: str, table_folder: Path, folder: Path, links: Links, music_dir: PathLike | None = None
) -> tuple[TruthTable, dict[str, Path]]:
    """Find the audio file for each name in `column` of the truth table.

    Return a copy of the table in which that column holds ids, and a mapping from those ids to files.

    `folder` is the dataset's `queries/` or `references/`. The first file that is found in these places is used:

    1. At the path in the cell, relative to `music_dir`, to `table_folder` or to the working folder.
    2. Anywhere under `music_dir`. From here on, files are looked up by id (the file name without its extension).
    3. In `folder`.
    4. In the `queries/` or `references/` folder beside the truth table.
    5. Among the links that an earlier import created in `folder`.
    """
    table = truth.rows
    cells = table.columns[column]
    user_files = links.user_audio(table_folder / folder.name) | links.user_audio(folder)
    linked = links.links_in(folder)
    music_by_id = functools.cache(lambda: _files_by_id(Path(music_dir)) if music_dir is not None else {})
    files: dict[str, Path] = {}
    first_lines = pd.Series(table.lines, list(table.ids(column))).groupby(level=0, sort=False).first()
    for cell, line in first_lines.items():
        name = id_of(str(cell))
        posix_path = str(cell).replace("\\", "/")
        candidates = [] if music_dir is None else [Path(music_dir, str(cell)), Path(music_dir, posix_path)]
        candidates += [table_folder / str(cell), table_folder / posix_path, Path(posix_path)]
        if not any(map(os.path.isfile, candidates)):
            same_id_files = music_by_id().get(name, [])
            if len(same_id_files) > 1:
                problem = f"{cell} could be {same_id_files[0]} or {same_id_files[1]}"
                raise AfbenchError(f"{table.name}, line {line}: {problem}; write its path relative to {music_dir}.")
            candidates = [*same_id_files, *filter(None, (user_files.get(name), linked.get(name)))]
        found = next(filter(os.path.isfile, candidates), None)
        if found is None:
            hint = "add the file." if column == QUERY else _hint_for_missing_reference(music_dir)
            raise AfbenchError(
                f"{table.name}, line {line}: {cell} is neither at that path nor in {music_dir or folder}; {hint}"
            )
        if not files.setdefault(name, found).samefile(found):
            raise AfbenchError(f"{table.name}, line {line}: {found} and {files[name]} have the same name; rename one.")
    if reused := [name for name, file in files.items() if file is linked.get(name)]:
        note(
            f"{table.name}: some files were found only through an earlier conversion's links in {folder}, so those "
            f"links are kept: {first_few(reused)}."
        )
    ids = Cells(cells.codes, list(map(id_of, cells.values)))
    return replace(truth, rows=replace(table, columns=table.columns | {column: ids})), files


def _files_by_id(folder: Path) -> dict[str, list[Path]]:
    """Group the audio files under `folder` by id. Files in different subfolders can have the same id."""
    files = defaultdict(list)
    for path in audio_files(folder):
        files[id_of(path)].append(path)
    return files


def _hint_for_missing_reference(music_dir: PathLike | None) -> str:
    """Return the advice to show when the file of a reference cannot be found."""
    if music_dir is not None:
        return "add the track, or check that --music-dir is the folder that the table's paths start from."
    return (
        "add the track, or set --music-dir (music_dir in Python) to the folder that the table's paths start from. "
        "pfann gives that folder as music_dir in the configs.json beside its table."
    )


def _check_negatives(truth: TruthTable, is_negative: NDArray[np.bool_]) -> None:
    """Raise an error or warn if a row has no reference, but does have a reference time, a tempo or a pitch.

    Such rows typically come from merged cells in a spreadsheet, where only the first row keeps the reference's name.
    """

    def numbers(standard_name: str) -> NDArray[np.float64]:
        """Return a column's numbers in the rows that have no reference, and NaN everywhere else."""
        values = lenient_numbers(truth.rows, truth.headings[standard_name]) if standard_name in truth else np.nan
        return np.where(is_negative & np.isfinite(values), values, np.nan)

    query_ids = np.asarray(truth.rows.text(QUERY))
    is_blank = ~truth.rows.columns[REFERENCE].where(bool)
    query_has_reference = np.isin(query_ids, query_ids[~is_negative])
    begin, end = numbers("reference_begin"), numbers("reference_end")
    # Some tables write -1 or 0 for "no time". However, 0 counts as a real start time if another row of the same
    # recording has a reference.
    has_begin = (~np.isnan(begin) & ~np.isin(begin, (0, -1))) | ((begin == 0) & (end != 0) & query_has_reference)
    problem = (
        "but the row has no reference, as when cells are merged in a spreadsheet. "
        "Write the reference in every row. If the row has no music, leave its reference times blank too."
    )
    truth.refuse(is_blank & has_begin, "reference_begin", problem)
    truth.refuse(is_blank & (end > 0), "reference_end", problem)
    is_doubtful = has_begin | (end > 0) | (is_blank & (begin == 0) & (end != 0)) | (np.abs(numbers("pitch")) > 1)
    for standard_name in ("tempo", "speed"):
        is_doubtful |= (numbers(standard_name) > 0) & ~np.isin(numbers(standard_name), (1, 100))
    message = (
        "the row has a reference's time, tempo or pitch but no reference, and is read as having no music; check that "
        "the reference is not missing"
    )
    note_rows(truth, is_doubtful, message)


def _negative_rows(truth: TruthTable, catalogue: Mapping[str, Path]) -> NDArray[np.bool_]:
    """Return a mask of the rows whose reference is blank, or is a word such as `none` that is not a track's id."""

    def means_no_reference(cell: str) -> bool:
        return cell.lower() in _NO_REFERENCE and cell not in catalogue

    is_negative = truth.rows.columns[REFERENCE].where(means_no_reference)
    for heading in truth.other_reference_columns:
        problem = (
            "but the row names no reference file. Enter the file or, for a negative query, leave both cells blank."
        )
        truth.rows.refuse(is_negative & ~truth.rows.columns[heading].where(means_no_reference), problem, heading)
    return is_negative


def _gaps(truth: TruthTable, is_negative: NDArray[np.bool_], queries: Mapping[str, Path]) -> pd.DataFrame:
    """Return the `query`, `begin` and `end` of each gap, which is a row that has times but no reference.

    Also check that the recordings of all rows without a reference can be read, and report the number of negatives.
    """
    query_ids = np.asarray(truth.rows.text(QUERY))
    query_has_reference = np.isin(query_ids, query_ids[~is_negative])
    is_gap = (truth.numbers("query_end") > 0) | (truth.numbers("duration") > 0)
    problem = (
        "this query has no reference here, but has one in another row; delete one of the rows, or give each "
        "row a query_end."
    )
    truth.rows.refuse(is_negative & query_has_reference & ~is_gap, problem)
    # The durations are not needed here. This call only checks that the files can be read.
    _durations(truth.only(is_negative), QUERY, queries, may_be_silent=True)
    gaps = truth.only(is_negative & is_gap)
    begin, end = stated_query_range(gaps, _durations(gaps, QUERY, queries, may_be_silent=True))
    if count := len(set(query_ids[~query_has_reference])):
        negatives = plural(count, "recording is a negative", "recordings are negatives")
        note(
            f"{truth.rows.place(~query_has_reference)}: this recording has no reference, so any match in it is a false "
            f"alarm. In total, {negatives}."
        )
    return pd.DataFrame({"query": query_ids[is_negative & is_gap], "begin": begin, "end": end})


def _annotations(
    truth: TruthTable, gaps: pd.DataFrame, queries: Mapping[str, Path], references: Mapping[str, Path]
) -> pd.DataFrame:
    """Convert the rows that have a reference into annotations with exact times.

    Rows that are equal apart from their tags become one annotation, which has the tags of them all.
    """
    if "x_tag" in truth:
        check_agreements(truth.rows, truth.headings["x_tag"])
        # The `x_tag` column identifies a BAF table. BAF's own script also skips the rows that have zero length.
        is_empty = truth.numbers("query_begin") == truth.numbers("query_end")
        if is_empty.any():
            note(f"{truth.rows.place(is_empty)}: the row has no length; {plural(is_empty.sum(), 'such row')} skipped.")
            truth = truth.only(~is_empty)
    table = truth.rows
    durations = _durations(truth, QUERY, queries), _durations(truth, REFERENCE, references)
    exact = compute_row_times(check_ambiguous_columns(truth, *durations), gaps, *durations)
    exact.insert(0, "query_id", list(table.text(QUERY)))
    exact.insert(0, "reference_id", list(table.text(REFERENCE)))
    if "x_tag" in truth:
        exact["x_tag"] = list(table.keywords(truth.headings["x_tag"]))
    is_repeat = exact.duplicated().to_numpy()
    tags = pd.Series(list(tags_in(table)), exact.index)
    # A repeated row that has other tags is not skipped, because its tags are added to those of the earlier row.
    is_skipped = exact.assign(tags=tags).duplicated().to_numpy()
    if count := is_skipped.sum():
        note(f"{table.place(is_skipped)}: this row repeats an earlier row; {plural(count, 'such row')} skipped.")
    if tag_headings(table):
        annotation = exact.groupby(list(exact), dropna=False, sort=False).ngroup()
        exact[TAGS] = annotation.map(tags.groupby(annotation).agg(join_tags))
    return exact[~is_repeat].reset_index(drop=True)


def _durations(
    truth: TruthTable, column: str, files: Mapping[str, Path], *, may_be_silent: bool = False
) -> NDArray[np.float64]:
    """Return, for each row, the duration in seconds of the file that `column` names.

    An unreadable file raises an error. So does a silent file, unless `may_be_silent` is set.
    """
    from afbench.audio.decode import Unreadable
    from afbench.audio.scan import duration, scan

    def measure(audio_id: str) -> float:
        try:
            return scan(files[audio_id]).seconds if may_be_silent else duration(files[audio_id])
        except Unreadable as error:
            location = truth.rows.place(np.asarray(ids) == audio_id)
            raise AfbenchError(
                f"{location}: {files[audio_id]} is {error.reason}; replace it, or delete the row."
            ) from error

    ids = truth.rows.text(column)
    measured = with_progress(parallel_map(measure, list(ids.categories), None), "Reading", len(ids.categories))
    return np.array(list(measured), dtype=np.float64)[ids.codes]


def _unlisted_negatives(
    truth: TruthTable, queries: Mapping[str, Path], table_folder: Path, links: Links
) -> dict[str, Path]:
    """Return the extra recordings to link into the dataset as negatives, and warn about recordings that have no row.

    A recording without a row counts as a negative if it is already in the dataset's query folder. If it is instead in a
    `queries/` folder beside the truth table, it is normally left out. However, a table in BAF's format never has rows
    for negatives. With such a table, the recording is linked as a negative.
    """
    folder = links.layout.queries
    in_dataset = links.user_audio(folder).keys() - queries.keys()
    beside_table = {
        name: file for name, file in links.user_audio(table_folder / folder.name).items() if name not in queries
    }
    is_baf = "x_tag" in truth
    negatives = sorted((in_dataset | beside_table.keys()) if is_baf else in_dataset)
    if negatives:
        note(f"{truth.rows.name} has no row for {first_few(negatives)}; such recordings count as negatives.")
    if not is_baf and (left_out := sorted(beside_table.keys() - in_dataset)):
        hint = "To use such a recording as a negative, add a row for it with no reference."
        note(
            f"{truth.rows.name} has no row for {first_few(left_out)} in {table_folder / folder.name}; such recordings "
            f"are left out. {hint}"
        )
    return {name: file for name, file in beside_table.items() if is_baf and name not in in_dataset}
