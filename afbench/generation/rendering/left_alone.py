"""Whether the files that `render` finds under its queries' names are the dataset's queries."""

from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import sha256
from afbench.dataset.checksums import read_checksums
from afbench.dataset.layout import Layout


def check_left_alone(layout: Layout, files: list[Path], *, has_same_tools: bool) -> None:
    """Hold `files` to the dataset's own queries, or else to its checksums. Other tools may give other bytes."""
    if not files or (layout.queries.exists() and files[0].parent.samefile(layout.queries)):
        return
    listed, different, unknown = read_checksums(layout), [], []
    for file in files:
        own = layout.queries / file.name
        expected = sha256(own) if own.is_file() else listed.get(f"queries/{file.name}")
        if expected is None:
            unknown.append(file)
        elif sha256(file) != expected:
            different.append(file)
    if different and has_same_tools:
        raise AfbenchError(
            f"{first_few(different)}: already there, and not this dataset's. "
            "Move them away, or name another folder with --query-dir."
        )
    if doubtful := different + unknown:
        note(
            f"Left {plural(len(doubtful), 'file')} alone that cannot be shown to be this dataset's "
            f"({first_few(doubtful)}); to be sure, render into an empty folder."
        )
