"""Groups of four peaks, and hashes of their shape that a change of tempo or pitch leaves alone."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from afbench.baseline.peaks import Peaks

Ints = NDArray[np.int64]
_PITCH_REACH = 45  # bins above and below the first peak
_PITCH_STEP = 1.5  # bins, which puts the intervals of the tempered scale in the middle of a step
_TIME_STEPS = 8
_SHORTEST = 0.15  # seconds from the first peak to the last
_GAP = 0.05  # seconds; peaks nearer than this to the first could come before it in a query
_LOOK_AHEAD = 48  # peaks


@dataclass(frozen=True)
class Density:
    """How many quads to make. A query makes far more than a reference, as it cannot know which peaks survived."""

    peaks: int  # the strongest, in a second
    partners: int  # the strongest that follow each of those, of which any three make a quad with it
    seconds: float  # within which partners are sought
    doubt: float = 0  # a value this near the edge of its step, as a share of the step, is hashed both ways


@dataclass(frozen=True)
class Quads:
    hash: Ints
    first: Ints  # the row of the earliest peak
    span: NDArray[np.float32]  # seconds from there to the latest


def find_quads(peaks: Peaks, density: Density) -> Quads:
    rows = np.flatnonzero(peaks.rank() < density.peaks)
    first, others = _groups(peaks[rows], density)
    first, others = rows[first], rows[others]
    delays = peaks.time[others] - peaks.time[first][:, None]
    span = delays.max(axis=1, initial=0)
    keep = span >= _SHORTEST
    first, others, delays, span = first[keep], others[keep], delays[keep], span[keep]
    steps = np.column_stack(
        [
            (peaks.pitch[others] - peaks.pitch[first][:, None] + _PITCH_REACH) / _PITCH_STEP,
            delays[:, :2] / span[:, None] * (_TIME_STEPS - 1),
        ]
    )
    weights = np.array([1 << 18, 1 << 12, 1 << 6, 1 << 3, 1])
    nearest = np.rint(steps)
    hashes, quads = [nearest.astype(np.int64) @ weights], [np.arange(len(first))]
    if density.doubt:
        error = steps - nearest
        quad, part = np.nonzero(np.abs(error) > 0.5 - density.doubt)
        hashes.append(hashes[0][quad] + np.sign(error[quad, part]).astype(np.int64) * weights[part])
        quads.append(quad)
    quad = np.concatenate(quads)
    return Quads(np.concatenate(hashes), first[quad], span[quad])


def _groups(peaks: Peaks, density: Density) -> tuple[Ints, Ints]:
    """Each quad's first peak, and its three others in order of time."""
    own = np.arange(len(peaks))[:, None]
    later = np.minimum(own + np.arange(1, _LOOK_AHEAD + 1), len(peaks) - 1)
    delay = peaks.time[later] - peaks.time[own]
    near = (delay > _GAP) & (delay < density.seconds) & (np.abs(peaks.pitch[later] - peaks.pitch[own]) < _PITCH_REACH)
    near &= own + np.arange(1, _LOOK_AHEAD + 1) < len(peaks)
    best = np.sort(np.argsort(np.where(near, -peaks.strength[later], np.inf), axis=1)[:, : density.partners], axis=1)
    triples = np.array(list(itertools.combinations(range(density.partners), 3)))
    first, triple = np.nonzero(near[own, best][:, triples].all(axis=2))
    return first, later[own, best][first[:, None], triples[triple]]
