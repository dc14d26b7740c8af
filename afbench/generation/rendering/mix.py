"""One recipe to one audio file, with no randomness."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable, mixed_down
from afbench.audio.encode import encode
from afbench.audio.excerpts import read_excerpt
from afbench.audio.loudness import loudness
from afbench.audio.normalisation import CEILING, CHUNK_LUFS, Inaudible, at_loudness, gain
from afbench.common.errors import AfbenchError
from afbench.common.files import atomic_path
from afbench.common.processes import ProgramFailed
from afbench.common.samples import Audio
from afbench.distortions.effect import RenderContext
from afbench.generation.planning.plan import Rejection
from afbench.generation.planning.recipe import Chunk, Recipe

Music = Callable[[str, int, int], Audio]  # from a file's name, a begin and a length to that excerpt at its loudness


def render_queries(
    recipes: Sequence[Recipe], paths: Mapping[str, str], folder: Path, allow_spikes: bool
) -> Rejection | None:
    """Write the queries of one draw, or say which chunk cannot be made. `paths` locates the recipes' files."""
    context = RenderContext(recipes[0].sample_rate, paths, allow_spikes)

    @functools.lru_cache(1)  # the queries of a sweep share their excerpt
    def music(file: str, begin: int, length: int) -> Audio:
        excerpt = read_excerpt(paths[file], begin, length, context.rate)
        excerpt = mixed_down(excerpt) if recipes[0].mono else excerpt
        return at_loudness(excerpt, context.rate, CHUNK_LUFS, allow_spikes=allow_spikes)

    for recipe in recipes:
        target = folder / recipe.file_name
        try:
            if isinstance(mixed := _mix(recipe, music, context), Rejection):
                return mixed
            with atomic_path(target) as draft:
                encode(mixed, recipe.sample_rate, recipe.codec, draft)
        except ProgramFailed as failure:
            raise AfbenchError(
                f"Cannot make {target}: {failure}. Mend that, and the same command resumes."
            ) from failure
    return None


def _mix(recipe: Recipe, music: Music, context: RenderContext) -> Audio | Rejection:
    query = np.zeros((recipe.length, 1 if recipe.mono else 2), dtype=np.float32)
    for slot, (chunk, (begin, end)) in enumerate(zip(recipe.chunks, recipe.spans, strict=True)):
        try:
            audio = _distort(music(chunk.file, chunk.begin, chunk.length).copy(), chunk, context)
        except Inaudible as fault:
            return Rejection(slot, fault.reason, inaudible=fault.recording or chunk.file)
        except Unreadable as fault:
            file = next(name for name in chunk.files if context.paths[name] == fault.path)
            return Rejection(slot, fault.reason, file, fault.interrupted)
        if chunk.join and chunk.join.type == "fade":
            rising = np.linspace(0, 1, chunk.join.length, endpoint=False, dtype=np.float32)[:, None]
            query[begin : begin + len(rising)] *= 1 - rising
            audio[: len(rising)] *= rising
        query[begin:end] += audio
    if (peak := max(query.max(), -query.min())) > CEILING:
        query *= np.float32(CEILING / peak)
    return query


def _distort(audio: Audio, chunk: Chunk, context: RenderContext) -> Audio:
    """No effect changes the music's loudness; added sound comes on top of it."""
    lufs: float | None = CHUNK_LUFS
    for effect in chunk.effects:
        try:
            if effect.adds_sound:
                audio += effect.apply(audio, context)
                lufs = None
            else:
                lufs = loudness(audio, context.rate) if lufs is None else lufs
                audio = effect.apply(audio, context)
                audio = audio * gain(loudness(audio, context.rate), lufs)
        except Inaudible as fault:
            raise Inaudible(fault.reason, next(iter(effect.files), None)) from None
    return audio
