"""Check the LADSPA audio plugins that profiles and recipes use.

A plugin is executable code, and a dataset may come from an untrusted source. A dataset's recipes, which record
how to render each query, may therefore load only the plugin libraries that the user has explicitly allowed.
"""

from collections.abc import Collection, Iterable
from pathlib import Path

from afbench.audio.tools import has_filter
from afbench.common.errors import AfbenchError
from afbench.distortions.transmission import Ladspa
from afbench.generation.planning.recipe import read_recipes


def require_installed(plugins: Iterable[tuple[str, str]]) -> None:
    """Raise an error unless FFmpeg can run every plugin in `plugins`, which holds (library, plugin) pairs."""
    for library, plugin in sorted(plugins):
        if not has_filter(f"ladspa=file={library}:plugin={plugin}"):
            raise AfbenchError(
                f"FFmpeg cannot run the LADSPA plugin {plugin} of {library}.so; install it, check LADSPA_PATH, "
                "and run 'afbench doctor' to check that your FFmpeg supports LADSPA."
            )


def refuse_plugins(recipe_file: Path, allowed: Collection[str]) -> None:
    """Raise an error unless every plugin in the recipe file is installed and belongs to an `allowed` library."""
    effects = (effect for recipe in read_recipes(recipe_file) for effect in recipe.effects)
    plugins = {(effect.library, effect.plugin) for effect in effects if isinstance(effect, Ladspa)}
    if disallowed := sorted({library for library, _ in plugins} - set(allowed)):
        flags = " ".join(f"--allow-plugin {library}" for library in disallowed)
        raise AfbenchError(
            f"{recipe_file} would load LADSPA plugins. If you trust them, run 'afbench render' with {flags}"
        )
    require_installed(plugins)
