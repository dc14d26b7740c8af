"""Taking over a dataset's folder: start afresh, resume, refuse or overwrite."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from afbench.common.errors import AfbenchError, some
from afbench.common.files import remove_drafts
from afbench.dataset.layout import Layout
from afbench.dataset.manifest import Manifest
from afbench.generation.plan import query_id

_CURE = "Pass --overwrite to replace it, or write somewhere else."


def journal(layout: Layout) -> Path:
    """The recipes of the queries finished so far. It becomes the recipe file when all are."""
    return layout.recipe.with_suffix(".jsonl.partial")


@contextmanager
def exclusive(layout: Layout) -> Iterator[None]:
    """Keep a second run out of the same dataset. The system drops the lock when a process dies."""
    for folder in (layout.root, layout.queries):
        if folder.exists() and not folder.is_dir():
            raise AfbenchError(f"{folder} is a file, where a folder is needed; choose another name.")
    layout.root.mkdir(parents=True, exist_ok=True)
    if os.name != "posix":
        yield
        return
    import fcntl

    path = layout.manifest.with_name(f".{layout.manifest.name}.lock")
    with path.open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AfbenchError(f"Another run is writing {layout.annotations}; wait for it, or stop it.") from None
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def claim(layout: Layout, old: Manifest | None, new: Manifest, others: list[Path], overwrite: bool) -> None:
    """Leave the folder so that its journal holds only work that `new` can build on.

    `others` are further files that the run will write.
    """
    if overwrite:
        if not old or old.state != "started" or _differences(old, new):  # else this is the same command, resumed
            _remove(layout, old)
    elif old is None:
        ours = [layout.annotations, layout.exact, layout.recipe, journal(layout), *others, *_queries(layout, new)]
        if in_the_way := [path for path in ours if path.exists()]:
            raise AfbenchError(f"{some(in_the_way)}: already there, and not from a run that can be resumed. {_CURE}")
    elif old.state == "started" and not _has_work(layout):
        _remove(layout, old)
    elif changed := _differences(old, new):
        raise AfbenchError(f"{layout.manifest} describes a dataset with other settings ({some(changed)}). {_CURE}")
    elif old.state == "planned":
        _remove(layout, old)
    new.write(layout.manifest)
    if layout.recipe.exists():
        layout.recipe.replace(journal(layout))


def sweep_up(layout: Layout) -> None:
    remove_drafts(layout.queries, "query")
    for path in (layout.annotations, layout.exact, layout.manifest, journal(layout), layout.root / "tracks.csv"):
        remove_drafts(layout.root, path.name)


def _has_work(layout: Layout) -> bool:
    return any(path.exists() and path.stat().st_size for path in (journal(layout), layout.recipe))


def _differences(old: Manifest, new: Manifest) -> list[str]:
    was, now = ({"seed": manifest.seed, **manifest.settings} for manifest in (old, new))
    if old.tools and new.tools:
        was, now = was | old.tools, now | new.tools
    elif old.tools:
        return ["it has audio, and this is a dry run"]
    return [
        f"other {key}" if key in ("tracks", "profile") else f"{key} {was.get(key)}, not {now.get(key)}"
        for key in {**was, **now}
        if was.get(key) != now.get(key)
    ]


def _queries(layout: Layout, manifest: Manifest) -> Iterator[Path]:
    queries, codec = int(manifest.counts.get("queries", 0)), str(manifest.settings.get("codec"))
    if manifest.tools and codec.isalnum():
        yield from (layout.queries / f"{query_id(index, queries)}.{codec}" for index in range(queries))


def _remove(layout: Layout, old: Manifest | None) -> None:
    """Remove what `old` says that we wrote, and nothing else."""
    for path in _queries(layout, old) if old else ():
        path.unlink(missing_ok=True)
    for name in old.links if old else ():
        path = layout.root / name
        if path.is_symlink() and not re.search(r"^/|(^|/)\.\./", name):
            path.unlink()
    for path in (layout.annotations, layout.exact, layout.recipe, journal(layout)):
        path.unlink(missing_ok=True)
