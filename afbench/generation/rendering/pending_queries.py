"""Hold the queries of a sweep in a temporary folder until all of them have been rendered.

A sweep renders each excerpt several times, with different amounts of one distortion. The query ids are shuffled, so
that a matcher cannot tell which queries share an excerpt. Otherwise, the matcher could copy its result from an easy
query to a hard one. Shuffling is not enough, because the queries of one excerpt are rendered together. If they were
written directly to the query folder, the directory order, modification times and inode numbers would reveal the
grouping. They are therefore written to a pending folder first, and copied to the query folder in name order at the end.
"""

import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from afbench.common.files import atomic_path, remove_drafts


def pending_folder(queries: Path) -> Path:
    """Return the pending folder inside `queries`. Its name starts with `._`, so searches for audio ignore it."""
    return queries / "._rendering"


def move_pending_queries(queries: Path, names: list[str]) -> None:
    """Copy the files called `names` from the pending folder to `queries` in name order, and delete the originals.

    A name that is not in the pending folder is skipped. An original is deleted only after its copy is complete, so an
    interruption never loses a query.
    """
    pending = pending_folder(queries)
    with ExitStack() as unfinished:
        # Create all the new files before deleting any pending file. Otherwise, a new file could reuse the inode number
        # of a deleted file, which would reveal the order of rendering.
        moves = []
        for name in sorted(name for name in names if (pending / name).exists()):
            move = unfinished.enter_context(ExitStack())
            draft = move.enter_context(atomic_path(queries / name))
            draft.touch()
            moves.append((pending / name, draft, move))
        for pending_file, draft, move in moves:
            with move:
                shutil.copyfile(pending_file, draft)
            pending_file.unlink()


def remove_pending_folder(queries: Path) -> None:
    """Remove the pending folder, unless it holds queries of another dataset that uses the same query folder."""
    remove_drafts(pending_folder(queries), "query")
    with suppress(OSError):
        pending_folder(queries).rmdir()
