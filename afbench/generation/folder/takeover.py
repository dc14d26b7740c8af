"""Decide what to do with the existing contents of an output folder: resume, overwrite, or raise an error.

This process is called a takeover, and it has two phases. `plan_takeover` runs all the checks and changes nothing on
disk. `take_over` then deletes files according to that plan, so a failed check never damages an existing dataset.

Throughout this module, `old` is the manifest (the record of settings and tool versions) of the dataset that is already
in the folder, and `new` is the manifest of the dataset to be generated. The journal is the file that lists the recipes
of the queries rendered so far. A recipe records all the random choices for one query.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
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
from afbench.generation.rendering.pending_queries import pending_folder
from afbench.generation.sources.checksums import changed_files

_OVERWRITE_HINT = "Pass --overwrite to replace the existing files, or choose another folder with --out."


@dataclass(frozen=True)
class Takeover:
    """A plan for replacing or resuming the dataset in a folder.

    `old` is None if the folder has no manifest. The files in `to_delete` are deleted before `new` is written.
    """

    layout: Layout
    old: Manifest | None
    new: Manifest
    to_delete: list[Path]


class Rendering(NamedTuple):
    """The inputs needed to inspect the queries that a run would render.

    `plan` makes the recipe of each query. `paths` maps the file names in those recipes to local files. `workers` is the
    pool of parallel workers that reads the files.
    """

    plan: Plan
    paths: Mapping[str, str]
    workers: Workers


@contextmanager
def exclusive(layout: Layout) -> Iterator[None]:
    """Create the dataset's folder and lock the dataset, so that no other run can write to it at the same time.

    If the run fails before it has written anything, a folder that was created here is removed again.
    """
    for folder in (layout.root, layout.queries):
        if folder.exists() and not folder.is_dir():
            raise AfbenchError(f"{folder} is a file, where a folder is needed; choose another name.")
    is_new = not layout.root.exists()
    layout.root.mkdir(parents=True, exist_ok=True)
    try:
        with locked(layout.manifest.with_name(f".{layout.manifest.name}.lock"), layout.annotations):
            yield
    except AfbenchError:
        if is_new:
            with suppress(OSError):  # Only an empty folder can be removed.
                layout.root.rmdir()
        raise


def plan_takeover(
    layout: Layout, old: Manifest | None, new: Manifest, overwrite: bool, rendering: Rendering
) -> Takeover:
    """Decide whether to resume the existing dataset, and otherwise which of its files to delete.

    Nothing on disk is changed. Raise an error if files would have to be deleted and the user has not agreed to
    overwrite them. After `take_over` has applied the result, the journal lists only queries that the `new` dataset can
    reuse.
    """
    if old and old.rerecordings:
        raise AfbenchError(f"{layout.root} is a re-recording, which cannot be regenerated; choose another folder.")
    track_list_is_generated = old is not None and old.track_list == new.track_list
    if new.track_list and (layout.root / new.track_list).exists() and not track_list_is_generated:
        problem = f"{layout.root / new.track_list} is a track list that afbench did not write"
        raise AfbenchError(f"{problem}; move it, or pass it to 'afbench generate' as the track list.")
    if old and new.is_dry_run and _existing_queries(layout, old, new):
        raise AfbenchError(f"{layout.queries} has audio, which a dry run never deletes; write the dry run elsewhere.")
    if old and _can_resume(layout, old, new, overwrite) and _resumes_with_same_audio(layout, old, overwrite, rendering):
        # A resumed dataset keeps its original query ids and query checksums. Its manifest also keeps the original tool
        # versions, including the version of afbench that assigned the ids.
        inherited = {
            "has_shuffled_ids": old.has_shuffled_ids,
            "tools": old.tools,
            "query_checksums": old.query_checksums,
        }
        # If the old manifest has no checksums of the source audio, add none. The source files may have changed since
        # the queries were rendered, and new checksums would hide that change.
        checksums = old.checksums | new.checksums if old.checksums else {}
        return Takeover(layout, old, new.model_copy(update=inherited | {"checksums": checksums}), to_delete=[])

    old_queries = _existing_queries(layout, old, new) if old else []
    tables = [path for path in (layout.recipe, layout.journal, layout.annotations, layout.exact) if path.exists()]
    foreign_queries = sorted(set(_existing_queries(layout, new, new)) - set(old_queries))
    foreign_tables = [] if old else tables
    if not overwrite and (conflicting := [*foreign_tables, *foreign_queries]):
        raise AfbenchError(
            f"{first_few(conflicting)}: already there, but not written by a run that can be resumed. {_OVERWRITE_HINT}"
        )
    track_list_is_renamed = old and old.track_list and new.track_list and not track_list_is_generated
    old_track_list = [layout.root / str(old.track_list)] if old and track_list_is_renamed else []
    return Takeover(layout, old, new, to_delete=[*tables, *old_queries, *old_track_list])


def take_over(takeover: Takeover) -> None:
    """Delete the files that `takeover` lists, and write the new manifest.

    A finished dataset keeps its recipes in `recipe.jsonl` instead of the journal. To resume such a dataset, this
    function renames `recipe.jsonl` back to the journal.

    Tables that afbench did not write, and tables or queries that the user has edited, are moved to `replaced/` instead
    of being deleted. The order of the steps makes an interruption safe: the manifest always describes either a complete
    dataset or a dataset that can be resumed.
    """
    layout = takeover.layout
    if takeover.old and takeover.to_delete:
        takeover.old.model_copy(update={"state": "started"}).write(layout.manifest)
    if old := takeover.old:
        edited_tables = old.edited_tables(layout.root)
        if not takeover.new.track_list:  # The dataset's track list is the input of this run, so it must stay.
            edited_tables = [path for path in edited_tables if path.name != old.track_list]
        edited_queries = old.edited_queries(takeover.to_delete)
        for edited, root in ((edited_tables, layout.root), (edited_queries, layout.queries.parent)):
            if edited:
                names = first_few([path.name for path in edited])
                note(f"Moved {plural(len(edited), 'edited file')} ({names}) to {set_aside(edited, root)}.")
    elif foreign_tables := takeover.to_delete:  # Without a manifest, afbench did not write these tables.
        names = first_few([path.name for path in foreign_tables])
        note(f"Moved {names} to {set_aside(foreign_tables, layout.root)}.")
    for path in takeover.to_delete:
        path.unlink(missing_ok=True)
    takeover.new.write(layout.manifest)
    if layout.recipe.exists():
        layout.recipe.replace(layout.journal)


def _can_resume(layout: Layout, old: Manifest, new: Manifest, overwrite: bool) -> bool:
    """Return whether the `new` dataset can reuse the queries of the `old` one.

    If the settings or the source audio differ, raise an error, or return False if `overwrite` is set.
    """
    was_interrupted = old.state == "started"
    has_recipes = any(path.exists() and path.stat().st_size for path in (layout.journal, layout.recipe))
    if was_interrupted and not has_recipes:
        return False
    if differences := _differences(old, new):
        if overwrite:
            return False
        raise AfbenchError(
            f"{layout.manifest} describes a dataset with other settings ({first_few(differences)}). {_OVERWRITE_HINT}"
        )
    if changed := changed_files(old.checksums, new.checksums):
        if overwrite:
            return False
        problem = f"{first_few(changed)} {'has' if len(changed) == 1 else 'have'} changed since"
        raise AfbenchError(
            f"{layout.manifest} describes a dataset that was cut from other audio: {problem}. {_OVERWRITE_HINT}"
        )
    if old.is_dry_run:
        return False
    if was_interrupted and old.has_shuffled_ids == new.has_shuffled_ids:
        return True  # Resume even with --overwrite, because the user is repeating the interrupted command.
    return not overwrite


def _resumes_with_same_audio(layout: Layout, old: Manifest, overwrite: bool, rendering: Rendering) -> bool:
    """Return whether the dataset can be resumed without mixing audio from different versions of afbench.

    The current version of afbench renders a few kinds of query differently from previous versions. If the dataset has
    no such query, return True. Otherwise, use the first of these rules that fits:

    - If `overwrite` is set, return False.
    - If the dataset is unfinished, or the file of such a query is missing, raise an error.
    - Otherwise, warn that the old audio is kept, and return True.
    """
    if old.tools.get("afbench") not in SAME_AUDIO_VERSIONS:
        return True
    plan, paths, workers = rendering
    recorded = _recorded_recipes(layout)
    is_finished = len(recorded) >= plan.queries
    recipes = recorded if is_finished else [*recorded, *plan.all_recipes()]
    causes = changed_queries(old, recipes, paths, workers)
    if not causes:
        return True
    if overwrite:
        return False
    if not is_finished or causes.keys() - {path.name for path in _existing_queries(layout, old, old)}:
        raise AfbenchError(
            f"{layout.manifest} describes a dataset from {describe_change(old, causes)}. This version would render "
            "the missing queries differently from the existing ones. Finish the dataset with the older version, or "
            "pass --overwrite to generate the whole dataset again."
        )
    note(
        f"Keeping {plural(len(causes), 'query', 'queries')} in {layout.queries} from {describe_change(old, causes)}. "
        "Pass --overwrite to make the dataset again."
    )
    return True


def _recorded_recipes(layout: Layout) -> list[Recipe]:
    """Read the recipes of the finished queries, ignoring any partial line that a killed run left in the journal."""
    if layout.recipe.exists():
        return list(read_recipes(layout.recipe))
    if not layout.journal.exists():
        return []
    with layout.journal.open("rb") as file:
        whole_lines = sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 20), b""))
    return list(itertools.islice(read_recipes(layout.journal), whole_lines))


def _differences(old: Manifest, new: Manifest) -> list[str]:
    """Describe each setting or tool version in which the `old` and `new` manifests differ."""
    old_values = {"seed": old.seed, **old.settings}
    new_values = {"seed": new.seed, **new.settings}
    if not old.is_dry_run and new.is_dry_run:
        return ["it has audio, and this is a dry run"]
    if not old.is_dry_run:
        # With the same seed, afbench 1.1.0 made different random choices for some distortions. Resuming an unfinished
        # dataset that uses them would mix recipes from two versions, so the afbench version then counts as a
        # difference.
        would_be_mixed = (
            old.state == "started" and old.tools.get("afbench") == "1.1.0" and _sampling_changed_in_1_2(new)
        )
        old_values |= old.tools if would_be_mixed else old.tools_for_same_audio
        new_values |= new.tools
    return [
        f"other {key}" if key in ("tracks", "profile") else f"{key} {old_values.get(key)}, not {new_values.get(key)}"
        for key in {**old_values, **new_values}
        if old_values.get(key) != new_values.get(key)
    ]


def _sampling_changed_in_1_2(manifest: Manifest) -> bool:
    """Return whether the dataset uses the room effect or an RMS-based SNR.

    For those two distortions, a seed produced different recipes before afbench 1.2.
    """
    options = [option for stage in manifest.settings["profile"]["stages"] for option in stage["one_of"]]
    is_in_profile = any(option["effect"] == "room" or "rms" in str(option.get("snr_by")) for option in options)
    return is_in_profile or str(manifest.settings["sweep"]).strip().lower().startswith("room")


def _existing_queries(layout: Layout, manifest: Manifest, new: Manifest) -> list[Path]:
    """Return the existing files that have the same names as the queries that `manifest` describes.

    The search covers the query folder of the `new` dataset and the subfolder in which a sweep's queries wait until all
    are rendered. The result is empty if `manifest` describes a dry run (which renders no audio) or uses a different
    query folder.
    """
    count = int(manifest.counts.get("queries", 0))
    codec = str(manifest.settings.get("codec"))
    same_folder = manifest.settings.get("query_dir") == new.settings["query_dir"]
    if manifest.is_dry_run or not codec.isalnum() or not same_folder:
        return []
    folders = filter(Path.is_dir, (layout.queries, pending_folder(layout.queries)))
    candidates = (folder / f"{query_id(index, count)}.{codec}" for folder in folders for index in range(count))
    return [path for path in candidates if path.exists()]
