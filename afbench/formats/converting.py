"""Implement `afbench convert`, which converts other tools' files for use with afbench.

A matcher's native output becomes a matches file. A truth table, which is the ground truth of an external dataset,
becomes an afbench dataset.
"""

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
    """Convert a matcher's native output into a table of matches.

    Args:
        outputs: The files that contain the matcher's output, or folders of such files.
        output: The path of the matches file to write. By default, no file is written.
        form: The format of the matcher's output. By default, it is detected automatically.
        lower_is_better: Whether the match scores are distances. If so, the scores are negated, because afbench expects
            a higher score to mean a better match.

    Returns:
        A DataFrame with one row for each match.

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
    """Convert a matcher's output into a table of matches, or a truth table into a dataset.

    A truth table is a CSV file with the ground truth of an external dataset. If `outputs` is a single truth table, this
    function calls `import_recordings`. Otherwise it calls `convert_matches`.

    Args:
        outputs: The files or folders that contain a matcher's output, or one truth table.
        output: The matches file to write or, for a truth table, the dataset folder to create.
        form: The format of the input, as in `convert_matches`. Use `truth` for a truth table that is not recognised
            from its header.
        lower_is_better: Whether the match scores are distances, as in `convert_matches`.
        music_dir: For a truth table, the folder that contains the references, as in `import_recordings`.

    Example:
        >>> len(afbench.convert("matches.csv"))
        5
    """
    sources = as_paths(outputs)
    if form is not None:
        require_choice(form, get_args(FormOrTruth), "format")
    # The pfann and baf formats each have a layout for ground truth and a layout for matches, so the header is needed to
    # tell which of the two a file holds.
    kinds = list(map(kind_of_table, sources)) if form in (None, "pfann", "baf") else []
    truth_tables = [source for source, kind in zip(sources, kinds, strict=False) if kind in ("recordings", "baf")]
    if form == "truth" or truth_tables:
        if len(sources) != 1:
            raise UsageError(
                "A truth table is converted to a dataset, so it cannot be combined with other files; "
                f"convert {first_few(truth_tables or sources)} alone."
            )
        if lower_is_better:
            note("--lower-is-better does not apply to a truth table, and is not used.")
        return import_recordings(sources[0], output, music_dir=music_dir)
    if music_dir is not None:
        note(
            "--music-dir applies only to a truth table, and is not used. If the input is a truth table, add "
            "--from truth."
        )
    if form is None and output is not None and kinds == ["unclear"]:
        _confirm_table_is_matches(sources[0], output)
    return convert_matches(sources, output, form=form, lower_is_better=lower_is_better)


def _confirm_table_is_matches(table: PathLike, output: PathLike) -> None:
    """Warn that `table`, which could be either ground truth or matches, will be read as matches.

    If `output` looks like a folder, the user may have meant to make a dataset. In that case, raise an error that asks
    for `--from` instead of warning.
    """
    could_be_a_new_folder = not Path(output).suffix and not os.path.exists(output)
    if os.path.isdir(output) or (could_be_a_new_folder and not has_header_of_matches(table)):
        raise AfbenchError(
            f"{table} has no scores, so it could be a truth table or a matcher's output. "
            "Add --from truth to make a dataset, or --from csv to make a matches file."
        )
    note(f"{table} has no scores, and is read as a matcher's output. If it is a truth table, add --from truth.")
