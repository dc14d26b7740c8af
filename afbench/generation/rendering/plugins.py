"""LADSPA plugins are programs, so a recipe loads only those that the user has named."""

from collections.abc import Collection, Iterable
from pathlib import Path

from afbench.audio.tools import has_filter
from afbench.common.errors import AfbenchError
from afbench.distortions.transmission import Ladspa
from afbench.generation.planning.recipe import read_recipes


def require_installed(plugins: Iterable[tuple[str, str]]) -> None:
    for library, plugin in sorted(plugins):
        if not has_filter(f"ladspa=file={library}:plugin={plugin}"):
            raise AfbenchError(
                f"FFmpeg cannot run the LADSPA plugin {plugin} of {library}.so; install it, check LADSPA_PATH, "
                "and see that 'afbench doctor' finds an FFmpeg with LADSPA."
            )


def refuse_plugins(recipes: Path, allowed: Collection[str]) -> None:
    """Stop unless every plugin that the recipes name is in an `allowed` library, and is installed."""
    effects = (effect for recipe in read_recipes(recipes) for chunk in recipe.chunks for effect in chunk.effects)
    plugins = {(effect.library, effect.plugin) for effect in effects if isinstance(effect, Ladspa)}
    if unknown := sorted({library for library, _ in plugins} - set(allowed)):
        flags = " ".join(f"--allow-plugin {library}" for library in unknown)
        raise AfbenchError(f"{recipes} would load LADSPA plugins. If you trust them, run 'afbench render' with {flags}")
    require_installed(plugins)
