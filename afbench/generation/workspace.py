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


def claim(layout: Layout, old: Manifest | None, new: Manifest, overwrite: bool) -> None:
    """Leave the folder so that its journal holds only work that `new` can build on."""
    if new.track_list and (layout.root / new.track_list).exists() and not (old and old.track_list == new.track_list):
        raise AfbenchError(
            f"{layout.root / new.track_list} is not one that afbench wrote; move it, or give it as the input."
        )
    begun = old is not None and (old.state != "started" or _has_work(layout))
    changed = _differences(old, new) if old and begun else []
    if changed and not overwrite:
        raise AfbenchError(f"{layout.manifest} describes a dataset with other settings ({some(changed)}). {_CURE}")
    # An interrupted run resumes even with --overwrite, since that is the same command again.
    if not (old and begun and not changed and old.state in ("started", None if overwrite else "complete")):
        if not overwrite:
            tables = [] if old else [layout.annotations, layout.exact, layout.recipe, journal(layout)]
            ours = set(_queries(layout, old, new)) if old else set()
            if in_the_way := [
                path for path in (*tables, *_queries(layout, new, new)) if path.exists() and path not in ours
            ]:
                raise AfbenchError(f"{some(in_the_way)}: already there, and not from a run that can resume. {_CURE}")
        _remove(layout, old, new)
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


def _queries(layout: Layout, manifest: Manifest, new: Manifest) -> Iterator[Path]:
    """The queries that `manifest` puts in the folder which `new` uses."""
    queries, codec = int(manifest.counts.get("queries", 0)), str(manifest.settings.get("codec"))
    if manifest.tools and codec.isalnum() and manifest.settings.get("query_dir") == new.settings["query_dir"]:
        yield from (layout.queries / f"{query_id(index, queries)}.{codec}" for index in range(queries))


def _remove(layout: Layout, old: Manifest | None, new: Manifest) -> None:
    """Remove what `old` says that we wrote, and nothing else."""
    for path in _queries(layout, old, new) if old else ():
        path.unlink(missing_ok=True)
    for name in old.links if old else ():
        path = layout.root / name
        if path.is_symlink() and not re.search(r"^/|(^|/)\.\./", name):
            path.unlink()
    if old and old.track_list and new.track_list:
        (layout.root / old.track_list).unlink(missing_ok=True)
    for path in (layout.annotations, layout.exact, layout.recipe, journal(layout)):
        path.unlink(missing_ok=True)
