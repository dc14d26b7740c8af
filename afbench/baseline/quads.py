"""Group spectrogram peaks into quads, and hash them in a way that does not depend on tempo or pitch.

A quad consists of a first peak and three later peaks, which are called its partners. Its span is the time from the
first peak to the last. The hash combines five quantised values. Three are the pitches of the partners, relative to the
first peak. The other two are the times from the first peak to the first two partners, divided by the span.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from afbench.baseline.peaks import Peaks

Ints = NDArray[np.int64]
# A partner must be within this many frequency bins above or below the first peak.
_MAX_PITCH_DIFFERENCE = 45
# Pitch differences are quantised in steps of this many bins. A semitone is three bins, or exactly two steps. A pitch
# difference of a whole number of semitones therefore falls in the middle of a step, where a small error does not change
# the hash.
_PITCH_STEP = 1.5
# A partner's relative delay is its time after the first peak, divided by the span. It is quantised to this many values.
_TIME_STEPS = 8
# A quad's span must be at least this many seconds.
_MIN_SPAN = 0.15
# A partner must follow the first peak by more than this many seconds. Closer peaks could swap order in a query.
_MIN_DELAY = 0.05
# A quad's partners are chosen from among this many peaks that directly follow its first peak.
_LOOK_AHEAD = 48


@dataclass(frozen=True)
class Density:
    """A set of parameters that controls how many quads are built.

    Far more quads are built for a query than for a reference, because it is not known which of the reference's peaks
    have survived the query's distortions.

    Attributes:
        peaks: The approximate number of peaks to use per second of audio. The strongest peaks are chosen.
        partners: The number of candidate partners for each first peak. The strongest of the following peaks are chosen.
            Every combination of three candidates makes a quad.
        seconds: The longest allowed delay between the first peak and a partner.
        boundary_margin: A distance from a quantisation boundary, as a fraction of one step. If a value is closer than
            this to a boundary, a small error could change how it is rounded. The quad then gets an extra hash, with
            that value rounded the other way.
    """

    peaks: int
    partners: int
    seconds: float
    boundary_margin: float = 0


@dataclass(frozen=True)
class Quads:
    """A table of quads. A quad that has several hashes has one row for each.

    Attributes:
        hash: The hash of each quad's shape.
        first: The index of each quad's first peak.
        span: The time from each quad's first peak to its last, in seconds.
    """

    hash: Ints
    first: Ints
    span: NDArray[np.float32]


def find_quads(peaks: Peaks, density: Density) -> Quads:
    """Build and hash the quads of the strongest `peaks`."""
    rows = np.flatnonzero(peaks.rank() < density.peaks)
    first, partners = _group_peaks(peaks[rows], density)
    first, partners = rows[first], rows[partners]
    delays = peaks.time[partners] - peaks.time[first][:, None]
    span = delays.max(axis=1, initial=0)
    keep = span >= _MIN_SPAN
    first, partners, delays, span = first[keep], partners[keep], delays[keep], span[keep]
    scaled_values = np.column_stack(
        [
            (peaks.pitch[partners] - peaks.pitch[first][:, None] + _MAX_PITCH_DIFFERENCE) / _PITCH_STEP,
            delays[:, :2] / span[:, None] * (_TIME_STEPS - 1),
        ]
    )
    # Pack the three pitch differences into 6 bits each, and the two relative delays into 3 bits each.
    weights = np.array([1 << 18, 1 << 12, 1 << 6, 1 << 3, 1])
    nearest = np.rint(scaled_values)
    hashes = [nearest.astype(np.int64) @ weights]
    quad_indices = [np.arange(len(first))]
    if density.boundary_margin:
        # For each value that is close to a quantisation boundary, add a hash that rounds that value the other way.
        error = scaled_values - nearest
        quad, component = np.nonzero(np.abs(error) > 0.5 - density.boundary_margin)
        hashes.append(hashes[0][quad] + np.sign(error[quad, component]).astype(np.int64) * weights[component])
        quad_indices.append(quad)
    quad = np.concatenate(quad_indices)
    return Quads(np.concatenate(hashes), first[quad], span[quad])


def _group_peaks(peaks: Peaks, density: Density) -> tuple[Ints, Ints]:
    """Return the index of each quad's first peak, and the indices of its three partners in order of time."""
    anchor = np.arange(len(peaks))[:, None]
    later = np.minimum(anchor + np.arange(1, _LOOK_AHEAD + 1), len(peaks) - 1)
    delay = peaks.time[later] - peaks.time[anchor]
    is_eligible = (
        (delay > _MIN_DELAY)
        & (delay < density.seconds)
        & (np.abs(peaks.pitch[later] - peaks.pitch[anchor]) < _MAX_PITCH_DIFFERENCE)
    )
    is_eligible &= anchor + np.arange(1, _LOOK_AHEAD + 1) < len(peaks)
    strongest_first = np.argsort(np.where(is_eligible, -peaks.strength[later], np.inf), axis=1)
    partner_columns = np.sort(strongest_first[:, : density.partners], axis=1)
    triples = np.array(list(itertools.combinations(range(density.partners), 3)))
    first, triple = np.nonzero(is_eligible[anchor, partner_columns][:, triples].all(axis=2))
    return first, later[anchor, partner_columns][first[:, None], triples[triple]]
