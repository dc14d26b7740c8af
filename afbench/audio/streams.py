"""Audio that is too long for memory, a block at a time."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from afbench.common.samples import Audio


def resampled(blocks: Iterable[Audio], rate: float, new_rate: float) -> Iterator[Audio]:
    """The same sound at `new_rate`, with no delay. Neither rate need be a whole number."""
    if rate == new_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        resampler = resampler or soxr.ResampleStream(rate, new_rate, block.shape[1] if block.ndim > 1 else 1)
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    if resampler:
        yield resampler.resample_chunk(np.zeros((0, *block.shape[1:]), np.float32), last=True)


def exactly(blocks: Iterable[Audio], length: int) -> Iterator[Audio]:
    """`blocks`, of which there is at least one, cut or padded with silence to `length` samples."""
    for block in blocks:
        yield block[:length]
        length -= min(len(block), length)
    yield np.zeros((length, *block.shape[1:]), np.float32)


def write_blocks(blocks: Iterable[Audio], rate: int, codec: str, path: Path, *, software: str = "") -> None:
    """Write 16-bit `wav`, `rf64` or `flac` with the channels of the first block, and with `software` as a tag."""
    first = next(rest := iter(blocks))
    name = os.fsencode(path) if os.name == "posix" else path
    path.touch()  # which says why a file cannot be made, as libsndfile does not
    fastest = {"compression_level": 0.0} if codec == "flac" else {}
    try:
        with soundfile.SoundFile(name, "w", rate, first.shape[1], "PCM_16", format=codec, **fastest) as sound:
            if software:
                sound.software = software
            for block in itertools.chain([first], rest):
                sound.write(np.rint(block * 32768).clip(-32768, 32767).astype(np.int16))
    except soundfile.SoundFileError as error:
        raise OSError(None, "the disk may be full", str(path)) from error


class ForwardReader:
    """Hands out stretches of a stream of blocks, each of which begins no earlier than the last one ended."""

    def __init__(self, blocks: Iterable[Audio]) -> None:
        self._blocks = iter(blocks)
        self._block, self._block_begin = np.zeros((0, 1), np.float32), 0

    def read(self, begin: int, end: int) -> Iterator[Audio]:
        """The samples from `begin` to `end`, or as many of them as there are."""
        while True:
            block_end = self._block_begin + len(self._block)
            if len(self._block) and block_end > begin:
                yield self._block[max(begin - self._block_begin, 0) : end - self._block_begin]
            if block_end >= end or (following := next(self._blocks, None)) is None:
                return
            self._block, self._block_begin = following, block_end
