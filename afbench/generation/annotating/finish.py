"""Finish a dataset after all of its queries have been rendered.

The input is the *journal*, a file that lists the recipes of the rendered queries. From the journal, this module writes
the annotations, the track list, the links to the references and the final manifest.
"""

from pathlib import Path

import pandas as pd

from afbench.common.errors import note
from afbench.common.files import remove_drafts, sha256
from afbench.common.version import SAME_AUDIO_VERSIONS
from afbench.dataset.layout import REFERENCES, Layout, reference_name
from afbench.dataset.manifest import Manifest
from afbench.distortions.tempo_and_pitch import Speed
from afbench.generation.annotating.annotations import annotation_rows, write_annotations
from afbench.generation.folder.links import Links
from afbench.generation.planning.plan import Plan
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.rendering.pending_queries import move_pending_queries, remove_pending_folder
from afbench.tables.columns import ANNOTATION, SEGMENT
from afbench.tables.writer import write_frame


def finish(layout: Layout, plan: Plan, manifest: Manifest, track_table: pd.DataFrame, links: Links | None) -> Manifest:
    """Write the dataset's remaining files, and return its final manifest.

    An interrupted run can resume, because every step can safely be repeated and the final manifest is written last.
    `links` creates the dataset's symbolic links to the user's audio files. Pass None to create no links.
    """
    _remove_leftover_drafts(layout)
    if plan.shuffles_ids and not manifest.is_dry_run:
        move_pending_queries(layout.queries, [recipe.file_name for recipe in read_recipes(layout.journal)])
    remove_pending_folder(layout.queries)
    if manifest.track_list:
        _write_track_list(layout.root / manifest.track_list, track_table, plan)

    source_files: set[str] = set()
    seconds = 0.0
    annotated_chunks = 0
    # Some columns, such as those of an effect that occurs twice, are known only from the recipes.
    columns = dict.fromkeys(_columns(plan))
    negative_seconds = []
    for recipe in read_recipes(layout.journal):
        source_files.update(recipe.files)
        seconds += recipe.seconds
        for row in annotation_rows(recipe):
            annotated_chunks += 1
            columns |= {name: None for name, cell in row.items() if cell is not None}
        if recipe.is_negative:
            negative_seconds.append(recipe.seconds)
    checksums = {name: manifest.checksums[name] for name in sorted(source_files & manifest.checksums.keys())}
    source_files.update(track.file for track in plan.sources.distractors)
    reference_count = sum(name.startswith(REFERENCES) for name in source_files)
    # Held-out tracks are not counted, because they can never be references.
    track_count = len({*plan.sources.tracks, *plan.sources.too_short, *plan.sources.distractors})
    if reference_count < track_count / 2:
        note(
            f"The catalogue has only {reference_count:,} of the {track_count:,} available tracks, and a small one "
            "overestimates precision. To add the other tracks, use '--distractors all', which also needs --out."
        )

    if links is not None:
        # Record the links before creating them, so that a later run knows about all of them even if this run is
        # interrupted.
        manifest.model_copy(update={"links": sorted({*source_files, *links.old})}).write(layout.manifest)
        manifest = manifest.model_copy(update={"links": links.update(source_files)})
    write_annotations(read_recipes(layout.journal), layout, list(columns))
    layout.journal.replace(layout.recipe)

    counts = {
        "chunks": annotated_chunks,
        "seconds": round(seconds, 3),
        "negative_queries": len(negative_seconds),
        "negative_seconds": round(sum(negative_seconds), 3),
        "references": reference_count,
    }
    state = "planned" if manifest.is_dry_run else "complete"
    manifest = manifest.model_copy(update={"state": state, "counts": manifest.counts | counts, "checksums": checksums})
    if not manifest.is_dry_run and manifest.tools["afbench"] not in SAME_AUDIO_VERSIONS:
        manifest = _with_checksums(manifest, layout)
    manifest.write(layout.manifest)
    return manifest


def _with_checksums(manifest: Manifest, layout: Layout) -> Manifest:
    """Return a copy of `manifest` with the checksums of the queries, the annotations and the track list.

    If `manifest` already has a checksum for a query, that checksum is not computed again. If the user has edited the
    query, the old checksum lets `afbench verify` detect the edit.
    """
    files = sorted((recipe.query_id, layout.queries / recipe.file_name) for recipe in read_recipes(layout.recipe))
    query_checksums = {query_id: manifest.query_checksums.get(query_id) or sha256(path) for query_id, path in files}
    tables = [layout.annotations, layout.exact]
    if manifest.track_list:
        tables.append(layout.root / manifest.track_list)
    table_checksums = {path.name: sha256(path) for path in tables}
    return manifest.model_copy(update={"query_checksums": query_checksums, "table_checksums": table_checksums})


def _columns(plan: Plan) -> list[str]:
    """Return the annotation columns: those of Pex's toolkit, followed by any that the effects or the sweep add.

    Programmes get only the columns that they use, because a blank column would give tags such as `merge_prev:begin`.
    """
    effect_columns = [name for effect in plan.variants[0].effects for name in effect.column_names()]
    sweep_columns = ["sweep"] if plan.sweep else []
    if plan.profile.programme:
        return list(
            dict.fromkeys([*SEGMENT, *Speed.column_names(), *effect_columns, "play", "play_level", *sweep_columns])
        )
    return list(dict.fromkeys([*ANNOTATION, *effect_columns, *sweep_columns]))


def _remove_leftover_drafts(layout: Layout) -> None:
    """Delete the partly written temporary files that an interrupted run may have left."""
    remove_drafts(layout.queries, "query")
    for path in (layout.annotations, layout.exact, layout.manifest, layout.journal, layout.root / "tracks.csv"):
        remove_drafts(layout.root, path.name)


def _write_track_list(path: Path, track_table: pd.DataFrame, plan: Plan) -> None:
    """Write the dataset's track list, in which each path is relative to the dataset's folder.

    A track that the dataset does not use is listed at the path that it would have as a reference.
    """
    held_out_paths = {track.id: track.file for track in plan.sources.held_out}
    rows = zip(track_table["track_id"].tolist(), track_table["track_file"].tolist(), strict=True)
    dataset_paths = [held_out_paths.get(track_id) or reference_name(track_id, file) for track_id, file in rows]
    write_frame(path, track_table.assign(track_file=dataset_paths))
