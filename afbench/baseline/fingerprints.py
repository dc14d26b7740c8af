"""Compute and cache the baseline matcher's fingerprint of a reference.

A quad is a group of four peaks in the audio's spectrogram. A fingerprint consists of the strongest peaks and the hashes
of their quads.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from afbench.audio.decode import Block, as_unreadable, mono_blocks
from afbench.baseline.peaks import RATE, Peaks, find_peaks
from afbench.baseline.quads import Density, find_quads
from afbench.baseline.version import fingerprint_version
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.processes import cpu_seconds_of_this_thread

# These parameters control how many quads are built for a reference.
REFERENCE = Density(peaks=12, partners=4, seconds=1.5)
# A quad's span, the time from its first peak to its last, is stored in 7 bits as a multiple of this many seconds.
SPAN_STEP = REFERENCE.seconds / 127
# Only the strongest peaks are stored, about this many for each second of audio. The search confirms a match by looking
# for these peaks in the query.
_PEAKS_PER_SECOND = 25


@dataclass(frozen=True)
class Fingerprint:
    """A reference's spectrogram peaks and quads.

    Attributes:
        peaks: The strongest peaks of the reference.
        hashes: The hash of each quad.
        first: The index in `peaks` of each quad's first peak.
        spans: The time from each quad's first peak to its last, in units of `SPAN_STEP`.
        seconds: The wall-clock time and the CPU time that it took to compute the fingerprint, possibly in an earlier
            run.
        is_from_cache: Whether the fingerprint was read from the cache.
    """

    peaks: Peaks
    hashes: NDArray[np.uint32]
    first: NDArray[np.uint32]
    spans: NDArray[np.uint8]
    seconds: tuple[float, float] = (0, 0)
    is_from_cache: bool = False


def fingerprint(peaks: Peaks) -> Fingerprint:
    """Build a reference's fingerprint from its spectrogram peaks."""
    peaks = peaks[peaks.rank() < _PEAKS_PER_SECOND]
    quads = find_quads(peaks, REFERENCE)
    spans = np.rint(quads.span / SPAN_STEP).astype(np.uint8)
    return Fingerprint(peaks, quads.hash.astype(np.uint32), quads.first.astype(np.uint32), spans)


def peaks_of(path: PathLike, *, is_query: bool = False) -> Peaks:
    """Decode a file and return its spectrogram peaks."""
    return find_peaks(mono_blocks(path, RATE, is_query=is_query))


def fingerprint_of(path: PathLike, blocks: Iterator[Block] | None = None) -> Fingerprint:
    """Return a file's fingerprint from the cache, or compute and cache it.

    A caller that is already decoding the file can pass the decoded `blocks`, to avoid decoding it twice.
    """
    computed = []

    def compute() -> Arrays:
        wall_start = time.monotonic()
        cpu_start = cpu_seconds_of_this_thread()
        result = fingerprint(find_peaks(mono_blocks(path, RATE, decoded=blocks)))
        computed.append(result)
        seconds = np.array([time.monotonic() - wall_start, cpu_seconds_of_this_thread() - cpu_start])
        return {
            **vars(result.peaks),
            "hashes": result.hashes,
            "first": result.first,
            "spans": result.spans,
            "seconds": seconds,
        }

    with as_unreadable(path):
        stored = cached("fingerprints", path, fingerprint_version(), compute)
    peaks = Peaks(stored["time"], stored["pitch"], stored["strength"])
    wall, cpu = stored["seconds"].tolist()
    return Fingerprint(
        peaks, stored["hashes"], stored["first"], stored["spans"], (wall, cpu), is_from_cache=not computed
    )
