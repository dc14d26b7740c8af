"""Store decoded audio in a temporary file, called the spool, for random access with little memory.

`afbench rerecord` compares a dataset's queries with recordings of them, which can last for hours. Each recording and
each query is therefore decoded once, converted to mono at a low sample rate, and appended to the spool. Short spans are
then read back for analysis.
"""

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

RATE = 8000  # This sample rate, in Hz, is enough for the signals (up to 3,500 Hz) that separate the played queries.
_BYTES_IN_A_SAMPLE = 4  # Samples are stored as 32-bit floats.


@dataclass(frozen=True)
class Spooled:
    """The section of the spool that holds one decoded audio file.

    `file` describes the original audio: its path, sample rate, length, energy and peak amplitude. The section starts at
    `first_byte` in `spool`, and `samples` is its length at the sample rate `RATE`.
    """

    file: Meter
    spool: IO[bytes]
    first_byte: int
    samples: int

    @property
    def seconds(self) -> float:
        return self.file.seconds

    def read(self, begin: float, seconds: float) -> Audio:
        """Read `seconds` of mono audio at `RATE` from the time `begin`, padding with silence outside the file."""
        first = round(begin * RATE)
        audio = np.zeros(round(seconds * RATE), np.float32)
        low, high = max(first, 0), min(first + len(audio), self.samples)
        if low < high:
            self.spool.seek(self.first_byte + low * _BYTES_IN_A_SAMPLE)
            data = self.spool.read((high - low) * _BYTES_IN_A_SAMPLE)
            audio[low - first : high - first] = np.frombuffer(data, np.float32)
        return audio


def add_to_spool(path: Path, spool: IO[bytes]) -> Spooled:
    """Decode the file at `path`, append it to `spool` in mono at `RATE`, and return its section of the spool."""
    meter = Meter(path)
    first_byte = spool.seek(0, os.SEEK_END)
    samples = 0
    with closing(meter.blocks()) as blocks:
        first_block = next(blocks)  # Decoding the first block sets the meter's sample rate.
        mono = (mixed_down(block)[:, 0] for block in itertools.chain([first_block], blocks))
        for audio in resampled(mono, meter.rate, RATE):
            spool.write(audio.tobytes())
            samples += len(audio)
    return Spooled(meter, spool, first_byte, samples)
