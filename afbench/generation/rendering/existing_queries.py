"""Check the files that already exist in the output folder of `afbench render`.

The command skips a query if a file with its name exists. That file might belong to a different dataset.
"""

from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import sha256
from afbench.dataset.checksums import read_checksums
from afbench.dataset.layout import Layout


def check_existing_queries(layout: Layout, files: list[Path], *, has_same_tools: bool) -> None:
    """Check that the existing `files` are identical to the dataset's queries of the same names.

    Each file is compared with the query in the dataset or, if that is missing, with its checksum in `SHA256SUMS`. A
    mismatch is an error if `has_same_tools` is true. Otherwise it is only a warning, because different tool versions
    can produce different bytes. A file that has nothing to be compared with also gets a warning.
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
            f"{first_few(different)}: already there, and not this dataset's. "
            "Move them away, or name another folder with --query-dir."
        )
    if unverified := different + unknown:
        note(
            f"Left {plural(len(unverified), 'file')} alone that cannot be shown to be this dataset's "
            f"({first_few(unverified)}); to be sure, render into an empty folder."
        )
