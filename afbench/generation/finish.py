"""From a full journal to a finished dataset."""

from pathlib import Path

import pandas as pd

from afbench.dataset.layout import Layout, reference_name
from afbench.dataset.manifest import Manifest
from afbench.generation.annotate import write_annotations
from afbench.generation.links import Links
from afbench.generation.plan import Plan
from afbench.generation.recipe import read_recipes
from afbench.tables.columns import ANNOTATION
from afbench.tables.writer import write_frame


def finish(layout: Layout, plan: Plan, manifest: Manifest, links: Links | None) -> Manifest:
    """Make the `links`, if given, and annotate. The manifest is written last, so each step can be done again."""
    used, seconds, negatives = {track.file for track in plan.material.distractors}, 0.0, list[float]()
    for recipe in read_recipes(layout.journal):
        used.update(recipe.files)
        seconds += recipe.seconds
        negatives += [recipe.seconds] if recipe.is_negative else []
    if links is not None:
        # First, so that a later run knows of every link, wherever this one stops.
        manifest.model_copy(update={"links": sorted({*used, *links.old})}).write(layout.manifest)
        manifest = manifest.model_copy(update={"links": links.update(used)})
    columns = [*ANNOTATION, *(column for effect in plan.variants[0].effects for column in effect.columns)]
    write_annotations(read_recipes(layout.journal), layout, list(dict.fromkeys(columns + ["sweep"] * bool(plan.sweep))))
    layout.journal.replace(layout.recipe)
    counts = {
        "seconds": round(seconds, 3),
        "negative_queries": len(negatives),
        "negative_seconds": round(sum(negatives), 3),
    }
    state = "planned" if manifest.is_dry_run else "complete"
    manifest = manifest.model_copy(update={"state": state, "counts": manifest.counts | counts})
    manifest.write(layout.manifest)
    return manifest


def write_track_list(path: Path, listed: pd.DataFrame, plan: Plan) -> None:
    """Each track at the place that it has, or would have, in the dataset."""
    held_out = {track.id: track.file for track in plan.material.held_out}
    rows = zip(listed["track_id"].tolist(), listed["track_file"].tolist(), strict=True)
    write_frame(
        path, listed.assign(track_file=[held_out.get(name) or reference_name(name, file) for name, file in rows])
    )
