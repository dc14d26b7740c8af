"""A dataset from real recordings and their truth table, in the form of SD-RR or of pfann."""

import math
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import parallel_map
from afbench.dataset.layout import Layout, audio_by_id, reference_name
from afbench.dataset.linking import link_file
from afbench.tables.columns import TIMES
from afbench.tables.reader import Schema, read_table
from afbench.tables.table import Table
from afbench.tables.text import read_text
from afbench.tables.writer import write_frame

_BEGIN, _LENGTH = "reference_begin_seconds", "query_duration_seconds"
_TRUTH = Schema(
    "truth table",
    required=("query_path", "reference_path", _BEGIN),
    optional=(_LENGTH,),
    aliases={"query": "query_path", "answer": "reference_path", "time": _BEGIN},
)


def is_truth_table(path: PathLike) -> bool:
    if not os.path.isfile(path) or os.path.getsize(path) > 1 << 28:
        return False
    lines = read_text(path, quietly=True)[:5000].lower().split("\n")[:5]
    headers = [set(re.findall(r"\w+", line)) for line in lines]
    is_of_pfann = any({"query", "answer", "time"} <= words and "score" not in words for words in headers)
    return is_of_pfann or any(re.search("reference.begin.seconds", line) for line in lines)


def import_recordings(truth_table: PathLike, output: PathLike | None = None) -> pd.DataFrame:
    """Make a dataset of real recordings, each of which is one excerpt. Its audio is linked in, and named by its files.

    Args:
        truth_table: A table in the form of SD-RR or of pfann.
        output: The dataset's folder or its `annotations.csv`, if it is to be written.

    Returns:
        The exact annotations.

    Example:
        >>> list(afbench.import_recordings("truth.csv", "recorded")["reference_begin"])
        [0.0]
    """
    from afbench.audio.scan import duration

    truth = Path(truth_table)
    layout = Layout.of(truth.parent if output is None else output)
    if output is not None and Path(output).suffix.lower() == ".csv":
        layout = Layout(Path(output), Path(output).parent / "queries")
    table = read_table(truth, _TRUTH)
    begins, lengths = table.numbers(_BEGIN, time=True), table.numbers(_LENGTH, time=True)
    table.refuse(~(begins >= 0), "but must be the second of the reference at which the query begins.", _BEGIN)
    table.refuse(lengths <= 0, "but must be more than 0.", _LENGTH if _LENGTH in table else None)
    queries = _audio_files(table, "query_path", truth.parent, layout.queries)
    references = _audio_files(table, "reference_path", truth.parent, layout.references)
    unknown = np.flatnonzero(np.isnan(lengths))
    lengths[unknown] = list(parallel_map(duration, [queries[row] for row in unknown], None))
    exact = pd.DataFrame({"reference_id": list(map(id_of, references)), "query_id": list(map(id_of, queries))})
    exact = exact.assign(
        reference_begin=begins, reference_end=begins + lengths, query_begin=0.0, query_end=lengths, tempo=100
    )
    if output is not None:
        for path in (layout.annotations, layout.exact):
            check_output(path, Kind.ANNOTATIONS, truth)
        catalogue = [*references, *audio_by_id(truth.parent / "references").values()]
        for folder, files in ((layout.queries, queries), (layout.references, catalogue)):
            there = audio_by_id(folder)
            for file in {id_of(file): file for file in files if id_of(file) not in there}.values():
                link_file(str(file), Path(reference_name(id_of(file), file.name, str(folder))))
        write_frame(layout.exact, exact)
        rounded = {name: exact[name].round(6).map(math.floor if "begin" in name else math.ceil) for name in TIMES}
        write_frame(layout.annotations, exact.assign(**rounded))
    return exact


def _audio_files(table: Table, column: str, beside: Path, folder: Path) -> list[Path]:
    """Each row's file: where the table says, or else under its name in the dataset's `folder` or one like it."""
    by_id = audio_by_id(beside / folder.name) | audio_by_id(folder)
    files: dict[str, Path] = {}
    for row, written in enumerate(table.ids(column)):
        places = (beside / written, Path(written), by_id.get(id_of(written), Path()))
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise AfbenchError(
                f"{table.name}, line {table.lines[row]}: {written} is neither there nor in {folder}; add it."
            )
        if not files.setdefault(id_of(found), found).samefile(found):
            raise AfbenchError(
                f"{table.name}, line {table.lines[row]}: {found} and {files[id_of(found)]} have one name; rename one."
            )
    return [files[id_of(written)] for written in table.ids(column)]
