"""One recipe to one audio file, with no randomness."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable
from afbench.audio.encode import encode
from afbench.audio.excerpts import excerpt
from afbench.audio.graphs import Audio
from afbench.audio.loudness import loudness
from afbench.common.errors import AfbenchError
from afbench.common.files import replacing
from afbench.common.processes import ProgramFailed
from afbench.generation.effects.base import Studio
from afbench.generation.levels import CEILING, CHUNK_LUFS, Inaudible, at_loudness, gain
from afbench.generation.plan import Rejection
from afbench.generation.recipe import Chunk, Recipe


def render_query(recipe: Recipe, paths: Mapping[str, str], target: Path, allow_spikes: bool) -> Rejection | None:
    """Write the query to `target`, or say which chunk cannot be made. `paths` locates the recipe's files."""
    try:
        mixed = _mix(recipe, Studio(recipe.sample_rate, paths, allow_spikes))
        if isinstance(mixed, Rejection):
            return mixed
        with replacing(target) as draft:
            encode(mixed, recipe.sample_rate, recipe.codec, draft)
    except ProgramFailed as failure:
        raise AfbenchError(f"Cannot make {target}: {failure}. Mend that, and the same command resumes.") from failure
    return None


def _mix(recipe: Recipe, studio: Studio) -> Audio | Rejection:
    query = np.zeros((recipe.length, 2), dtype=np.float32)
    for slot, (chunk, (begin, end)) in enumerate(zip(recipe.chunks, recipe.spans, strict=True)):
        try:
            audio = _distorted(chunk, studio)
        except Inaudible as fault:
            return Rejection(slot, fault.reason, inaudible=fault.recording or chunk.file)
        except Unreadable as fault:
            file = next(name for name in chunk.files if studio.paths[name] == fault.path)
            return Rejection(slot, fault.reason, file, fault.interrupted)
        if chunk.join and chunk.join.type == "fade":
            rising = np.linspace(0, 1, chunk.join.length, endpoint=False, dtype=np.float32)[:, None]
            query[begin : begin + len(rising)] *= 1 - rising
            audio[: len(rising)] *= rising
        query[begin:end] += audio
    if (peak := max(query.max(), -query.min())) > CEILING:
        query *= np.float32(CEILING / peak)
    return query


def _distorted(chunk: Chunk, studio: Studio) -> Audio:
    """The music is brought to one loudness, which no effect changes; added sound comes on top of it."""
    audio = excerpt(studio.paths[chunk.file], chunk.begin, chunk.length, studio.rate)
    audio = at_loudness(audio, studio.rate, CHUNK_LUFS, allow_spikes=studio.allow_spikes)
    level: float | None = CHUNK_LUFS
    for effect in chunk.effects:
        try:
            if effect.adds_sound:
                audio += effect.apply(audio, studio)
                level = None
            else:
                level = loudness(audio, studio.rate) if level is None else level
                audio = effect.apply(audio, studio)
                audio = audio * gain(loudness(audio, studio.rate), level)
        except Inaudible as fault:
            raise Inaudible(fault.reason, next(iter(effect.files), None)) from None
    return audio
