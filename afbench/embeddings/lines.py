"""Align a query with the references, starting from the nearest neighbours of the query's frames.

Picture a match as a straight *line* in a plot of reference frame against query frame. A line is a run of consecutive
query frames that follows one reference at a constant speed. To find lines, the query is divided into short *voting
windows*. Within a window, each frame's nearest neighbours in the catalogue vote for the lines that pass through them
(`afbench.embeddings.votes`). The lines with the most votes become *seeds*. Each seed is then extended, and *refitted*
by trying small changes to its position and speed.

Embeddings are arrays with one row per frame, and all positions are frame numbers. A *blank* frame is one that the model
produced for silence or padding. Three quantities describe how well a line matches:

- The *excess* of a query frame is its cosine similarity ("cosine" for short) with the aligned reference frame, minus
  the query frame's mean cosine with the catalogue's frames.
- The *evidence* of a line is the sum, over its frames, of the cosine minus the frame's *chance level*. The chance level
  is the highest cosine that unrelated audio would plausibly give. It is usually two standard deviations above the
  frame's mean cosine with the catalogue.
- The *z-score* of a line is its total excess divided by the standard error of that total.
"""

import statistics
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.neighbours import Rows
from afbench.embeddings.shortlist import Alignment, Shortlist
from afbench.embeddings.votes import most_voted

# Refitting tries these shifts, in frames. A tie goes to the smaller shift.
_SHIFTS = np.array([0, -0.33, 0.33, -0.67, 0.67, -1, 1])
# Refitting also tries the changes of speed that add these numbers of frames to the length of a line in its reference.
_STRETCHES = np.linspace(-2.5, 2.5, 21)
_REFITTED_AT_ONCE = 128  # Refitting compares this many query frames at a time with the reference frames near the line.
_SAMPLED_AT_ONCE = (
    480  # To limit memory use, this many query frames at a time are compared with the catalogue's sample.
)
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


class Line(NamedTuple):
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
        return Line(self.reference, self.offset, self.speed, first, stop, self.evidence)

    def position_at(self, query_frames: np.ndarray | float) -> np.ndarray:
        """Return the fractional reference frames that are aligned with `query_frames`."""
        return np.asarray(self.offset + self.speed * query_frames)

    def passes_through(self, other: "Line") -> bool:
        """Return whether this line passes within 1.5 frames of the middle of `other`, in the same reference."""
        if self.reference != other.reference or not self.first <= other.middle < self.stop:
            return False
        return bool(abs(self.position_at(other.middle) - other.position_at(other.middle)) <= 1.5)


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
        self.mean, deviation = _chance_statistics(self.rows, catalogue, excluded)
        self.deviation = np.where(self._is_informative, deviation, _BLANK_COST * deviation.max())
        margin = np.minimum(_CHANCE_DEVIATIONS * self.deviation, _MOST_CHANCE * (1 - self.mean))
        self._chance = self.mean + margin

    def lines(self, shortlist: Shortlist) -> list[Line]:
        """Return the query's lines, in order of decreasing evidence.

        `shortlist` holds the nearest neighbours of each query frame, and the best alignments of the whole query at its
        original speed. The best of those alignments is used as an additional seed.
        """
        voted_seeds = self._seeds(shortlist.reference, shortlist.position, _SEEDS_PER_WINDOW)
        seeds = [*voted_seeds, *map(self.full_line, shortlist.alignments[:1])]
        found: list[Line] = []
        seeds.sort(key=lambda seed: seed.reference)
        for _, seeds_of_reference in groupby(seeds, lambda seed: seed.reference):
            in_reference: list[Line] = []
            for seed in seeds_of_reference:
                if not any(line.passes_through(seed) for line in in_reference):
                    line = self._grow(seed)
                    if line.evidence > 0:
                        in_reference.append(line)
            found += in_reference
        return sorted(found, key=lambda line: -line.evidence)

    def full_line(self, alignment: Alignment) -> Line:
        """Convert an alignment to a line that covers the whole query at the original speed."""
        return Line(alignment.reference, alignment.offset, 1, 0, len(self.rows))

    def without_weak_edges(self, line: Line) -> Line:
        """Trim the ends of a line where the frames' excess is less than half of the line's mean excess.

        Unlike `_trimmed`, this also works for a line that never exceeds the chance level.
        """
        excess = self.excess(line)
        begin, end = _best_run(excess - max(excess.mean() / 2, 0))
        return line.cut_to(line.first + begin, line.first + end) if end > begin else line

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
        positions = np.rint(line.position_at(np.arange(first, stop))).astype(int)
        is_blank = self._catalogue.is_blank_in(line.reference)
        is_unusable = (positions < 0) | (positions >= len(is_blank)) | is_blank.take(positions, mode="clip")
        aligned_rows = self._catalogue.rows_of(line.reference).take(positions, axis=0, mode="clip")
        return np.where(is_unusable, self.mean[first:stop], np.einsum("ij,ij->i", self.rows[first:stop], aligned_rows))

    def _evidence_along(
        self, reference: int, offsets: np.ndarray, speeds: np.ndarray, first: int, stop: int
    ) -> np.ndarray:
        """Return the evidence of each query frame in `range(first, stop)`, along several lines in one reference.

        The result has the shape (lines, frames). Only the reference frames near the lines are compared with the query,
        so the cost does not depend on the length of the reference.
        """
        reference_length = len(self._catalogue.rows_of(reference))
        evidence = np.empty((len(offsets), stop - first))
        for begin in range(first, stop, _REFITTED_AT_ONCE):
            end = min(begin + _REFITTED_AT_ONCE, stop)
            positions = np.rint(offsets[:, None] + speeds[:, None] * np.arange(begin, end, dtype=float))
            positions = positions.clip(-1, reference_length, out=positions).astype(int)
            # Speeds are positive, so each line's first position is its lowest.
            low, high = int(positions[:, 0].min()), int(positions[:, -1].max())
            nearby = self._cosine_matrix(slice(begin, end), reference, low, high) - self._chance[begin:end, None]
            positions += np.arange(end - begin) * nearby.shape[1] - low
            evidence[:, begin - first : end - first] = nearby.take(positions)
        return evidence

    def _cosine_matrix(self, frames: slice, reference: int, low: int, high: int) -> Rows:
        """Return the cosines of the query `frames` with a reference's frames from `low` to `high` inclusive.

        The cosine with a blank frame is taken to be the query frame's mean cosine, and the cosine with a frame outside
        the reference is taken to be -1.
        """
        inside = slice(max(low, 0), high + 1)
        is_blank = self._catalogue.is_blank_in(reference)[inside]
        cosines = np.full((frames.stop - frames.start, high + 1 - low), -1, np.float32)
        inside_cosines = cosines[:, inside.start - low :][:, : len(is_blank)]
        np.matmul(self.rows[frames], self._catalogue.rows_of(reference)[inside].T, out=inside_cosines)
        if is_blank.any():
            inside_cosines[:, is_blank] = self.mean[frames, None]
        return cosines

    def _seeds(self, reference: np.ndarray, position: np.ndarray, count: int) -> Iterator[Line]:
        """Yield up to `count` seeds per voting window, each in a different reference, with the most voted first.

        For each query frame, `reference` holds the reference numbers of its nearest neighbours, and `position` holds
        their frame numbers.
        """
        for first in range(0, max(len(self.rows) - self._voting_window // 2, 1), self._voting_window // 2):
            stop = min(first + self._voting_window, len(self.rows))
            middle = (first + stop - 1) / 2
            for voted in most_voted(reference[first:stop], position[first:stop], count):
                yield Line(voted.reference, voted.position - voted.speed * middle, voted.speed, first, stop)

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
        median_excess = statistics.median((cosines - self.mean[span]).tolist())
        min_cosines = np.maximum(self._chance[span], self.mean[span] + _EDGE_FRACTION * median_excess)
        begin, end = _best_run(cosines - min_cosines)
        return line.cut_to(line.first + begin, line.first + max(end, begin + 1))

    def _refitted(self, line: Line, first: int, stop: int) -> Line:
        """Try small changes to `line` within the query frames `range(first, stop)`, and return the best variant.

        Each variant is cut to the run of frames that gives it the most evidence.
        """
        offset, speed = self._lines_near(line)
        frame_evidence = self._evidence_along(line.reference, offset, speed, first, stop)
        evidence = _run_sums(frame_evidence).max(axis=1)
        best = int(np.where(speed == 1, evidence, _SAME_SPEED * evidence).argmax())
        # Several offsets can select the same reference frames and so tie. Their mean is the best estimate.
        is_tied = (evidence == evidence[best]) & (speed == speed[best])
        best_offset = np.rint(offset[best]) if speed[best] == 1 else offset[is_tied].mean()
        begin, end = _best_run(frame_evidence[best])
        return Line(
            line.reference, float(best_offset), float(speed[best]), first + begin, first + end, float(evidence[best])
        )

    def _lines_near(self, line: Line) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and speeds of variants of `line` that are slightly shifted or rotated about its middle."""
        nearby_speeds = line.speed + _STRETCHES / max(line.length, self._voting_window)
        speeds = np.concatenate([[1.0], nearby_speeds]).clip(0.4, 2.5)
        offsets = line.position_at(line.middle) + _SHIFTS - speeds[:, None] * line.middle
        return offsets.ravel(), speeds.repeat(len(_SHIFTS))


def _chance_statistics(rows: Rows, catalogue: Catalogue, excluded: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each row's cosines with the catalogue's sample.

    The sampled rows of the reference numbered `excluded` are left out.
    """
    means, deviations = [], []
    for first in range(0, len(rows), _SAMPLED_AT_ONCE):
        cosines = rows[first : first + _SAMPLED_AT_ONCE] @ catalogue.sample.T
        if excluded >= 0:
            cosines = cosines.compress(catalogue.sampled_from != excluded, axis=1)
        means.append(cosines.mean(axis=1, dtype=float))
        cosines -= means[-1].astype(np.float32)[:, None]
        deviations.append(np.sqrt(np.vecdot(cosines, cosines) / cosines.shape[1]))
    return np.concatenate(means), np.maximum(np.concatenate(deviations), 1e-7)


def _run_sums(values: np.ndarray) -> np.ndarray:
    """Return the highest sum of a run of consecutive values that ends at each value, along the last axis.

    An empty run has the sum 0, so no result is negative.
    """
    totals = values.cumsum(axis=-1)
    lowest = np.fmin.accumulate(totals, axis=-1)
    totals -= np.minimum(lowest, 0, out=lowest)
    return totals


def _best_run(values: np.ndarray) -> tuple[int, int]:
    """Return the start and the exclusive end of the first run of consecutive `values` with the highest sum."""
    totals = np.zeros(len(values) + 1)
    values.cumsum(out=totals[1:])
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    return int(totals[: end + 1].argmin()), end
