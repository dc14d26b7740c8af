"""Render a programme, which is a long query that imitates a radio broadcast, one block at a time.

The memory that is needed does not depend on the length of the programme or of its songs. Each source is read twice. The
first pass measures its loudness, and finds any unusable audio before time is spent on encoding. The second pass mixes
the sources and sends the mix through the broadcast chain to the encoder.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.audio.ambience import synthetic_voice
from afbench.audio.decode import Unreadable, mixed_down
from afbench.audio.encode import encode_blocks
from afbench.audio.excerpts import read_excerpt_in_blocks
from afbench.audio.normalisation import CEILING, CHUNK_LUFS, Inaudible, gain_for_blocks
from afbench.audio.streams import ForwardReader, fit_stream_to_length, resampled
from afbench.common.files import atomic_path
from afbench.common.samples import Audio
from afbench.distortions.effect import Effect, RenderContext
from afbench.generation.planning.plan import Rejection
from afbench.generation.planning.programme import turn_slot
from afbench.generation.planning.recipe import Chunk, Recipe, Turn

# A block lasts this many seconds, unless it would then have more than `_MAX_BLOCK_SAMPLES` samples. Both limits bound
# the memory, because a codec in the chain resamples the block to a rate of its own.
_BLOCK_SECONDS = 30
_MAX_BLOCK_SAMPLES = 1_500_000
# Each block passes through the broadcast chain with this many seconds of the audio on either side of it. By the start
# of the block, the compressor and the codec are then in the same state as if they had run without a break.
_CHAIN_CONTEXT_SECONDS = 1
# Phrases are faded in and out, and processed blocks are crossfaded, for this many seconds to avoid clicks.
_SPLICE_SECONDS = 0.02
# Music rises or falls over this many seconds when the speech stops or is about to start. The music does not rise in a
# pause that is too short for both.
_DUCK_SECONDS = 0.4


@dataclass(frozen=True)
class _Layer:
    """A piece of music or a speaker's turn in the mix.

    Attributes:
        slot: The number that identifies the layer in a `Rejection`.
        file: The file that the audio comes from, or None for a synthetic voice.
        span: The positions in the programme at which the layer begins and ends.
        read: A function that yields the source audio in blocks.
        shape: A function that turns the source audio into the blocks to mix, which together fill `span`.
    """

    slot: int
    file: str | None
    span: tuple[int, int]
    read: Callable[[], Iterator[Audio]]
    shape: Callable[[Iterable[Audio]], Iterator[Audio]]


def render_programme(recipe: Recipe, context: RenderContext, target: Path) -> Rejection | None:
    """Render `recipe` to `target`. Return None on success, or a `Rejection` of the first source that is unusable."""
    assert recipe.programme
    layers = _layers(recipe, context)
    channels = 1 if recipe.mono else 2
    try:
        gains = []
        for layer in layers:
            try:
                allow_spikes = context.allow_spikes or not layer.file
                gains.append(gain_for_blocks(layer.read(), context.rate, CHUNK_LUFS, allow_spikes=allow_spikes))
            except Inaudible as error:
                return Rejection(layer.slot, error.reason, inaudible=layer.file)
        mixed = _mix(layers, gains, recipe.length, channels, _block_samples(context.rate))
        blocks = _through_chain(mixed, recipe.programme.chain, context)
        with atomic_path(target) as draft:
            encode_blocks(blocks, context.rate, channels, recipe.codec, draft)
    except Unreadable as error:
        layer = next(layer for layer in layers if layer.file and context.paths[layer.file] == error.path)
        return Rejection(layer.slot, error.reason, layer.file, error.interrupted)
    return None


def _block_samples(rate: int) -> int:
    """Return the number of samples in a block at the sample rate `rate`."""
    return min(round(_BLOCK_SECONDS * rate), _MAX_BLOCK_SAMPLES)


def _layers(recipe: Recipe, context: RenderContext) -> list[_Layer]:
    """Return the music and the talk of a programme, in the order in which they begin."""
    assert recipe.programme
    rate = context.rate
    ducking = _ducking(recipe.programme.talk, rate)

    def read_file(file: str, begin: int, length: int) -> Iterator[Audio]:
        for audio in read_excerpt_in_blocks(context.paths[file], begin, length, rate, _block_samples(rate)):
            yield mixed_down(audio) if recipe.mono else audio

    def read_speech(turn: Turn) -> Iterator[Audio]:
        length = sum(length for _, length in turn.phrases)
        yield from read_file(turn.file, turn.begin, length) if turn.file else [synthetic_voice(turn.seed, length, rate)]

    music = [
        _Layer(
            slot,
            chunk.file,
            span,
            functools.partial(read_file, chunk.file, chunk.begin, chunk.length),
            functools.partial(_shape_music, chunk, ducking, rate),
        )
        for slot, (chunk, span) in enumerate(zip(recipe.chunks, recipe.spans, strict=True))
    ]
    talk = [
        _Layer(
            turn_slot(index),
            turn.file,
            turn.span,
            functools.partial(read_speech, turn),
            functools.partial(_shape_speech, turn, rate),
        )
        for index, turn in enumerate(recipe.programme.talk)
    ]
    return sorted([*music, *talk], key=lambda layer: layer.span[0])


def _ducking(talk: Sequence[Turn], rate: int) -> Callable[[np.ndarray], np.ndarray]:
    """Build a function that maps positions in the programme to 1 during speech and to 0 away from it."""
    ramp = round(_DUCK_SECONDS * rate)
    spoken: list[list[int]] = []
    for at, length in (phrase for turn in talk for phrase in turn.phrases):
        if spoken and at - spoken[-1][1] <= 2 * ramp:
            spoken[-1][1] = at + length
        else:
            spoken.append([at, at + length])
    corners = [position for begin, end in spoken for position in (begin - ramp, begin, end, end + ramp)]
    return lambda positions: np.interp(positions, corners or [0], [0, 1, 1, 0] * len(spoken) or [0])


def _shape_music(
    chunk: Chunk, ducking: Callable[[np.ndarray], np.ndarray], rate: int, blocks: Iterable[Audio]
) -> Iterator[Audio]:
    """Apply a chunk's change of speed, its level and its fades."""
    placement, length = chunk.placement, chunk.query_length
    assert placement
    for effect in chunk.effects:
        blocks = resampled(blocks, rate * effect.speed, rate)
    done = 0
    for block in fit_stream_to_length(blocks, length):
        positions = np.arange(done, done + len(block))
        decibels = placement.gain_db - placement.duck_db * ducking(placement.at + positions)
        envelope = np.exp(decibels.astype(np.float32) * np.float32(np.log(10) / 20))
        # The fades keep the power constant, so that a crossfade between two songs has no dip in loudness.
        fading_in = positions[: max(placement.fade_in - done, 0)]
        envelope[: len(fading_in)] *= np.sqrt(fading_in / max(placement.fade_in, 1))
        fading_out = positions[max(length - placement.fade_out - done, 0) :]
        envelope[len(block) - len(fading_out) :] *= np.sqrt((length - fading_out) / max(placement.fade_out, 1))
        done += len(block)
        yield block * envelope[:, None]


def _shape_speech(turn: Turn, rate: int, blocks: Iterable[Audio]) -> Iterator[Audio]:
    """Cut a turn's speech into its phrases, and put the pauses between them."""
    speech = np.concatenate(list(blocks))
    position = turn.span[0]
    for at, length in turn.phrases:
        phrase, speech = speech[:length], speech[length:]
        ramp = np.linspace(0, 1, min(round(_SPLICE_SECONDS * rate), length // 2), dtype=np.float32)[:, None]
        phrase[: len(ramp)] *= ramp
        phrase[length - len(ramp) :] *= ramp[::-1]
        yield np.zeros((at - position, phrase.shape[1]), np.float32)
        yield phrase
        position = at + length


def _mix(
    layers: Sequence[_Layer], gains: Sequence[np.float32], length: int, channels: int, block_samples: int
) -> Iterator[Audio]:
    """Yield the sum of the layers in blocks. A layer's source is open only while the layer plays."""
    readers: dict[int, ForwardReader] = {}
    for block_begin in range(0, length, block_samples):
        block_end = min(block_begin + block_samples, length)
        block = np.zeros((block_end - block_begin, channels), np.float32)
        for layer, gain in zip(layers, gains, strict=True):
            begin, end = layer.span
            if begin >= block_end or end <= block_begin:
                continue
            if layer.slot not in readers:
                readers[layer.slot] = ForwardReader(layer.shape(layer.read()))
            position = max(begin, block_begin)
            for audio in readers[layer.slot].read(position - begin, min(end, block_end) - begin):
                block[position - block_begin :][: len(audio)] += audio * gain
                position += len(audio)
            if end <= block_end:
                del readers[layer.slot]
        yield block


def _through_chain(blocks: Iterable[Audio], chain: Sequence[Effect], context: RenderContext) -> Iterator[Audio]:
    """Apply the effects of the broadcast chain to a stream of blocks, and clip the peaks after each effect."""
    margin = _CHAIN_CONTEXT_SECONDS * context.rate
    splice = round(_SPLICE_SECONDS * context.rate)
    before = overlap = None
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        assert block is not None
        before = block[:0] if before is None else before
        audio = np.concatenate([before, block, block[:0] if following is None else following[:margin]])
        for effect in chain:
            audio = effect.apply(audio, context) * np.float32(10 ** (effect.makeup_db(CHUNK_LUFS) / 20))
            np.clip(audio, -CEILING, CEILING, out=audio)
        audio = audio[len(before) :].clip(-CEILING, CEILING)
        if overlap is not None:
            ramp = np.linspace(0, 1, len(overlap), dtype=np.float32)[:, None]
            audio[: len(overlap)] = audio[: len(overlap)] * ramp + overlap * (1 - ramp)
        before, overlap = block[-margin:].copy(), audio[len(block) :][:splice].copy()
        yield audio[: len(block)]
