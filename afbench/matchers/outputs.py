"""A matcher's output, in whatever format, as a table of matches."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, first_few, note, require_choice
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.dataset.recordings import dataset_of_recordings, is_truth_table
from afbench.matchers.formats import FORMAT_NAMES, Form, format_named
from afbench.matchers.formats.parsing import Found
from afbench.tables.columns import IDS, SEGMENT
from afbench.tables.reader import Source, parse_table
from afbench.tables.segments import MATCHES, matches_in, read_matches
from afbench.tables.table import Cells, Table
from afbench.tables.text import name_of, read_text
from afbench.tables.writer import write_frame

_SIGN_WITHIN = 100_000


def read_output(
    source: Source, form: str | None = None, *, times: bool = True, references: Collection[str] = ()
) -> pd.DataFrame:
    """A matches file, a matcher's own output, or a folder of either. `references` are the ids known to exist."""
    if isinstance(source, pd.DataFrame):
        return read_matches(source, times=times, references=references)
    if os.path.isdir(source):
        files = sorted(path for path in Path(source).iterdir() if path.is_file() and not path.name.startswith("."))
        return _concatenate(
            [read_output(file, form, times=times, references=references) for file in files], os.fspath(source)
        )
    name, text = name_of(source), read_text(source)
    form = require_choice(form, get_args(Form), "format") if form else _recognise(text)
    if form not in FORMAT_NAMES:
        return matches_in(parse_table(name, text, MATCHES), times=times, references=references)
    results = list(format_named(form).read(name, text))
    if not results and not format_named(form).SIGN.search(_head(text)):
        raise AfbenchError(f"{name} does not look like the output of {form}; check the file, or name its format.")
    return matches_in(_as_table(name, results), times=times, references=references)


def _head(text: str) -> str:
    return "\n".join(line[:1000] for line in text[:_SIGN_WITHIN].split("\n"))


def _recognise(text: str) -> str:
    head = _head(text)
    if "query_id" in (first := head.partition("\n")[0]) and "reference_id" in first:
        return "csv"
    return next((form for form in FORMAT_NAMES if format_named(form).SIGN.search(head)), "csv")


def _as_table(name: str, found: Sequence[Found]) -> Table:
    """Segments go through the same checks as the rows of a matches file."""
    paths = defaultdict(set)
    rows = []
    for _, segment in found:
        for axis, path in (("query", segment.query_id), ("reference", segment.reference_id)):
            paths[axis, id_of(path)].add(os.path.normpath(path.strip()))
        numbers = [
            *(segment.reference or (None, None)),
            *(segment.query or (None, None)),
            segment.score,
            segment.offset,
        ]
        cells = ["" if value is None else f"{value:.6f}" for value in numbers]
        rows.append([id_of(segment.reference_id), id_of(segment.query_id), *cells])
    if twins := [" and ".join(sorted(same)) for same in paths.values() if len(same) > 1]:
        note(f"{name}: different paths have one id and are scored as one: {first_few(twins)}.")
    columns = {
        column: Cells(np.arange(len(rows)), [str(row[at]) for row in rows])
        for at, column in enumerate([*SEGMENT, "score", "offset"])
    }
    return Table(name, columns, np.array([line for line, _ in found], dtype=np.int64))


def _concatenate(tables: Sequence[pd.DataFrame], name: str) -> pd.DataFrame:
    if not tables:
        raise AfbenchError(f"{name} holds no files; name a matcher's output.")
    filled = [table for table in tables if len(table)] or tables[:1]
    for table in filled:
        if list(table) != list(filled[0]):
            names = f"{filled[0].attrs['name']} and {table.attrs['name']}"
            raise AfbenchError(f"{names} do not have the same columns; take them one at a time.")
    joined = pd.concat([table.astype(dict.fromkeys(IDS, object)) for table in filled], ignore_index=True)
    joined = read_matches(joined, references=set(joined["reference_id"]))
    joined.attrs["name"] = name
    return joined


def convert(
    outputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    form: Form | None = None,
    lower_is_better: bool = False,
) -> pd.DataFrame:
    """Turn a matcher's own output into a table of matches, or a truth table of real recordings into a dataset.

    Args:
        outputs: Files or folders of a matcher's output; or one truth table, in the form of SD-RR or of pfann.
        output: The file to write, if any. For a truth table, the dataset's folder or its `annotations.csv`.
        form: The output's format. By default it is recognised.
        lower_is_better: The scores are distances; negate them, so that they compare with other matchers'.

    Returns:
        The matches, or the annotations.

    Example:
        >>> len(afbench.convert("matches.csv", "converted.csv"))
        5
    """
    sources = [outputs] if isinstance(outputs, str | os.PathLike) else list(outputs)
    if len(sources) == 1 and form in (None, "pfann") and is_truth_table(sources[0]):
        return dataset_of_recordings(Path(sources[0]), output)
    if output is not None:
        check_output(output, Kind.MATCHES, *sources)
    matches = as_matches_file(_concatenate([read_output(source, form) for source in sources], "the output"))
    if lower_is_better and "score" in matches:
        matches["score"] *= -1
    if output is not None:
        write_frame(output, matches)
    return matches


def as_matches_file(matches: pd.DataFrame) -> pd.DataFrame:
    """With ids in place of paths."""
    return matches.assign(**{column: _as_ids(matches[column]) for column in IDS})


def _as_ids(names: pd.Series) -> list[str]:
    """Paths become ids, unless two would become one."""
    paths = [name for name in names.cat.categories if id_of(name) not in (name, "")]
    uses = Counter(map(id_of, paths))
    if twins := [path for path in paths if uses[id_of(path)] > 1]:
        note(f"Left as written, because they would share an id: {first_few(twins)}.")
    ids = {path: id_of(path) for path in paths if uses[id_of(path)] == 1}
    return [ids.get(name, name) for name in names]
