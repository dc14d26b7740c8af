"""The `render` stage: a dataset's queries from its recipes and references alone."""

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
from afbench.generation.rendering.left_alone import check_left_alone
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
    """Make a dataset's missing queries again. With the tools that its manifest names, the bytes are the same.

    Args:
        dataset: A dataset's folder or zip.
        query_dir: Where the queries go; by default the dataset's own folder.
        allow_plugins: The LADSPA libraries that the recipe may load.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler to render on.

    Returns:
        The queries that were made.

    Example:
        >>> afbench.render("hard", "again")[0].name
        'query0000.mp3'
    """
    if query_dir is None and Path(dataset).is_file():
        raise UsageError("Queries cannot be written into a zip; name a folder for them with --query-dir.")
    with open_dataset(dataset, lambda member: "/queries/" not in member, needs=_RECIPE_OR_MANIFEST) as layout:
        manifest, folder = read_manifest(layout.manifest), Path(query_dir or layout.queries)
        if manifest and manifest.rerecordings:
            raise AfbenchError(
                f"{dataset} is a re-recording, which no recipe can render; cut its takes again with 'afbench rerecord'."
            )
        if not layout.recipe.is_file():
            raise AfbenchError(f"{dataset} has no recipe.jsonl; name a dataset that 'afbench generate --out' finished.")
        refuse_plugins(layout.recipe, allow_plugins)
        paths, jobs, wanted = dict[str, str](), set[str](), list[Recipe]()
        left_alone = []
        every_recipe = list(read_recipes(layout.recipe))
        for recipe in every_recipe:
            if (folder / recipe.file_name).exists():
                left_alone.append(folder / recipe.file_name)
            else:
                wanted.append(recipe)
                paths |= {name: str((layout.root / name).absolute()) for name in recipe.files}
                jobs |= {effect.job for chunk in recipe.chunks for effect in chunk.effects if effect.job}
        if missing := [name for name, path in paths.items() if not Path(path).is_file()]:
            raise AfbenchError(f"{dataset} lacks {first_few(missing)}; unzip it again, or run 'afbench link'.")
        if differences := tool_differences(manifest.tools_for_same_audio) if manifest else []:
            note(f"The bytes may differ, as the tools are not those of the manifest: {first_few(differences, 8)}.")
        with start_workers(threads, scheduler) as workers:
            causes = {}
            if manifest:
                compared = wanted if folder == layout.queries else every_recipe
                places = {name: str((layout.root / name).absolute()) for recipe in compared for name in recipe.files}
                causes = changed_queries(manifest, compared, places, workers)
                if differing := [recipe.file_name for recipe in wanted if recipe.file_name in causes]:
                    note(
                        f"The audio of {first_few(differing)} will differ from that of {dataset}, which was made by "
                        f"{describe_change(manifest, causes)}. For the same bytes, render it with that version."
                    )
            check_left_alone(layout, left_alone, has_same_tools=bool(manifest) and not differences and not causes)
            check_workers(workers, tools := tool_versions(jobs))
            recorded = read_checksums(layout) | (manifest.checksums if manifest else {})
            if changed := changed_files(recorded, checksums_of(recorded, paths, workers)):
                note(
                    f"The bytes may differ, as {first_few(changed)} {'has' if len(changed) == 1 else 'have'} changed "
                    f"since {dataset} was made. Restore the audio, or check the dataset with 'afbench verify'."
                )
            # A sweep's recipes are grouped by excerpt, which the dates of the files must not show.
            recipes = sorted(wanted, key=lambda recipe: recipe.query_id)
            rendered = RenderQueue(workers, tools, paths, folder).render_again(recipes)
            made = [folder / recipe.file_name for recipe in with_progress(rendered, "Rendering", len(wanted))]
        remove_drafts(folder, "query")
        return made
