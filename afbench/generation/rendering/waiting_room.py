"""Where a sweep's queries wait until all are rendered.

The queries of one excerpt are rendered together. If they went straight to their folder, its order and the files' dates
and inode numbers would show which those are.
"""

import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from afbench.common.files import atomic_path, remove_drafts


def waiting_room(queries: Path) -> Path:
    """A folder inside `queries`, named so that nothing takes its files for the dataset's."""
    return queries / "._rendering"


def move_in_by_name(queries: Path, names: list[str]) -> None:
    """Make those of `names` that are waiting anew in `queries`, in sorted order. A query is never in neither place."""
    room = waiting_room(queries)
    with ExitStack() as unfinished:
        # Every new file exists before an old one is deleted, or it would inherit that one's inode number.
        moves = []
        for name in sorted(name for name in names if (room / name).exists()):
            move = unfinished.enter_context(ExitStack())
            draft = move.enter_context(atomic_path(queries / name))
            draft.touch()
            moves.append((room / name, draft, move))
        for waiting, draft, move in moves:
            with move:
                shutil.copyfile(waiting, draft)
            waiting.unlink()


def remove_waiting_room(queries: Path) -> None:
    """It stays if it holds the queries of another dataset, which shares the folder."""
    remove_drafts(waiting_room(queries), "query")
    with suppress(OSError):
        waiting_room(queries).rmdir()
