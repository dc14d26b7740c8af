"""A dataset from real recordings and their truth table, in the form of SD-RR, pfann or BAF."""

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
from afbench.dataset.recording_columns import settle_columns
from afbench.dataset.recording_links import Links, rounded_outward, was_converted
from afbench.dataset.recording_times import place_rows, stated_query_range
from afbench.tables.segments import NO_MATCH, check_agreements
from afbench.tables.table import Cells
from afbench.tables.truth_table import QUERY, REFERENCE, TruthTable, lenient_numbers, read_truth_table
from afbench.tables.writer import write_frame

_NO_REFERENCE = NO_MATCH | {"#n/a", "\\n", "negative", "no answer", "no reference"}


def import_recordings(
    truth_table: PathLike, output: PathLike | None = None, *, music_dir: PathLike | None = None
) -> pd.DataFrame:
    """Make a dataset of real recordings. Its audio is linked in, and named by its files.

    Args:
        truth_table: A table in the form of SD-RR, pfann or BAF. A row with no reference is a negative.
        output: The dataset's folder or its `annotations.csv`, if it is to be written.
        music_dir: The folder that the references' paths are relative to, if it is not the table's, as in pfann's
            `expected.csv`. Only the tracks that the table names are taken from it.

    Returns:
        The exact annotations.

    Example:
        >>> list(afbench.import_recordings("truth.csv", "recorded")["reference_begin"])
        [0.0]
    """
    if music_dir is not None and not os.path.isdir(music_dir):
        raise AfbenchError(f"{music_dir} is not a folder; give --music-dir the folder that holds the references.")
    beside = Path(truth_table).parent
    layout = _layout_of(beside if output is None else output)
    if output is not None:
        _check_folder(layout, truth_table)
    truth, links = read_truth_table(truth_table), Links.of(layout, beside)
    truth, queries = _find_audio(truth, QUERY, beside, layout.queries, links)
    catalogue = links.users_own(beside / layout.references.name) | links.users_own(layout.references)
    is_negative = _negative_rows(truth, catalogue)
    positives, references = _find_audio(
        truth.only(~is_negative), REFERENCE, beside, layout.references, links, music_dir
    )
    _check_negatives(truth, is_negative)
    exact = _annotations(positives, _gaps(truth, is_negative, queries), queries, references)
    if output is not None:
        queries |= _unlisted_negatives(truth, queries, beside, links)
        planned = links.plan(layout.queries, queries) | links.plan(layout.references, catalogue | references)
        with links.replaced_by(planned):
            write_frame(layout.exact, exact)
            write_frame(layout.annotations, rounded_outward(exact))
    return exact


def _layout_of(output: PathLike) -> Layout:
    if Path(output).suffix.lower() == ".csv" and not os.path.isdir(output):
        return Layout(Path(output), Path(output).parent / "queries")
    return Layout.of(output)


def _check_folder(layout: Layout, truth_table: PathLike) -> None:
    """Stop if the dataset would replace anything but an earlier conversion."""
    if os.path.lexists(layout.root) and not layout.root.is_dir():
        raise AfbenchError(f"{layout.root} is a file, but a truth table becomes a dataset; name a folder.")
    for path in (layout.annotations, layout.exact):
        check_output(path, Kind.ANNOTATIONS, truth_table)
    if made_otherwise := next(filter(Path.exists, (layout.manifest, layout.recipe)), None):
        raise AfbenchError(f"{made_otherwise} belongs to a dataset that would be lost; name another folder.")
    existing = [path for path in (layout.annotations, layout.exact) if path.is_file() and path.stat().st_size]
    if existing and not was_converted(layout):
        raise AfbenchError(
            f"{existing[0]} was not made from a truth table, or has been edited since, and would be lost; "
            "move it, or name another folder."
        )


def _find_audio(
    truth: TruthTable, column: str, beside: Path, folder: Path, links: Links, music_dir: PathLike | None = None
) -> tuple[TruthTable, dict[str, Path]]:
    """Return the table with ids in `column`, and each id's file.

    A file is looked for at its path in `music_dir`, where the table says, under its name in `music_dir`, and under its
    name in the dataset's `folder` or in one like it `beside` the table. A link that an earlier conversion made is the
    last resort.
    """
    table, cells = truth.rows, truth.rows.columns[column]
    by_id, linked = links.users_own(beside / folder.name) | links.users_own(folder), links.made_in(folder)
    music_by_id = functools.cache(lambda: _files_by_id(Path(music_dir)) if music_dir is not None else {})
    files: dict[str, Path] = {}
    for written, line in pd.Series(table.lines, list(table.ids(column))).groupby(level=0, sort=False).first().items():
        name, path = id_of(str(written)), str(written).replace("\\", "/")
        places = [] if music_dir is None else [Path(music_dir, str(written)), Path(music_dir, path)]
        places += [beside / str(written), beside / path, Path(path)]
        if not any(map(os.path.isfile, places)):
            if len(namesakes := music_by_id().get(name, [])) > 1:
                problem = f"{written} could be {namesakes[0]} or {namesakes[1]}"
                raise AfbenchError(f"{table.name}, line {line}: {problem}; write its path from {music_dir}.")
            places = [*namesakes, *filter(None, (by_id.get(name), linked.get(name)))]
        if (found := next(filter(os.path.isfile, places), None)) is None:
            cure = "add it." if column == QUERY else _cure_for_missing_reference(music_dir)
            raise AfbenchError(
                f"{table.name}, line {line}: {written} is neither there nor in {music_dir or folder}; {cure}"
            )
        if not files.setdefault(name, found).samefile(found):
            raise AfbenchError(f"{table.name}, line {line}: {found} and {files[name]} have one name; rename one.")
    if reused := [name for name, file in files.items() if file is linked.get(name)]:
        note(
            f"{table.name}: found only as an earlier conversion's link in {folder}, which is kept: {first_few(reused)}."
        )
    ids = Cells(cells.codes, list(map(id_of, cells.values)))
    return replace(truth, rows=replace(table, columns=table.columns | {column: ids})), files


def _files_by_id(folder: Path) -> dict[str, list[Path]]:
    files = defaultdict(list)
    for path in audio_files(folder):
        files[id_of(path)].append(path)
    return files


def _cure_for_missing_reference(music_dir: PathLike | None) -> str:
    if music_dir is not None:
        return "add the track, or check that --music-dir is the folder that the table's paths start from."
    return (
        "name the folder that its path starts from with --music-dir (music_dir in Python), or add the track. "
        "pfann gives that folder as music_dir in the configs.json beside its table."
    )


def _check_negatives(truth: TruthTable, is_negative: NDArray[np.bool_]) -> None:
    """Report the rows that have no reference, and yet describe one. Merged cells in a spreadsheet leave such rows."""

    def numbers(meaning: str) -> NDArray[np.float64]:
        values = lenient_numbers(truth.rows, truth.headings[meaning]) if meaning in truth else np.nan
        return np.where(is_negative & np.isfinite(values), values, np.nan)

    ids = np.asarray(truth.rows.text(QUERY))
    is_blank, has_answer = ~truth.rows.columns[REFERENCE].where(bool), np.isin(ids, ids[~is_negative])
    begin, end = numbers("reference_begin"), numbers("reference_end")
    # A begin of -1 stands for "no time". So may 0, unless the recording's other rows have a reference.
    has_begin = (~np.isnan(begin) & ~np.isin(begin, (0, -1))) | ((begin == 0) & (end != 0) & has_answer)
    problem = (
        "but the row has no reference, as when cells are merged in a spreadsheet. "
        "Write the reference in every row, or leave its times blank too if there is no music."
    )
    truth.refuse(is_blank & has_begin, "reference_begin", problem)
    truth.refuse(is_blank & (end > 0), "reference_end", problem)
    is_doubtful = has_begin | (end > 0) | (is_blank & (begin == 0) & (end != 0)) | (np.abs(numbers("pitch")) > 1)
    for meaning in ("tempo", "speed"):
        is_doubtful |= (numbers(meaning) > 0) & ~np.isin(numbers(meaning), (1, 100))
    if is_doubtful.any():
        count = plural(is_doubtful.sum(), "such row")
        note(
            f"{truth.rows.place(is_doubtful)}: the row has a reference's time, tempo or pitch but no reference, and is "
            f"read as having no music; check that the reference is not missing ({count})."
        )


def _negative_rows(truth: TruthTable, catalogue: Mapping[str, Path]) -> NDArray[np.bool_]:
    """The rows whose reference is blank, or a word such as `none` that is not the name of a track."""

    def names_none(cell: str) -> bool:
        return cell.lower() in _NO_REFERENCE and cell not in catalogue

    is_negative = truth.rows.columns[REFERENCE].where(names_none)
    for name in truth.other_references:
        problem = "but the row has no reference's file. Give the file, or for a negative leave both blank."
        truth.rows.refuse(is_negative & ~truth.rows.columns[name].where(names_none), problem, name)
    return is_negative


def _gaps(truth: TruthTable, is_negative: NDArray[np.bool_], queries: Mapping[str, Path]) -> pd.DataFrame:
    """The `query`, `begin` and `end` of each row that has times and no reference. One with neither is a negative."""
    ids = np.asarray(truth.rows.text(QUERY))
    has_answer = np.isin(ids, ids[~is_negative])
    is_gap = (truth.numbers("query_end") > 0) | (truth.numbers("duration") > 0)
    problem = "this query has no reference here, and one in another row; delete one, or give each its query_end."
    truth.rows.refuse(is_negative & has_answer & ~is_gap, problem)
    _seconds(truth.only(is_negative), QUERY, queries, may_be_silent=True)
    gaps = truth.only(is_negative & is_gap)
    begin, end = stated_query_range(gaps, _seconds(gaps, QUERY, queries, may_be_silent=True))
    if count := len(set(ids[~has_answer])):
        negatives = plural(count, "recording is a negative", "recordings are negatives")
        note(f"{truth.rows.place(~has_answer)}: no reference, so any match is a false alarm; {negatives}.")
    return pd.DataFrame({"query": ids[is_negative & is_gap], "begin": begin, "end": end})


def _annotations(
    truth: TruthTable, gaps: pd.DataFrame, queries: Mapping[str, Path], references: Mapping[str, Path]
) -> pd.DataFrame:
    if "x_tag" in truth:
        check_agreements(truth.rows, truth.headings["x_tag"])
        if (is_empty := truth.numbers("query_begin") == truth.numbers("query_end")).any():  # as BAF's own script does
            note(f"{truth.rows.place(is_empty)}: it has no length; {plural(is_empty.sum(), 'such row')} passed over.")
            truth = truth.only(~is_empty)
    table = truth.rows
    seconds = _seconds(truth, QUERY, queries), _seconds(truth, REFERENCE, references)
    exact = place_rows(settle_columns(truth, *seconds), gaps, *seconds)
    exact.insert(0, "query_id", list(table.text(QUERY)))
    exact.insert(0, "reference_id", list(table.text(REFERENCE)))
    if "x_tag" in truth:
        exact["x_tag"] = list(table.keywords(truth.headings["x_tag"]))
    if (is_repeat := exact.duplicated().to_numpy()).any():
        note(f"{table.place(is_repeat)}: an earlier row again; {plural(is_repeat.sum(), 'such row')} passed over.")
    return exact[~is_repeat].reset_index(drop=True)


def _seconds(
    truth: TruthTable, column: str, files: Mapping[str, Path], *, may_be_silent: bool = False
) -> NDArray[np.float64]:
    """How long each row's file is."""
    from afbench.audio.decode import Unreadable
    from afbench.audio.scan import duration, scan

    def measure(name: str) -> float:
        try:
            return scan(files[name]).seconds if may_be_silent else duration(files[name])
        except Unreadable as fault:
            place = truth.rows.place(np.asarray(ids) == name)
            raise AfbenchError(f"{place}: {files[name]} is {fault.reason}; replace it, or delete the row.") from fault

    ids = truth.rows.text(column)
    measured = with_progress(parallel_map(measure, list(ids.categories), None), "Reading", len(ids.categories))
    return np.array(list(measured), dtype=np.float64)[ids.codes]


def _unlisted_negatives(truth: TruthTable, queries: Mapping[str, Path], beside: Path, links: Links) -> dict[str, Path]:
    """The recordings in `queries/` beside the table that have no row, if it is BAF's, which lists no negatives."""
    folder = links.layout.queries
    inside = links.users_own(folder).keys() - queries.keys()
    outside = {name: file for name, file in links.users_own(beside / folder.name).items() if name not in queries}
    is_of_baf = "x_tag" in truth
    if negatives := sorted(inside | outside.keys() if is_of_baf else inside):
        note(f"{truth.rows.name} has no row for {first_few(negatives)}; such recordings count as negatives.")
    if not is_of_baf and (left_out := sorted(outside.keys() - inside)):
        cure = "To make one a negative, add a row with no reference."
        note(f"{truth.rows.name} has no row for {first_few(left_out)} in {beside / folder.name}; left out. {cure}")
    return {name: file for name, file in outside.items() if is_of_baf and name not in inside}
