"""Render a recipe to an audio file: read each excerpt, apply its distortions, and mix the chunks together.

A recipe records every random choice that was made for one query. A chunk is one distorted excerpt in that query.
Rendering makes no further random choices, so the same recipe and tools always produce the same file.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import fft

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
from afbench.generation.rendering.programme import render_programme

# In a DJ's crossfade, the frequencies below `_BASS_HERTZ` pass from one track to the other within a short time.
_BASS_HERTZ, _BASS_SWAP_SECONDS = 200, 0.1
# An `ExcerptReader` takes a file name, a start position and a length. The position and the length are in samples. It
# returns that excerpt with its loudness normalised.
ExcerptReader = Callable[[str, int, int], Audio]


def render_queries(
    recipes: Sequence[Recipe], paths: Mapping[str, str], folder: Path, allow_spikes: bool
) -> Rejection | None:
    """Render `recipes` into `folder`. There is one recipe or, in a sweep, one recipe for each swept value.

    Return None on success, or a `Rejection` that identifies the first chunk that cannot be rendered. `paths` maps the
    file names in the recipes to files on this machine. Audio is normally rejected if most of its loudness comes from a
    few spikes. `allow_spikes` turns that check off.
    """
    context = RenderContext(recipes[0].sample_rate, paths, allow_spikes)

    @functools.lru_cache(1)  # The queries of a sweep share an excerpt, so it is decoded only once.
    def read_music(file: str, begin: int, length: int) -> Audio:
        excerpt = read_excerpt(paths[file], begin, length, context.rate)
        excerpt = mixed_down(excerpt) if recipes[0].mono else excerpt
        return at_loudness(excerpt, context.rate, CHUNK_LUFS, allow_spikes=allow_spikes)

    for recipe in recipes:
        target = folder / recipe.file_name
        try:
            if recipe.programme:
                return render_programme(recipe, context, target)
            mixed = _mix(recipe, read_music, context)
            if isinstance(mixed, Rejection):
                return mixed
            with atomic_path(target) as draft:
                encode(mixed, recipe.sample_rate, recipe.codec, draft)
        except ProgramFailed as failure:
            raise AfbenchError(
                f"Cannot make {target}: {failure}. Fix the problem, then run the same command again to resume."
            ) from failure
    return None


def _mix(recipe: Recipe, read_music: ExcerptReader, context: RenderContext) -> Audio | Rejection:
    """Distort and mix the chunks of `recipe`, and return the query's audio or a `Rejection` of one chunk.

    If the peak of the mix exceeds `CEILING`, the whole query is scaled down.
    """
    query = np.zeros((recipe.length, 1 if recipe.mono else 2), dtype=np.float32)
    for slot, (chunk, (begin, end)) in enumerate(zip(recipe.chunks, recipe.spans, strict=True)):
        try:
            audio = _distort(read_music(chunk.file, chunk.begin, chunk.length).copy(), chunk, context)
        except Inaudible as error:
            return Rejection(slot, error.reason, inaudible=error.recording or chunk.file)
        except Unreadable as error:
            file = next(name for name in chunk.files if context.paths[name] == error.path)
            return Rejection(slot, error.reason, file, error.interrupted)
        if chunk.join and chunk.join.type == "fade":
            fade_in = np.linspace(0, 1, chunk.join.length, endpoint=False, dtype=np.float32)[:, None]
            query[begin : begin + len(fade_in)] *= 1 - fade_in
            audio[: len(fade_in)] *= fade_in
        elif chunk.join and chunk.join.type == "dj":
            _dj_crossfade(query[begin : begin + chunk.join.length], audio[: chunk.join.length], context.rate)
        elif chunk.join and chunk.join.level_db:
            audio = audio * np.float32(10 ** (chunk.join.level_db / 20))
        query[begin:end] += audio
    peak = max(query.max(), -query.min())
    if peak > CEILING:
        query *= np.float32(CEILING / peak)
    return query


def _dj_crossfade(outgoing: Audio, incoming: Audio, rate: int) -> None:
    """Fade two overlapping chunks in place, as a DJ does: at constant power, with the bass swapped half-way."""
    length = len(outgoing)
    if not length:
        return
    progress = np.linspace(0, 1, length, dtype=np.float32)[:, None]
    has_swapped = np.clip((progress - 0.5) * length / rate / _BASS_SWAP_SECONDS + 0.5, 0, 1)
    size = fft.next_fast_len(length + rate, real=True)
    # This low-pass filter has no phase shift, so it does not move the audio in time.
    low_pass = (1 / (1 + (fft.rfftfreq(size, 1 / rate) / _BASS_HERTZ) ** 4))[:, None]
    for audio, gain_curve, bass_cut in (
        (outgoing, np.cos(progress * np.pi / 2), has_swapped),
        (incoming, np.sin(progress * np.pi / 2), 1 - has_swapped),
    ):
        bass = fft.irfft(fft.rfft(audio, size, axis=0) * low_pass, size, axis=0)[:length]
        audio[:] = (audio - bass * bass_cut) * gain_curve


def _distort(audio: Audio, chunk: Chunk, context: RenderContext) -> Audio:
    """Apply the effects of `chunk` to `audio`, in order.

    After an effect that transforms the audio, such as a filter, the audio is scaled back to the loudness that it had
    before that effect. An effect that adds sound, such as noise, is mixed in without rescaling, so the music keeps its
    loudness and the total loudness rises.
    """
    lufs: float | None = CHUNK_LUFS
    for effect in chunk.effects:
        try:
            if effect.adds_sound:
                audio += effect.apply(audio, context)
                lufs = None  # The loudness has changed, and is measured again only if a later effect needs it.
            else:
                lufs = loudness(audio, context.rate) if lufs is None else lufs
                audio = effect.apply(audio, context)
                audio = audio * gain(loudness(audio, context.rate), lufs)
        except Inaudible as error:
            raise Inaudible(error.reason, next(iter(effect.files), None)) from None
    return audio
