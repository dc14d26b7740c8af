"""Takes and queries as they are searched and compared: in mono, at a low rate, and on the disk."""

import itertools
import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from afbench.audio.decode import mixed_down
from afbench.audio.streams import resampled
from afbench.common.samples import Audio
from afbench.rerecording.meter import Meter

RATE = 8000
_BYTES_IN_A_SAMPLE = 4


@dataclass(frozen=True)
class Spooled:
    """One audio file's part of a temporary file, so that any stretch can be read and none is kept in memory."""

    file: Meter
    spool: IO[bytes]
    first_byte: int
    samples: int

    @property
    def seconds(self) -> float:
        return self.file.seconds

    def read(self, begin: float, seconds: float) -> Audio:
        """Mono at `RATE` from second `begin`, with silence before the file's start and after its end."""
        first, audio = round(begin * RATE), np.zeros(round(seconds * RATE), np.float32)
        low, high = max(first, 0), min(first + len(audio), self.samples)
        if low < high:
            self.spool.seek(self.first_byte + low * _BYTES_IN_A_SAMPLE)
            data = self.spool.read((high - low) * _BYTES_IN_A_SAMPLE)
            audio[low - first : high - first] = np.frombuffer(data, np.float32)
        return audio


def add_to_spool(path: Path, spool: IO[bytes]) -> Spooled:
    file, first_byte, samples = Meter(path), spool.seek(0, os.SEEK_END), 0
    with closing(file.blocks()) as blocks:
        first = next(blocks)
        mono = (mixed_down(block)[:, 0] for block in itertools.chain([first], blocks))
        for audio in resampled(mono, file.rate, RATE):
            spool.write(audio.tobytes())
            samples += len(audio)
    return Spooled(file, spool, first_byte, samples)
