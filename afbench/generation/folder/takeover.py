"""Taking over a dataset's folder: start afresh, resume, refuse or overwrite.

`plan_takeover` makes every refusal and changes nothing. Only then does `take_over` delete.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.locks import locked
from afbench.common.ownership import set_aside
from afbench.common.parallel import Workers
from afbench.common.version import SAME_AUDIO_VERSIONS
from afbench.dataset.layout import Layout
from afbench.dataset.manifest import Manifest
from afbench.generation.planning.plan import Plan, query_id
from afbench.generation.planning.recipe import Recipe, read_recipes
from afbench.generation.rendering.changed_audio import changed_queries, describe_change
from afbench.generation.rendering.waiting_room import waiting_room
from afbench.generation.sources.checksums import changed_files

_CURE = "Pass --overwrite to replace it, or write somewhere else."


@dataclass(frozen=True)
class Takeover:
    """The `new` dataset is to go where the `old` one is, if there is one. The files in `to_delete` go first."""

    layout: Layout
    old: Manifest | None
    new: Manifest
    to_delete: list[Path]


class Rendering(NamedTuple):
    """The queries that a run would render, where the files of their recipes are, and workers to read those."""

    plan: Plan
    paths: Mapping[str, str]
    workers: Workers


@contextmanager
def exclusive(layout: Layout) -> Iterator[None]:
    """Keep a second run out of the same dataset."""
    for folder in (layout.root, layout.queries):
        if folder.exists() and not folder.is_dir():
            raise AfbenchError(f"{folder} is a file, where a folder is needed; choose another name.")
    layout.root.mkdir(parents=True, exist_ok=True)
    with locked(layout.manifest.with_name(f".{layout.manifest.name}.lock"), layout.annotations):
        yield


def plan_takeover(
    layout: Layout, old: Manifest | None, new: Manifest, overwrite: bool, rendering: Rendering
) -> Takeover:
    """Decide what must be deleted so that the journal holds only work that `new` can build on, or refuse."""
    if old and old.rerecordings:
        raise AfbenchError(f"{layout.root} is a re-recording, which could not be made again; choose another folder.")
    we_wrote_the_track_list = old is not None and old.track_list == new.track_list
    if new.track_list and (layout.root / new.track_list).exists() and not we_wrote_the_track_list:
        problem = f"{layout.root / new.track_list} is not one that afbench wrote"
        raise AfbenchError(f"{problem}; move it, or give it as the input.")
    if old and new.is_dry_run and _existing_queries(layout, old, new):
        raise AfbenchError(f"{layout.queries} has audio, which a dry run never deletes; write the dry run elsewhere.")
    if old and _can_resume(layout, old, new, overwrite) and _keeps_its_audio(layout, old, overwrite, rendering):
        # The dataset keeps the ids that it began with, and the version of afbench that gives those.
        as_begun = {
            "has_shuffled_ids": old.has_shuffled_ids,
            "tools": old.tools,
            "query_checksums": old.query_checksums,
        }
        # Where no checksums were recorded, today's would vouch for files that may have changed since.
        checksums = old.checksums | new.checksums if old.checksums else {}
        return Takeover(layout, old, new.model_copy(update=as_begun | {"checksums": checksums}), to_delete=[])

    old_queries = _existing_queries(layout, old, new) if old else []
    tables = [path for path in (layout.recipe, layout.journal, layout.annotations, layout.exact) if path.exists()]
    others_queries = sorted(set(_existing_queries(layout, new, new)) - set(old_queries))
    others_tables = [] if old else tables
    if not overwrite and (in_the_way := [*others_tables, *others_queries]):
        raise AfbenchError(f"{first_few(in_the_way)}: already there, and not from a run that can resume. {_CURE}")
    track_list_is_renamed = old and old.track_list and new.track_list and not we_wrote_the_track_list
    old_track_list = [layout.root / str(old.track_list)] if old and track_list_is_renamed else []
    return Takeover(layout, old, new, to_delete=[*tables, *old_queries, *old_track_list])


def take_over(takeover: Takeover) -> None:
    """At every step the manifest describes a dataset that is whole, or one that a run can finish."""
    layout = takeover.layout
    if takeover.old and takeover.to_delete:
        takeover.old.model_copy(update={"state": "started"}).write(layout.manifest)
    if old := takeover.old:
        is_list_kept = not takeover.new.track_list  # The dataset's own track list is this run's input.
        tables = [path for path in old.edited_tables(layout.root) if not (is_list_kept and path.name == old.track_list)]
        for edited, root in ((tables, layout.root), (old.edited_queries(takeover.to_delete), layout.queries.parent)):
            if edited:
                names = first_few([path.name for path in edited])
                note(f"Moved {plural(len(edited), 'edited file')} ({names}) to {set_aside(edited, root)}.")
    for path in takeover.to_delete:
        path.unlink(missing_ok=True)
    takeover.new.write(layout.manifest)
    if layout.recipe.exists():
        layout.recipe.replace(layout.journal)


def _can_resume(layout: Layout, old: Manifest, new: Manifest, overwrite: bool) -> bool:
    """Whether `new` can keep the queries of `old`. Other settings are refused unless `overwrite` is given."""
    was_interrupted = old.state == "started"
    has_recipes = any(path.exists() and path.stat().st_size for path in (layout.journal, layout.recipe))
    if was_interrupted and not has_recipes:
        return False
    if differences := _differences(old, new):
        if overwrite:
            return False
        raise AfbenchError(
            f"{layout.manifest} describes a dataset with other settings ({first_few(differences)}). {_CURE}"
        )
    if changed := changed_files(old.checksums, new.checksums):
        if overwrite:
            return False
        problem = f"{first_few(changed)} {'has' if len(changed) == 1 else 'have'} changed since"
        raise AfbenchError(f"{layout.manifest} describes a dataset that was cut from other audio: {problem}. {_CURE}")
    if old.is_dry_run:
        return False
    if was_interrupted and old.has_shuffled_ids == new.has_shuffled_ids:
        return True  # even with --overwrite, since that is the same command again
    return not overwrite


def _keeps_its_audio(layout: Layout, old: Manifest, overwrite: bool, rendering: Rendering) -> bool:
    """Check that resuming would add no audio that the version which began the dataset would have made differently.

    If it would, refuse, or with `overwrite` return False.
    """
    if old.tools.get("afbench") not in SAME_AUDIO_VERSIONS:
        return True
    plan, paths, workers = rendering
    recorded = _recorded_recipes(layout)
    is_finished = len(recorded) >= plan.queries
    recipes = recorded if is_finished else [*recorded, *plan.all_recipes()]
    if not (causes := changed_queries(old, recipes, paths, workers)):
        return True
    if overwrite:
        return False
    if not is_finished or causes.keys() - {path.name for path in _existing_queries(layout, old, old)}:
        raise AfbenchError(
            f"{layout.manifest} describes a dataset from {describe_change(old, causes)}. Its missing queries would not "
            "match the others. Finish it with that version, or pass --overwrite to make all of it again."
        )
    note(
        f"Keeping {plural(len(causes), 'query', 'queries')} in {layout.queries} from {describe_change(old, causes)}. "
        "Pass --overwrite to make the dataset again."
    )
    return True


def _recorded_recipes(layout: Layout) -> list[Recipe]:
    """Read the recipes of the queries that are done. A run that was killed can leave half a line in its journal."""
    if layout.recipe.exists():
        return list(read_recipes(layout.recipe))
    if not layout.journal.exists():
        return []
    with layout.journal.open("rb") as file:
        whole_lines = sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 20), b""))
    return list(itertools.islice(read_recipes(layout.journal), whole_lines))


def _differences(old: Manifest, new: Manifest) -> list[str]:
    was, now = ({"seed": manifest.seed, **manifest.settings} for manifest in (old, new))
    if not old.is_dry_run and new.is_dry_run:
        return ["it has audio, and this is a dry run"]
    if not old.is_dry_run:
        would_be_mixed = old.state == "started" and old.tools.get("afbench") == "1.1.0" and _was_drawn_otherwise(new)
        was, now = was | (old.tools if would_be_mixed else old.tools_for_same_audio), now | new.tools
    return [
        f"other {key}" if key in ("tracks", "profile") else f"{key} {was.get(key)}, not {now.get(key)}"
        for key in {**was, **now}
        if was.get(key) != now.get(key)
    ]


def _was_drawn_otherwise(manifest: Manifest) -> bool:
    """Whether it has a room or an SNR by RMS, for which a seed gave another recipe before afbench 1.2."""
    options = [option for stage in manifest.settings["profile"]["stages"] for option in stage["one_of"]]
    has_one = any(option["effect"] == "room" or "rms" in str(option.get("snr_by")) for option in options)
    return has_one or str(manifest.settings["sweep"]).strip().lower().startswith("room")


def _existing_queries(layout: Layout, manifest: Manifest, new: Manifest) -> list[Path]:
    """The files in the query folder of `new`, or waiting to go there, that have the names of `manifest`'s queries."""
    queries, codec = int(manifest.counts.get("queries", 0)), str(manifest.settings.get("codec"))
    same_folder = manifest.settings.get("query_dir") == new.settings["query_dir"]
    if manifest.is_dry_run or not codec.isalnum() or not same_folder:
        return []
    folders = filter(Path.is_dir, (layout.queries, waiting_room(layout.queries)))
    named = (folder / f"{query_id(index, queries)}.{codec}" for folder in folders for index in range(queries))
    return [path for path in named if path.exists()]
