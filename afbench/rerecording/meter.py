"""Measure the duration and amplitude of audio files, and choose the amplitude of the synchronisation marks.

`afbench playback` joins the queries into one long file, with a synchronisation signal called a *mark* before each
query. `afbench rerecord` later reconstructs those marks to compare them with the user's recording of that playback.
Both commands use this module, so that they compute exactly the same values.
"""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.audio.decode import Unreadable, decode_blocks
from afbench.common.samples import Audio

# A mark's peak amplitude is this many times the RMS of the queries. The mark then has 3 dB more power than the queries.
_MARK_OVER_QUERIES = 2.0
# A mark's peak amplitude is limited to this range, in fractions of full scale.
_QUIETEST_MARK, _LOUDEST_MARK = 0.01, 0.7


@dataclass
class Meter:
    """A decoder that accumulates a file's number of samples, energy and peak amplitude as the file is read.

    `rate` is the sample rate, and is set once `blocks` has yielded its first block. The other values are final after
    the last block. `samples` is counted per channel. `energy` is the mean square of the samples multiplied by the
    duration in seconds.
    """

    path: Path
    rate: int = 0
    samples: int = 0
    energy: float = 0.0
    peak: float = 0.0

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    def blocks(self) -> Generator[Audio, None, None]:
        """Yield the decoded audio in blocks, and update the measurements. Non-finite samples are made finite."""
        with closing(decode_blocks(self.path, is_query=True)) as blocks:
            for block in blocks:
                audio = block.samples
                energy = np.vdot(audio, audio)
                if not np.isfinite(energy):
                    audio = np.nan_to_num(audio).clip(-1, 1)
                    energy = np.vdot(audio, audio)
                self.rate = block.rate
                self.samples += len(audio)
                self.energy += float(energy) / audio.shape[1] / self.rate
                self.peak = max(self.peak, float(audio.max(initial=0)), -float(audio.min(initial=0)))
                yield audio
        if not self.samples:
            raise Unreadable(self.path, "not decodable as audio")


def measured(path: Path) -> Meter:
    """Decode the whole file at `path`, and return its measurements."""
    meter = Meter(path)
    for _ in meter.blocks():
        pass
    return meter


def mark_level(queries: Sequence[Meter]) -> float:
    """Return the peak amplitude for the marks that are played between `queries`, as a fraction of full scale."""
    power = sum(query.energy for query in queries) / sum(query.seconds for query in queries)
    return min(max(_MARK_OVER_QUERIES * power**0.5, _QUIETEST_MARK), _LOUDEST_MARK)
