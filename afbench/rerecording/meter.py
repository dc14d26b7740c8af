"""The length and level of what is played, which `playback` and `rerecord` must work out alike."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable, decode_blocks
from afbench.common.samples import Audio

_MARK_OVER_QUERIES = 2.0  # a mark's peak over the queries' RMS, which gives it 3 dB more power than they have
_QUIETEST_MARK, _LOUDEST_MARK = 0.01, 0.7


@dataclass
class Meter:
    """Counts a file's samples, energy and peak while it is decoded. The rate is known from the first block on."""

    path: Path
    rate: int = 0
    samples: int = 0
    energy: float = 0.0
    peak: float = 0.0

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    def blocks(self) -> Generator[Audio, None, None]:
        with closing(decode_blocks(self.path, is_query=True)) as blocks:
            for block in blocks:
                audio = block.samples
                if not np.isfinite(energy := np.vdot(audio, audio)):
                    audio = np.nan_to_num(audio).clip(-1, 1)
                    energy = np.vdot(audio, audio)
                self.rate, self.samples = block.rate, self.samples + len(audio)
                self.energy += float(energy) / audio.shape[1] / self.rate
                self.peak = max(self.peak, float(audio.max(initial=0)), -float(audio.min(initial=0)))
                yield audio
        if not self.samples:
            raise Unreadable(self.path, "not decodable as audio")


def measured(path: Path) -> Meter:
    meter = Meter(path)
    for _ in meter.blocks():
        pass
    return meter


def mark_level(queries: Sequence[Meter]) -> float:
    """The peak of the marks between these queries, as a share of full scale."""
    power = sum(query.energy for query in queries) / sum(query.seconds for query in queries)
    return min(max(_MARK_OVER_QUERIES * power**0.5, _QUIETEST_MARK), _LOUDEST_MARK)
