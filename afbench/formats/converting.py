"""Saving a matcher's own output as a matches file, and telling it from a truth table."""

import os
from pathlib import Path
from typing import get_args

import pandas as pd

from afbench.common.errors import AfbenchError, UsageError, first_few, note, require_choice
from afbench.common.files import Files, PathLike, as_paths
from afbench.common.outputs import Kind, check_output
from afbench.dataset.recordings import import_recordings
from afbench.formats import Form, FormOrTruth
from afbench.formats.reading import as_matches_file, concatenate, read_output
from afbench.tables.truth_table import has_header_of_matches, kind_of_table
from afbench.tables.writer import write_frame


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
    sources = as_paths(outputs)
    if output is not None:
        check_output(output, Kind.MATCHES, *sources)
    matches = as_matches_file(concatenate([read_output(source, form) for source in sources], "the output"))
    if lower_is_better and "score" in matches:
        matches["score"] *= -1
    if output is not None:
        write_frame(output, matches)
    return matches


def convert(
    outputs: Files,
    output: PathLike | None = None,
    *,
    form: FormOrTruth | None = None,
    lower_is_better: bool = False,
    music_dir: PathLike | None = None,
) -> pd.DataFrame:
    """`import_recordings` if `outputs` is one truth table, and otherwise `convert_matches`.

    Args:
        outputs, output, lower_is_better, music_dir: As in those.
        form: As in `convert_matches`, or `truth` for a truth table that its header does not show to be one.

    Example:
        >>> len(afbench.convert("matches.csv"))
        5
    """
    sources = as_paths(outputs)
    if form is not None:
        require_choice(form, get_args(FormOrTruth), "format")
    kinds = list(map(kind_of_table, sources)) if form in (None, "pfann", "baf") else []  # these two name either
    truth_tables = [source for source, kind in zip(sources, kinds, strict=False) if kind in ("recordings", "baf")]
    if form == "truth" or truth_tables:
        if len(sources) != 1:
            raise UsageError(f"A truth table becomes a dataset; convert {first_few(truth_tables or sources)} alone.")
        if lower_is_better:
            note("--lower-is-better does not apply to a truth table, and is not used.")
        return import_recordings(sources[0], output, music_dir=music_dir)
    if music_dir is not None:
        note("--music-dir applies only to a truth table, and is not used. If this is one, add --from truth.")
    if form is None and output is not None and kinds == ["unclear"]:
        _settle_as_matches(sources[0], output)
    return convert_matches(sources, output, form=form, lower_is_better=lower_is_better)


def _settle_as_matches(table: PathLike, output: PathLike) -> None:
    """A table that could be the truth or matches is taken for matches, unless its output looks like a dataset."""
    could_be_a_new_folder = not Path(output).suffix and not os.path.exists(output)
    if os.path.isdir(output) or (could_be_a_new_folder and not has_header_of_matches(table)):
        raise AfbenchError(
            f"{table} has no scores, so it could be a truth table or a matcher's output. "
            "Add --from truth to make a dataset, or --from csv to make a matches file."
        )
    note(f"{table} has no scores, and is read as a matcher's output. If it is a truth table, add --from truth.")
