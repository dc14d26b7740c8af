"""From a query's nearest rows to lines: runs of query rows that follow a reference at a steady speed.

Positions are in rows. A line's worth is the sum, over its rows, of how far their cosines lie above chance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.leads import Alignment, Leads
from afbench.embeddings.neighbours import Rows

_SPEEDS = np.exp(0.05 * np.array(sorted(range(-14, 15), key=abs)))  # from a half to double, the likeliest first
_SHIFTS = (0, -0.33, 0.33, -0.67, 0.67, -1, 1)  # rows, the likeliest first
_VOTING_SECONDS = 6.0
_CHANCE_DEVIATIONS = 2.0  # above the mean cosine with the catalogue, where a row begins to count for a line
_MOST_CHANCE = 0.75  # of the way from that mean to 1, so that an exact copy always counts
_BLANK_COST = 0.05  # of a deviation: a line crosses a blank query row, but does not begin or end with one
_FEWEST_SEEDS = 4
_EDGE_SHARE = 0.35  # of a line's own lead over the mean, under which a row at its edge is left out
_SAME_SPEED = 0.97  # share of the best line's worth at which one of unchanged speed is taken instead


@dataclass(frozen=True)
class Line:
    """Query row `i` in `[first, last)` plays the reference's row `offset + speed * i`."""

    reference: int
    offset: float
    speed: float
    first: int
    last: int
    worth: float = 0

    @property
    def length(self) -> int:
        return self.last - self.first

    @property
    def middle(self) -> float:
        return (self.first + self.last - 1) / 2

    def cut_to(self, first: int, last: int) -> "Line":
        return replace(self, first=first, last=last)

    def at(self, rows: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.offset + self.speed * rows)

    def passes_through(self, other: "Line") -> bool:
        is_near = abs(self.at(other.middle) - other.at(other.middle)) <= 1.5
        return self.reference == other.reference and self.first <= other.middle < self.last and bool(is_near)


class QueryLines:
    """One query against the references that its neighbours point to."""

    def __init__(self, rows: Rows, catalogue: Catalogue, hop: float, *, barred: int = -1) -> None:
        """The reference `barred` is taken not to be in the catalogue."""
        self.rows, self._catalogue = catalogue.blanked(rows), catalogue
        self._window, self._is_telling = max(round(_VOTING_SECONDS / hop), 4), np.asarray(self.rows.any(axis=1))
        by_chance = (self.rows @ catalogue.sample.T)[:, catalogue.sampled_from != barred]
        self.mean, deviation = by_chance.mean(axis=1, dtype=float), np.maximum(by_chance.std(axis=1), 1e-7)
        self.deviation = np.where(self._is_telling, deviation, _BLANK_COST * deviation.max())
        lead = np.minimum(_CHANCE_DEVIATIONS * self.deviation, _MOST_CHANCE * (1 - self.mean))
        self._chance = self.mean + lead
        self._last_cosines: tuple[int, Rows] | None = None

    def lines(self, leads: Leads) -> list[Line]:
        """The best first."""
        seeds = [*self._seeds(leads.reference, leads.position, _FEWEST_SEEDS), *map(self.whole, leads.alignments[:1])]
        found: list[Line] = []
        for seed in sorted(seeds, key=lambda seed: seed.reference):
            if not any(line.passes_through(seed) for line in found) and (line := self._followed(seed)).worth > 0:
                found.append(line)
        return sorted(found, key=lambda line: -line.worth)

    def whole(self, alignment: Alignment) -> Line:
        return Line(alignment.reference, alignment.offset, 1, 0, len(self.rows))

    def without_weak_edges(self, line: Line) -> Line:
        """For a line that may be nowhere above chance: its best run, by the standard of its own mean."""
        lead = self.lead(line)
        _, (begin,), (end,) = _best_runs((lead - max(lead.mean() / 2, 0))[None])
        return line.cut_to(line.first + int(begin), line.first + int(end)) if end > begin else line

    def lead(self, line: Line) -> np.ndarray:
        """How far each of a line's cosines lies above the mean with the catalogue."""
        return self.cosines(line, line.first, line.last) - self.mean[line.first : line.last]

    def mean_cosine(self, line: Line) -> float:
        """Of its rows that are not blank in the query."""
        cosines = self.cosines(line, line.first, line.last)[self._is_telling[line.first : line.last]]
        return float(cosines.mean()) if len(cosines) else 0

    def deviations(self, line: Line) -> float:
        """A line's worth in deviations, which compares between queries."""
        own = slice(line.first, line.last)
        gains = (self.cosines(line, line.first, line.last) - self._chance[own]) / self.deviation[own]
        return float(gains[self._is_telling[own]].sum())

    def sureness(self, line: Line) -> float:
        """A line's lead in standard errors, which compares between lines of any length."""
        return float(self.lead(line).sum() / np.linalg.norm(self.deviation[line.first : line.last]))

    def cosines(self, line: Line, first: int, last: int) -> np.ndarray:
        """Along a line, for any rows of the query. Outside the reference, and on its blank rows, they are the mean."""
        theirs, nearest = self._catalogue.rows_of(line.reference), np.rint(line.at(np.arange(first, last))).astype(int)
        is_inside, theirs = (nearest >= 0) & (nearest < len(theirs)), theirs[nearest.clip(0, len(theirs) - 1)]
        is_telling = is_inside & ~self._catalogue.is_blank(theirs)
        return np.where(is_telling, np.einsum("ij,ij->i", self.rows[first:last], theirs), self.mean[first:last])

    def _along(self, reference: int, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The cosines of query `rows` with the nearest rows to `positions`, which has a row for each line."""
        if self._last_cosines is None or self._last_cosines[0] != reference:
            theirs = self._catalogue.rows_of(reference)
            cosines = np.full((len(self.rows), len(theirs) + 2), -1, np.float32)  # with a column outside each end
            cosines[:, 1:-1] = self.rows @ theirs.T
            cosines[:, 1 + np.flatnonzero(self._catalogue.is_blank(theirs))] = self.mean[:, None]
            self._last_cosines = reference, cosines
        cosines = self._last_cosines[1]
        return cosines[rows, (np.rint(positions).astype(np.int64) + 1).clip(0, cosines.shape[1] - 1)]

    def _seeds(self, reference: np.ndarray, position: np.ndarray, count: int) -> Iterator[Line]:
        """In each window, the line with most votes of each of the `count` references that have most.

        A neighbour votes for every line through it: one at each speed, known by its place at the window's middle.
        """
        for first in range(0, max(len(self.rows) - self._window // 2, 1), self._window // 2):
            last = min(first + self._window, len(self.rows))
            row, rank = np.nonzero(reference[first:last] >= 0)
            middle = (last - first - 1) / 2
            places = np.rint(position[first + row, rank] + _SPEEDS[:, None] * (middle - row)).astype(np.int64)
            nearer_counts_more = 1 + 1 / (1 + rank)
            for voted, speed, place in _most_voted(reference[first + row, rank], places, nearer_counts_more)[:count]:
                yield Line(voted, place - float(_SPEEDS[speed]) * (first + middle), float(_SPEEDS[speed]), first, last)

    def _followed(self, line: Line) -> Line:
        """Widen the rows looked at, refitting the line, for as long as it keeps growing. Then trim its weak edges."""
        for _ in range(12):
            reach = max(line.length, self._window)
            wider = self._refitted(line, max(line.first - reach, 0), min(line.last + reach, len(self.rows)))
            has_grown = wider.worth > 1.02 * line.worth and wider.length > line.length + 1
            line = wider if wider.worth >= line.worth else line
            if not has_grown:
                break
        return self._trimmed(line) if line.worth > 0 else line

    def _trimmed(self, line: Line) -> Line:
        own, cosines = slice(line.first, line.last), self.cosines(line, line.first, line.last)
        usual_lead = np.median(cosines - self.mean[own])
        bar = np.maximum(self._chance[own], self.mean[own] + _EDGE_SHARE * usual_lead)
        _, (begin,), (end,) = _best_runs((cosines - bar)[None])
        return line.cut_to(line.first + int(begin), line.first + int(max(end, begin + 1)))

    def _refitted(self, line: Line, first: int, last: int) -> Line:
        """The best run within `[first, last)` on any line near this one."""
        (offset, speed), rows = self._lines_near(line), np.arange(first, last)
        cosines = self._along(line.reference, rows, offset[:, None] + speed[:, None] * rows)
        worth, begin, end = _best_runs(cosines - self._chance[rows])
        best = int(np.argmax(np.where(speed == 1, worth, _SAME_SPEED * worth)))
        picks_the_same_rows = (worth == worth[best]) & (speed == speed[best])
        own_offset = np.rint(offset[best]) if speed[best] == 1 else offset[picks_the_same_rows].mean()
        refitted = replace(line, offset=float(own_offset), speed=float(speed[best]), worth=float(worth[best]))
        return refitted.cut_to(first + int(begin[best]), first + int(end[best]))

    def _lines_near(self, line: Line) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and speeds of lines that are shifted a little, and turned a little about this one's middle."""
        turned = line.speed + np.linspace(-2.5, 2.5, 21) / max(line.length, self._window)
        speeds = np.concatenate([[1.0], turned]).clip(0.4, 2.5)
        speed, shift = (grid.ravel() for grid in np.meshgrid(speeds, _SHIFTS, indexing="ij"))
        return line.at(line.middle) + shift - speed * line.middle, speed


def _most_voted(references: np.ndarray, places: np.ndarray, weights: np.ndarray) -> list[list[int]]:
    """Each reference's best line, as its reference, speed and place; the most voted first.

    `places` has a row for each speed, and a column for each voter.
    """
    lowest = places.min(initial=0)
    shape = (references.max(initial=0) + 1, len(places), places.max(initial=0) - lowest + 1)
    # One number for each line, since finding equal numbers is many times as fast as finding equal rows.
    numbers = np.ravel_multi_index((references, np.arange(len(places))[:, None], places - lowest), shape)
    distinct, line_of_vote = np.unique(numbers.ravel(), return_inverse=True)
    votes = np.bincount(line_of_vote, np.tile(weights, len(places)))
    reference, speed, place = np.unravel_index(distinct[np.argsort(-votes, kind="stable")], shape)
    first_of_each = np.sort(np.unique(reference, return_index=True)[1])
    return np.column_stack([reference, speed, place + lowest])[first_of_each].tolist()


def _best_runs(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of `gains`: the highest sum of consecutive values, and where that run begins and ends."""
    running = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))
    rise = running - np.minimum.accumulate(running, axis=1)
    end = rise.argmax(axis=1)
    begin = np.where(np.arange(running.shape[1]) <= end[:, None], running, np.inf).argmin(axis=1)
    return rise.max(axis=1), begin, end
