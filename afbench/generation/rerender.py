"""The `render` command, which rebuilds a dataset's queries from its recipes and source audio.

A recipe records every random choice that was made for one query, so neither the track list nor the seed is needed.
"""

from collections.abc import Collection
from pathlib import Path

from afbench.audio.tools import tool_versions
from afbench.common.errors import AfbenchError, UsageError, first_few, note
from afbench.common.files import PathLike, remove_drafts
from afbench.common.parallel import start_workers
from afbench.common.progress import with_progress
from afbench.dataset.archive import open_dataset
from afbench.dataset.checksums import read_checksums
from afbench.dataset.manifest import read_manifest
from afbench.generation.planning.recipe import Recipe, read_recipes
from afbench.generation.rendering.changed_audio import changed_queries, describe_change
from afbench.generation.rendering.existing_queries import check_existing_queries
from afbench.generation.rendering.plugins import refuse_plugins
from afbench.generation.rendering.queue import RenderQueue
from afbench.generation.rendering.workers import check_workers, tool_differences
from afbench.generation.sources.checksums import changed_files, checksums_of

_RECIPE_OR_MANIFEST = ("recipe.jsonl", "manifest.json")


def render(
    dataset: PathLike,
    query_dir: PathLike | None = None,
    *,
    allow_plugins: Collection[str] = (),
    threads: int | None = None,
    scheduler: str | None = None,
) -> list[Path]:
    """Render the missing queries of a dataset from its recipes.

    The files are byte-identical to the originals if the tool versions match those in the dataset's manifest.

    Args:
        dataset: A dataset's folder or zip.
        query_dir: The folder to write the queries to. The default is the dataset's `queries` folder.
        allow_plugins: The code that the recipes are allowed to run. Each item is the name of a LADSPA library, the name
            of a Python file such as `mine.py`, or `ffmpeg` for all FFmpeg filters.
        threads: The number of parallel workers. By default, all cores are used.
        scheduler: The address of a Dask scheduler, to render the queries on a cluster.

    Returns:
        The paths of the queries that were rendered.

    Example:
        >>> afbench.render("hard", "again")[0].name
        'query0000.mp3'
    """
    if query_dir is None and Path(dataset).is_file():
        raise UsageError("Queries cannot be written into a zip; choose a folder for them with --query-dir.")
    with open_dataset(dataset, lambda member: "/queries/" not in member, needs=_RECIPE_OR_MANIFEST) as layout:
        manifest = read_manifest(layout.manifest)
        folder = Path(query_dir or layout.queries)
        if manifest and manifest.rerecordings:
            raise AfbenchError(
                f"{dataset} is a re-recording, which no recipe can render; to restore its queries, run 'afbench "
                "rerecord' on your recordings again."
            )
        if not layout.recipe.is_file():
            raise AfbenchError(
                f"{dataset} has no recipe.jsonl; pass a complete dataset that was made with 'afbench generate --out'."
            )
        refuse_plugins(layout.recipe, allow_plugins)
        paths: dict[str, str] = {}
        tool_jobs: set[str] = set()
        to_render: list[Recipe] = []
        existing_files = []
        all_recipes = list(read_recipes(layout.recipe))
        for recipe in all_recipes:
            if (folder / recipe.file_name).exists():
                existing_files.append(folder / recipe.file_name)
            else:
                to_render.append(recipe)
                paths |= {name: str((layout.root / name).absolute()) for name in recipe.files}
                tool_jobs |= {effect.job for effect in recipe.effects if effect.job}
        if missing := [name for name, path in paths.items() if not Path(path).is_file()]:
            raise AfbenchError(
                f"{dataset} lacks {first_few(missing)}; unzip it again, or run 'afbench link' to restore the links to "
                "the references in your music folder."
            )
        differences = tool_differences(manifest.tools_for_same_audio) if manifest else []
        if differences:
            note(
                "The bytes may differ from the original queries, because the tool versions differ from the manifest: "
                f"{first_few(differences, 8)}."
            )
        with start_workers(threads, scheduler) as workers:
            change_causes = {}
            if manifest:
                to_compare = to_render if folder == layout.queries else all_recipes
                source_paths = {
                    name: str((layout.root / name).absolute()) for recipe in to_compare for name in recipe.files
                }
                change_causes = changed_queries(manifest, to_compare, source_paths, workers)
                if differing := [recipe.file_name for recipe in to_render if recipe.file_name in change_causes]:
                    note(
                        f"The audio of {first_few(differing)} will differ from that of {dataset}, which was made by "
                        f"{describe_change(manifest, change_causes)}. To get identical files, render the dataset "
                        "with that version of afbench."
                    )
            check_existing_queries(
                layout, existing_files, has_same_tools=bool(manifest) and not differences and not change_causes
            )
            tools = tool_versions(tool_jobs)
            check_workers(workers, tools)
            recorded_checksums = read_checksums(layout) | (manifest.checksums if manifest else {})
            if changed := changed_files(recorded_checksums, checksums_of(recorded_checksums, paths, workers)):
                note(
                    f"The bytes may differ from the original queries, because {first_few(changed)} "
                    f"{'has' if len(changed) == 1 else 'have'} changed "
                    f"since {dataset} was made. Restore the audio, or check the dataset with 'afbench verify'."
                )
            # A sweep's recipes are stored grouped by excerpt. Render them in id order instead, so that the files'
            # modification times do not reveal which queries share an excerpt.
            recipes = sorted(to_render, key=lambda recipe: recipe.query_id)
            rendered = RenderQueue(workers, tools, paths, folder).render_again(recipes)
            rendered_files = [
                folder / recipe.file_name for recipe in with_progress(rendered, "Rendering", len(to_render))
            ]
        remove_drafts(folder, "query")
        return rendered_files
