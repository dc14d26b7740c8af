"""Align a query with the references, starting from the nearest neighbours of the query's frames.

Picture a match as a straight *line* in a plot of reference frame against query frame. A line is a run of consecutive
query frames that follows one reference at a constant speed. To find lines, the query is divided into short *voting
windows*. Within a window, each frame's nearest neighbours in the catalogue vote for the lines that pass through them.
The lines with the most votes become *seeds*. Each seed is then extended, and *refitted* by trying small changes to its
position and speed.

Embeddings are arrays with one row per frame, and all positions are frame numbers. A *blank* frame is one that the model
produced for silence or padding. Three quantities describe how well a line matches:

- The *excess* of a query frame is its cosine similarity ("cosine" for short) with the aligned reference frame, minus
  the query frame's mean cosine with the catalogue's frames.
- The *evidence* of a line is the sum, over its frames, of the cosine minus the frame's *chance level*. The chance level
  is the highest cosine that unrelated audio would plausibly give. It is usually two standard deviations above the
  frame's mean cosine with the catalogue.
- The *z-score* of a line is its total excess divided by the standard error of that total.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.neighbours import Rows
from afbench.embeddings.shortlist import Alignment, Shortlist

# The neighbours vote for these speeds, which range from half to double. A tie goes to the speed closer to 1.
_SPEEDS = np.exp(0.05 * np.array(sorted(range(-14, 15), key=abs)))
# Refitting tries these shifts, in frames. A tie goes to the smaller shift.
_SHIFTS = (0, -0.33, 0.33, -0.67, 0.67, -1, 1)
_VOTING_SECONDS = 6.0  # Votes are counted in half-overlapping windows of this length.
_CHANCE_DEVIATIONS = 2.0  # A frame's chance level is this many standard deviations above its mean cosine.
# The chance level is at most this fraction of the way from the mean cosine to 1, so an exact copy always exceeds it.
_MOST_CHANCE = 0.75
# A blank query frame has a cosine of 0 with everything, so it has no standard deviation of its own. It is assigned this
# fraction of the largest standard deviation in the query, which makes its evidence slightly negative. A line can
# therefore cross blank frames, but does not begin or end with one.
_BLANK_COST = 0.05
_SEEDS_PER_WINDOW = 4  # In each voting window, this many references get a seed.
# A frame at either end of a line is trimmed if its excess is below this fraction of the line's median excess.
_EDGE_FRACTION = 0.35
# In refitting, a line at the original speed wins if it has at least this fraction of the best variant's evidence.
_SAME_SPEED = 0.97


@dataclass(frozen=True)
class Line:
    """An alignment of a run of query frames with one reference, at a constant speed.

    Each query frame `i` in `range(first, stop)` is aligned with the reference's frame `offset + speed * i`. `evidence`
    is the sum of the cosines minus the chance levels, as computed when the line was last fitted.
    """

    reference: int
    offset: float
    speed: float
    first: int
    stop: int
    evidence: float = 0

    @property
    def length(self) -> int:
        """Return the number of query frames that the line covers."""
        return self.stop - self.first

    @property
    def middle(self) -> float:
        """Return the query frame at the middle of the line, which may be fractional."""
        return (self.first + self.stop - 1) / 2

    def cut_to(self, first: int, stop: int) -> "Line":
        """Return the same alignment over the query frames from `first` up to, but not including, `stop`."""
        return replace(self, first=first, stop=stop)

    def position_at(self, query_frames: np.ndarray | float) -> np.ndarray:
        """Return the fractional reference frames that are aligned with `query_frames`."""
        return np.asarray(self.offset + self.speed * query_frames)

    def passes_through(self, other: "Line") -> bool:
        """Return whether this line passes within 1.5 frames of the middle of `other`, in the same reference."""
        is_near = abs(self.position_at(other.middle) - other.position_at(other.middle)) <= 1.5
        return self.reference == other.reference and self.first <= other.middle < self.stop and bool(is_near)


class QueryLines:
    """The embeddings of one query, with methods that find its lines and measure how well they match.

    Attributes:
        rows: The query's embeddings, with blank frames set to zero.
        mean: Each query frame's mean cosine with a few thousand frames taken from across the catalogue.
        deviation: The standard deviation of those cosines, for each query frame.
    """

    def __init__(self, rows: Rows, catalogue: Catalogue, hop: float, *, excluded: int = -1) -> None:
        """Estimate each frame's chance level from the catalogue, leaving out the reference numbered `excluded`."""
        self.rows = catalogue.blanked(rows)
        self._catalogue = catalogue
        self._voting_window = max(round(_VOTING_SECONDS / hop), 4)
        self._is_informative = np.asarray(self.rows.any(axis=1))
        chance_cosines = (self.rows @ catalogue.sample.T)[:, catalogue.sampled_from != excluded]
        self.mean = chance_cosines.mean(axis=1, dtype=float)
        deviation = np.maximum(chance_cosines.std(axis=1), 1e-7)
        self.deviation = np.where(self._is_informative, deviation, _BLANK_COST * deviation.max())
        margin = np.minimum(_CHANCE_DEVIATIONS * self.deviation, _MOST_CHANCE * (1 - self.mean))
        self._chance = self.mean + margin
        self._cached_cosines: tuple[int, Rows] | None = None

    def lines(self, shortlist: Shortlist) -> list[Line]:
        """Return the query's lines, in order of decreasing evidence.

        `shortlist` holds the nearest neighbours of each query frame, and the best alignments of the whole query at its
        original speed. The best of those alignments is used as an additional seed.
        """
        voted_seeds = self._seeds(shortlist.reference, shortlist.position, _SEEDS_PER_WINDOW)
        seeds = [*voted_seeds, *map(self.full_line, shortlist.alignments[:1])]
        found: list[Line] = []
        # The seeds are grouped by reference, because the cosines with the most recent reference are cached.
        for seed in sorted(seeds, key=lambda seed: seed.reference):
            if any(line.passes_through(seed) for line in found):
                continue
            line = self._grow(seed)
            if line.evidence > 0:
                found.append(line)
        return sorted(found, key=lambda line: -line.evidence)

    def full_line(self, alignment: Alignment) -> Line:
        """Convert an alignment to a line that covers the whole query at the original speed."""
        return Line(alignment.reference, alignment.offset, 1, 0, len(self.rows))

    def without_weak_edges(self, line: Line) -> Line:
        """Trim the ends of a line where the frames' excess is less than half of the line's mean excess.

        Unlike `_trimmed`, this also works for a line that never exceeds the chance level.
        """
        excess = self.excess(line)
        _, (begin,), (end,) = _best_runs((excess - max(excess.mean() / 2, 0))[None])
        return line.cut_to(line.first + int(begin), line.first + int(end)) if end > begin else line

    def excess(self, line: Line) -> np.ndarray:
        """Return each frame's cosine along `line`, minus that frame's mean cosine with the catalogue."""
        return self.cosines(line, line.first, line.stop) - self.mean[line.first : line.stop]

    def mean_cosine(self, line: Line) -> float:
        """Return the mean cosine along `line`, ignoring the query's blank frames."""
        cosines = self.cosines(line, line.first, line.stop)[self._is_informative[line.first : line.stop]]
        return float(cosines.mean()) if len(cosines) else 0

    def normalised_evidence(self, line: Line) -> float:
        """Return a line's evidence with each frame's term divided by its `deviation`, so queries can be compared."""
        span = slice(line.first, line.stop)
        deviations = (self.cosines(line, line.first, line.stop) - self._chance[span]) / self.deviation[span]
        return float(deviations[self._is_informative[span]].sum())

    def z_score(self, line: Line) -> float:
        """Return a line's total excess divided by its standard error, so that lines of any length can be compared."""
        return float(self.excess(line).sum() / np.linalg.norm(self.deviation[line.first : line.stop]))

    def cosines(self, line: Line, first: int, stop: int) -> np.ndarray:
        """Return the cosines of the query frames in `range(first, stop)` with the frames that `line` aligns them to.

        Where the aligned frame is blank or outside the reference, the query frame's mean cosine is used instead.
        """
        reference_rows = self._catalogue.rows_of(line.reference)
        positions = np.rint(line.position_at(np.arange(first, stop))).astype(int)
        is_inside = (positions >= 0) & (positions < len(reference_rows))
        aligned_rows = reference_rows[positions.clip(0, len(reference_rows) - 1)]
        is_informative = is_inside & ~self._catalogue.is_blank(aligned_rows)
        cosines = np.einsum("ij,ij->i", self.rows[first:stop], aligned_rows)
        return np.where(is_informative, cosines, self.mean[first:stop])

    def _cosines_along(self, reference: int, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return the cosines of the query `frames` with one reference, along several lines at once.

        `positions` holds fractional reference frames, and has the same shape as the result: (lines, frames).
        """
        if self._cached_cosines is None or self._cached_cosines[0] != reference:
            reference_rows = self._catalogue.rows_of(reference)
            # An extra column at each end holds -1, which is used for positions outside the reference.
            cosines = np.full((len(self.rows), len(reference_rows) + 2), -1, np.float32)
            cosines[:, 1:-1] = self.rows @ reference_rows.T
            cosines[:, 1 + np.flatnonzero(self._catalogue.is_blank(reference_rows))] = self.mean[:, None]
            self._cached_cosines = reference, cosines
        cosines = self._cached_cosines[1]
        return cosines[frames, (np.rint(positions).astype(np.int64) + 1).clip(0, cosines.shape[1] - 1)]

    def _seeds(self, reference: np.ndarray, position: np.ndarray, count: int) -> Iterator[Line]:
        """Yield up to `count` seeds per voting window, each in a different reference, with the most voted first.

        For each query frame, `reference` holds the reference numbers of its nearest neighbours, and `position` holds
        their frame numbers. At each speed, a neighbour votes for the one line that passes through it. Two votes are for
        the same line if they agree on the reference, the speed, and the reference frame at the middle of the window.
        """
        for first in range(0, max(len(self.rows) - self._voting_window // 2, 1), self._voting_window // 2):
            stop = min(first + self._voting_window, len(self.rows))
            frame, rank = np.nonzero(reference[first:stop] >= 0)
            middle = (stop - first - 1) / 2
            to_middle = _SPEEDS[:, None] * (middle - frame)
            middle_positions = np.rint(position[first + frame, rank] + to_middle).astype(np.int64)
            weights = 1 + 1 / (1 + rank)  # A nearer neighbour has a larger vote.
            winners = _most_voted(reference[first + frame, rank], middle_positions, weights)
            for voted_reference, speed_index, middle_position in winners[:count]:
                speed = float(_SPEEDS[speed_index])
                yield Line(voted_reference, middle_position - speed * (first + middle), speed, first, stop)

    def _grow(self, line: Line) -> Line:
        """Extend a seed by refitting it over ever more query frames until it stops growing, then trim its weak ends."""
        for _ in range(12):
            reach = max(line.length, self._voting_window)
            wider = self._refitted(line, max(line.first - reach, 0), min(line.stop + reach, len(self.rows)))
            has_grown = wider.evidence > 1.02 * line.evidence and wider.length > line.length + 1
            line = wider if wider.evidence >= line.evidence else line
            if not has_grown:
                break
        return self._trimmed(line) if line.evidence > 0 else line

    def _trimmed(self, line: Line) -> Line:
        """Remove the frames at a line's ends that are below the chance level or much weaker than the rest."""
        span = slice(line.first, line.stop)
        cosines = self.cosines(line, line.first, line.stop)
        median_excess = np.median(cosines - self.mean[span])
        min_cosines = np.maximum(self._chance[span], self.mean[span] + _EDGE_FRACTION * median_excess)
        _, (begin,), (end,) = _best_runs((cosines - min_cosines)[None])
        return line.cut_to(line.first + int(begin), line.first + int(max(end, begin + 1)))

    def _refitted(self, line: Line, first: int, stop: int) -> Line:
        """Try small changes to `line` within the query frames `range(first, stop)`, and return the best variant.

        Each variant is cut to the run of frames that gives it the most evidence.
        """
        offset, speed = self._lines_near(line)
        rows = np.arange(first, stop)
        cosines = self._cosines_along(line.reference, rows, offset[:, None] + speed[:, None] * rows)
        evidence, begin, end = _best_runs(cosines - self._chance[rows])
        best = int(np.argmax(np.where(speed == 1, evidence, _SAME_SPEED * evidence)))
        # Several offsets can select the same reference frames and so tie. Their mean is the best estimate.
        is_tied = (evidence == evidence[best]) & (speed == speed[best])
        best_offset = np.rint(offset[best]) if speed[best] == 1 else offset[is_tied].mean()
        refitted = replace(line, offset=float(best_offset), speed=float(speed[best]), evidence=float(evidence[best]))
        return refitted.cut_to(first + int(begin[best]), first + int(end[best]))

    def _lines_near(self, line: Line) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and speeds of variants of `line` that are slightly shifted or rotated about its middle."""
        nearby_speeds = line.speed + np.linspace(-2.5, 2.5, 21) / max(line.length, self._voting_window)
        speeds = np.concatenate([[1.0], nearby_speeds]).clip(0.4, 2.5)
        speed, shift = (grid.ravel() for grid in np.meshgrid(speeds, _SHIFTS, indexing="ij"))
        return line.position_at(line.middle) + shift - speed * line.middle, speed


def _most_voted(references: np.ndarray, positions: np.ndarray, weights: np.ndarray) -> list[list[int]]:
    """Return each reference's most voted line as [reference, speed index, position], with the most votes first.

    Args:
        references: The reference of each voting neighbour.
        positions: The position that each neighbour votes for at each speed, with the shape (speeds, neighbours).
        weights: The weight of each neighbour's votes.
    """
    lowest = positions.min(initial=0)
    shape = (references.max(initial=0) + 1, len(positions), positions.max(initial=0) - lowest + 1)
    # Each line is encoded as one integer, because `np.unique` is many times faster on integers than on rows.
    numbers = np.ravel_multi_index((references, np.arange(len(positions))[:, None], positions - lowest), shape)
    distinct, line_of_vote = np.unique(numbers.ravel(), return_inverse=True)
    votes = np.bincount(line_of_vote, np.tile(weights, len(positions)))
    reference, speed, position = np.unravel_index(distinct[np.argsort(-votes, kind="stable")], shape)
    first_of_each = np.sort(np.unique(reference, return_index=True)[1])
    return np.column_stack([reference, speed, position + lowest])[first_of_each].tolist()


def _best_runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the run of consecutive values with the highest sum in each row of `values`.

    Return three arrays with one item per row: the sum, the start of the run, and its exclusive end.
    """
    running = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))
    rise = running - np.minimum.accumulate(running, axis=1)
    end = rise.argmax(axis=1)
    begin = np.where(np.arange(running.shape[1]) <= end[:, None], running, np.inf).argmin(axis=1)
    return rise.max(axis=1), begin, end
