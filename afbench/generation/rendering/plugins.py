"""Check the code that profiles and recipes can run: LADSPA plugins, FFmpeg filters and Python functions.

A dataset may come from an untrusted source, and any of these can read and write files. A dataset's recipes, which
record how to render each query, may therefore run only what the user has allowed, or has put in their own profile.
"""

import random
import shlex
from collections.abc import Collection, Iterable
from pathlib import Path

from afbench.audio.tools import has_filter
from afbench.common.errors import AfbenchError, first_few
from afbench.distortions.custom import FfmpegFilter, Ladspa, MeasuredEffect, PythonFunction
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.profiles.profile import Profile


def _require_installed(plugins: Iterable[tuple[str, str]]) -> None:
    """Raise an error unless FFmpeg can run every plugin in `plugins`, which holds (library, plugin) pairs."""
    for library, plugin in sorted(plugins):
        if not has_filter(f"ladspa=file={library}:plugin={plugin}"):
            raise AfbenchError(
                f"FFmpeg cannot run the LADSPA plugin {plugin} of {library}.so; install it, check LADSPA_PATH, "
                "and run 'afbench doctor' to check that your FFmpeg supports LADSPA."
            )


def refuse_plugins(recipe_file: Path, allowed: Collection[str] = (), profile: Profile | None = None) -> None:
    """Raise an error if a recipe would run code that is not allowed, or a plugin that is not installed.

    Code is allowed if `allowed` has its value of `--allow-plugin`, or if the user's `profile` has the same code.
    """
    all_effects = (effect for recipe in read_recipes(recipe_file) for effect in recipe.effects)
    effects = [effect for effect in all_effects if isinstance(effect, MeasuredEffect)]
    refused = [
        effect for effect in effects if effect.permission not in allowed and not (profile and _is_in(profile, effect))
    ]
    if refused:
        permissions = sorted({effect.permission for effect in refused})
        flags = " ".join(f"--allow-plugin {shlex.quote(permission)}" for permission in permissions)
        names = sorted({effect.name.removeprefix("The ") for effect in refused})
        raise AfbenchError(
            f"{recipe_file} would run code that can read and write your files ({first_few(names)}). The recipes hold "
            f"each filter and the source of each function. If you trust them, run 'afbench render' with {flags}"
        )
    _require_installed({(effect.library, effect.plugin) for effect in effects if isinstance(effect, Ladspa)})


def _is_in(profile: Profile, effect: MeasuredEffect) -> bool:
    """Return whether `profile` has the same plugin, the same filter or the same function as `effect`.

    A parameter whose value is text must have a value from the profile too, because it could name a filter or a file.
    """
    keys = {Ladspa: ["library", "plugin"], FfmpegFilter: ["filter"], PythonFunction: ["function", "source"]}
    parameters = getattr(effect, "parameters", {})
    texts = {key: getattr(effect, key) for key in keys[type(effect)]}
    texts |= {key: value for key, value in parameters.items() if isinstance(value, str)}
    return any(
        option.effect == effect.effect
        and parameters.keys() == set(option.parameters)
        and all(text in option.extremes(key) for key, text in texts.items())
        for option in profile.options
    )


def try_effects(profile: Profile, rate: int, channels: int) -> None:
    """Pass a test signal through each effect of `profile` that afbench does not implement, to raise any error early."""
    _require_installed(profile.plugins)
    rng = random.Random(0)
    for option in profile.options:
        if option.kind and issubclass(option.kind, MeasuredEffect):
            option.build(option.sample(rng), rng, {}).fitted(round(profile.chunks.longest * rate), rate, channels)
