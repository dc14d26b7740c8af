"""Find the queries that this version of afbench renders differently from earlier versions.

The versions in `SAME_AUDIO_VERSIONS` render a recipe to the same bytes as this version, except where a bug has since
been fixed. Two kinds of query are affected: those that pass through the AAC codec, and those that use a file whose
audio format changes part-way through.
"""

from collections.abc import Iterable, Mapping

from afbench.audio.irregularities import Irregularity
from afbench.audio.scan import irregularities_of
from afbench.common.parallel import Workers
from afbench.common.progress import with_progress
from afbench.common.version import SAME_AUDIO_VERSIONS
from afbench.dataset.manifest import Manifest
from afbench.distortions.transmission import Codec
from afbench.generation.planning.recipe import Recipe


def changed_queries(
    manifest: Manifest, recipes: Iterable[Recipe], paths: Mapping[str, str], workers: Workers
) -> dict[str, str]:
    """Find the queries whose audio differs between this version of afbench and the version that wrote `manifest`.

    Return a mapping from each such query's file name to a description of the bug that causes the difference. `paths`
    maps the file names in the recipes to files on this machine. The result is empty if the manifest's version is not in
    `SAME_AUDIO_VERSIONS`.
    """
    if manifest.tools.get("afbench") not in SAME_AUDIO_VERSIONS:
        return {}
    recipes = list(recipes)
    names = sorted(paths.keys() & {name for recipe in recipes for name in recipe.files})
    scan_results = with_progress(workers.map(irregularities_of, [paths[name] for name in names]), "Reading", len(names))
    files_with_format_changes = {
        name
        for name, irregularities in zip(names, scan_results, strict=True)
        if Irregularity.CHANGING_FORMAT in irregularities
    }
    causes = {}
    for recipe in recipes:
        if any(isinstance(effect, Codec) and effect.codec == "aac" for effect in recipe.effects):
            causes[recipe.file_name] = "the AAC effect damaged the start of each chunk"
        elif files_with_format_changes.intersection(recipe.files):
            causes[recipe.file_name] = "excerpts were misplaced in files that change their format"
    return causes


def describe_change(manifest: Manifest, causes: Mapping[str, str]) -> str:
    """Name the version of afbench that generated a dataset, and the bugs in that version that affect the dataset.

    `causes` is the result of `changed_queries`.
    """
    return f"afbench {manifest.tools['afbench']}, in which {' and '.join(sorted(set(causes.values())))}"
