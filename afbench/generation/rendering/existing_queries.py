"""Check the files that already exist in the output folder of `afbench render`.

The command skips a query if the folder already has a file with that query's name. The check is needed because the file
might belong to a different dataset.
"""

from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import sha256
from afbench.dataset.checksums import read_checksums
from afbench.dataset.layout import Layout


def check_existing_queries(layout: Layout, files: list[Path], *, has_same_tools: bool) -> None:
    """Check that the existing `files` are identical to the dataset's queries of the same names.

    Each file is compared with the dataset's own copy of the query. If that copy is missing, the query's checksum in
    `SHA256SUMS` is used instead. If both are missing, a warning says that the file could not be checked.

    `has_same_tools` says whether the installed audio tools have the versions that made the dataset. If they do, a file
    that differs from its query raises an error. Otherwise such a file causes only a warning, because different versions
    can produce different bytes.
    """
    if not files or (layout.queries.exists() and files[0].parent.samefile(layout.queries)):
        return
    checksums = read_checksums(layout)
    different, unknown = [], []
    for file in files:
        original = layout.queries / file.name
        expected = sha256(original) if original.is_file() else checksums.get(f"queries/{file.name}")
        if expected is None:
            unknown.append(file)
        elif sha256(file) != expected:
            different.append(file)
    if different and has_same_tools:
        raise AfbenchError(
            f"{first_few(different)}: already there, but different from this dataset's queries. "
            "Move the files away, or choose another folder with --query-dir."
        )
    if unverified := different + unknown:
        note(
            f"Kept {plural(len(unverified), 'file')} that may belong to another dataset "
            f"({first_few(unverified)}). To render every query afresh, choose an empty folder with --query-dir."
        )
