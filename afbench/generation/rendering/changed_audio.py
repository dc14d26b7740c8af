"""The queries that this version of afbench renders differently from those in `SAME_AUDIO_VERSIONS`."""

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
    """Find the queries whose audio would now differ from that of the version which wrote `manifest`.

    Return the cause for each, by its file name. `paths` locates the recipes' files.
    """
    if manifest.tools.get("afbench") not in SAME_AUDIO_VERSIONS:
        return {}
    recipes = list(recipes)
    names = sorted(paths.keys() & {name for recipe in recipes for name in recipe.files})
    found = with_progress(workers.map(irregularities_of, [paths[name] for name in names]), "Reading", len(names))
    changing = {name for name, own in zip(names, found, strict=True) if Irregularity.CHANGING_FORMAT in own}
    causes = {}
    for recipe in recipes:
        effects = (effect for chunk in recipe.chunks for effect in chunk.effects)
        if any(isinstance(effect, Codec) and effect.codec == "aac" for effect in effects):
            causes[recipe.file_name] = "the AAC effect damaged the start of each chunk"
        elif changing.intersection(recipe.files):
            causes[recipe.file_name] = "excerpts were misplaced in files that change their format"
    return causes


def describe_change(manifest: Manifest, causes: Mapping[str, str]) -> str:
    """Say which version made a dataset and what was wrong in it, given the result of `changed_queries`."""
    return f"afbench {manifest.tools['afbench']}, in which {' and '.join(sorted(set(causes.values())))}"
