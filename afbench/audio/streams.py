"""Process audio as a stream of blocks, for recordings that are too long to fit in memory."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from afbench.common.samples import Audio


def resampled(blocks: Iterable[Audio], rate: float, new_rate: float) -> Iterator[Audio]:
    """Resample a stream of blocks from `rate` to `new_rate` without adding a delay. The rates may be fractional."""
    if rate == new_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        resampler = resampler or soxr.ResampleStream(rate, new_rate, block.shape[1] if block.ndim > 1 else 1)
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    if resampler:
        yield resampler.resample_chunk(np.zeros((0, *block.shape[1:]), np.float32), last=True)


def fit_stream_to_length(blocks: Iterable[Audio], length: int) -> Iterator[Audio]:
    """Truncate a stream of blocks, or pad it with silence, to `length` samples. There must be at least one block."""
    for block in blocks:
        yield block[:length]
        length -= min(len(block), length)
    yield np.zeros((length, *block.shape[1:]), np.float32)


def write_blocks(blocks: Iterable[Audio], rate: int, codec: str, path: Path, *, software: str = "") -> None:
    """Write a stream of blocks to a 16-bit file. `codec` is `wav`, `rf64` or `flac`.

    The file has as many channels as the first block. `software` is an optional name for the program that wrote the
    file, and is stored in the file's metadata.
    """
    rest = iter(blocks)
    first = next(rest)
    name = os.fsencode(path) if os.name == "posix" else path
    # Create the file first. If that fails, Python's error gives the reason, whereas libsndfile's error would not.
    path.touch()
    compression_options = {"compression_level": 0.0} if codec == "flac" else {}
    try:
        with soundfile.SoundFile(
            name, "w", rate, first.shape[1], "PCM_16", format=codec, **compression_options
        ) as sound:
            if software:
                sound.software = software
            for block in itertools.chain([first], rest):
                sound.write(np.rint(block * 32768).clip(-32768, 32767).astype(np.int16))
    except soundfile.SoundFileError as error:
        raise OSError(None, "the disk may be full", str(path)) from error


class ForwardReader:
    """A reader that takes spans of audio, given by sample positions, from a stream of blocks.

    The reader cannot go back, so each span must begin at or after the end of the previous span.
    """

    def __init__(self, blocks: Iterable[Audio]) -> None:
        self._blocks = iter(blocks)
        self._block = np.zeros((0, 1), np.float32)
        self._block_begin = 0

    def read(self, begin: int, end: int) -> Iterator[Audio]:
        """Yield the samples from `begin` to `end` in blocks, stopping early if the stream ends."""
        while True:
            block_end = self._block_begin + len(self._block)
            if len(self._block) and block_end > begin:
                yield self._block[max(begin - self._block_begin, 0) : end - self._block_begin]
            if block_end >= end:
                return
            next_block = next(self._blocks, None)
            if next_block is None:
                return
            self._block = next_block
            self._block_begin = block_end
