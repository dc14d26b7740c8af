"""A reference's fingerprint, which is kept in the cache."""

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

REFERENCE = Density(peaks=12, partners=4, seconds=1.5)
SPAN_STEP = REFERENCE.seconds / 127
_CHECKED_PEAKS = 25  # a second


@dataclass(frozen=True)
class Fingerprint:
    """A reference's peaks, and for each of its quads the hash, the row of its first peak, and its span in steps.

    `seconds` is the wall time and the CPU time that it took to make, which may have been in an earlier run.
    """

    peaks: Peaks
    hashes: NDArray[np.uint32]
    first: NDArray[np.uint32]
    spans: NDArray[np.uint8]
    seconds: tuple[float, float] = (0, 0)
    is_from_cache: bool = False


def fingerprint(peaks: Peaks) -> Fingerprint:
    peaks = peaks[peaks.rank() < _CHECKED_PEAKS]
    quads = find_quads(peaks, REFERENCE)
    spans = np.rint(quads.span / SPAN_STEP).astype(np.uint8)
    return Fingerprint(peaks, quads.hash.astype(np.uint32), quads.first.astype(np.uint32), spans)


def peaks_of(path: PathLike, *, is_query: bool = False) -> Peaks:
    return find_peaks(mono_blocks(path, RATE, is_query=is_query))


def fingerprint_of(path: PathLike, blocks: Iterator[Block] | None = None) -> Fingerprint:
    """From the cache, or else from the file. `blocks` are the file's, if it is being decoded anyway."""
    computed = []

    def compute() -> Arrays:
        wall, cpu = time.monotonic(), cpu_seconds_of_this_thread()
        computed.append(made := fingerprint(find_peaks(mono_blocks(path, RATE, decoded=blocks))))
        seconds = np.array([time.monotonic() - wall, cpu_seconds_of_this_thread() - cpu])
        return {**vars(made.peaks), "hashes": made.hashes, "first": made.first, "spans": made.spans, "seconds": seconds}

    with as_unreadable(path):
        stored = cached("fingerprints", path, fingerprint_version(), compute)
    peaks, (wall, cpu) = Peaks(stored["time"], stored["pitch"], stored["strength"]), stored["seconds"].tolist()
    return Fingerprint(
        peaks, stored["hashes"], stored["first"], stored["spans"], (wall, cpu), is_from_cache=not computed
    )
