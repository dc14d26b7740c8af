"""Saving a matcher's own output as a matches file."""

import os
from collections.abc import Sequence

import pandas as pd

from afbench.common.errors import note
from afbench.common.files import PathLike
from afbench.common.outputs import Kind, check_output
from afbench.dataset.recordings import import_recordings, is_truth_table
from afbench.formats import Form
from afbench.formats.reading import as_matches_file, concatenate, read_output
from afbench.tables.writer import write_frame

Files = PathLike | Sequence[PathLike]


def as_list(files: Files) -> list[PathLike]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


def convert_matches(
    outputs: Files, output: PathLike | None = None, *, form: Form | None = None, lower_is_better: bool = False
) -> pd.DataFrame:
    """Turn a matcher's own output into a table of matches.

    Args:
        outputs: Files or folders of a matcher's output.
        output: The file to write, if any.
        form: The output's format. By default it is recognised.
        lower_is_better: The scores are distances; negate them, so that they compare with other matchers'.

    Returns:
        The matches.

    Example:
        >>> len(afbench.convert_matches("matches.csv", "converted.csv"))
        5
    """
    sources = as_list(outputs)
    if output is not None:
        check_output(output, Kind.MATCHES, *sources)
    matches = as_matches_file(concatenate([read_output(source, form) for source in sources], "the output"))
    if lower_is_better and "score" in matches:
        matches["score"] *= -1
    if output is not None:
        write_frame(output, matches)
    return matches


def convert(
    outputs: Files, output: PathLike | None = None, *, form: Form | None = None, lower_is_better: bool = False
) -> pd.DataFrame:
    """`import_recordings` if `outputs` is one truth table, and otherwise `convert_matches`.

    Args:
        outputs, output, form, lower_is_better: As in those.

    Example:
        >>> len(afbench.convert("matches.csv"))
        5
    """
    if len(sources := as_list(outputs)) == 1 and form in (None, "pfann") and is_truth_table(sources[0]):
        if lower_is_better:
            note("--lower-is-better does not apply to a truth table, and is not used.")
        return import_recordings(sources[0], output)
    return convert_matches(sources, output, form=form, lower_is_better=lower_is_better)
