"""From a full journal to a finished dataset."""

from pathlib import Path

import pandas as pd

from afbench.common.errors import note
from afbench.common.files import remove_drafts, sha256
from afbench.common.version import SAME_AUDIO_VERSIONS
from afbench.dataset.layout import REFERENCES, Layout, reference_name
from afbench.dataset.manifest import Manifest
from afbench.generation.annotating.annotations import write_annotations
from afbench.generation.folder.links import Links
from afbench.generation.planning.plan import Plan
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.rendering.waiting_room import move_in_by_name, remove_waiting_room
from afbench.tables.columns import ANNOTATION
from afbench.tables.writer import write_frame


def finish(layout: Layout, plan: Plan, manifest: Manifest, listed: pd.DataFrame, links: Links | None) -> Manifest:
    """Put all in its place, and return the manifest. That is written last, so each step can be done again."""
    _remove_leftover_drafts(layout)
    if plan.shuffles_ids and not manifest.is_dry_run:
        move_in_by_name(layout.queries, [recipe.file_name for recipe in read_recipes(layout.journal)])
    remove_waiting_room(layout.queries)
    if manifest.track_list:
        _write_track_list(layout.root / manifest.track_list, listed, plan)

    files: set[str] = set()
    seconds, negative_seconds = 0.0, []
    for recipe in read_recipes(layout.journal):
        files.update(recipe.files)
        seconds += recipe.seconds
        if recipe.is_negative:
            negative_seconds.append(recipe.seconds)
    checksums = {name: manifest.checksums[name] for name in sorted(files & manifest.checksums.keys())}
    files.update(track.file for track in plan.sources.distractors)
    references = sum(name.startswith(REFERENCES) for name in files)
    if references < len(listed) / 2:
        note(
            f"Only {references:,} of the {len(listed):,} listed tracks are references, and a small catalogue flatters "
            "precision. With --out, --distractors all adds the others."
        )

    if links is not None:
        # First, so that a later run knows of every link, wherever this one stops.
        manifest.model_copy(update={"links": sorted({*files, *links.old})}).write(layout.manifest)
        manifest = manifest.model_copy(update={"links": links.update(files)})
    write_annotations(read_recipes(layout.journal), layout, _columns(plan))
    layout.journal.replace(layout.recipe)

    counts = {
        "seconds": round(seconds, 3),
        "negative_queries": len(negative_seconds),
        "negative_seconds": round(sum(negative_seconds), 3),
        "references": references,
    }
    state = "planned" if manifest.is_dry_run else "complete"
    manifest = manifest.model_copy(update={"state": state, "counts": manifest.counts | counts, "checksums": checksums})
    if not manifest.is_dry_run and manifest.tools["afbench"] not in SAME_AUDIO_VERSIONS:
        manifest = _with_checksums(manifest, layout)
    manifest.write(layout.manifest)
    return manifest


def _with_checksums(manifest: Manifest, layout: Layout) -> Manifest:
    """Record the checksums of the queries and tables. A query keeps any that it has, in case it was edited since."""
    files = sorted((recipe.query_id, layout.queries / recipe.file_name) for recipe in read_recipes(layout.recipe))
    of_queries = {query: manifest.query_checksums.get(query) or sha256(path) for query, path in files}
    tables = [layout.annotations, layout.exact, *([layout.root / manifest.track_list] if manifest.track_list else [])]
    of_tables = {path.name: sha256(path) for path in tables}
    return manifest.model_copy(update={"query_checksums": of_queries, "table_checksums": of_tables})


def _columns(plan: Plan) -> list[str]:
    """Pex's columns, then those that the profile's other effects fill."""
    own = [name for effect in plan.variants[0].effects for name in effect.column_names()]
    return list(dict.fromkeys([*ANNOTATION, *own, *(["sweep"] if plan.sweep else [])]))


def _remove_leftover_drafts(layout: Layout) -> None:
    remove_drafts(layout.queries, "query")
    for path in (layout.annotations, layout.exact, layout.manifest, layout.journal, layout.root / "tracks.csv"):
        remove_drafts(layout.root, path.name)


def _write_track_list(path: Path, listed: pd.DataFrame, plan: Plan) -> None:
    """List each track at the place that it has, or would have, in the dataset."""
    held_out = {track.id: track.file for track in plan.sources.held_out}
    rows = zip(listed["track_id"].tolist(), listed["track_file"].tolist(), strict=True)
    places = [held_out.get(name) or reference_name(name, file) for name, file in rows]
    write_frame(path, listed.assign(track_file=places))
