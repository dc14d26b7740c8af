"""From embeddings to matches with times: nearest rows, lines through them, and the best line for each stretch."""

import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.common.errors import UsageError, log
from afbench.common.progress import with_progress
from afbench.embeddings.acceptance import Rivals
from afbench.embeddings.files import Catalogue, unit_rows
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import Rows, approximate_search, exact_search
from afbench.tables.columns import RANK, SEGMENT

_NEIGHBOURS = 20
_CHANCE_ROWS = 4096
_QUERY_ROWS_AT_ONCE = 30_000  # for each of which the catalogue is read once
_LONGEST_OVERLAP = 6.0  # seconds that two matches may share, as in a cross-fade
_SHORTEST_STRETCH = 1.5  # seconds of a line that better ones must have left free


class _Candidate(NamedTuple):
    cells: list[object]  # of the matches file
    rows: int  # that no better line had taken
    cosine: float  # the mean of those rows
    deviations: float  # by which that lies above chance
    query_rows: int


@dataclass(frozen=True)
class SearchOptions:
    """`afbench.match` describes each of these."""

    top: int | None = None
    threshold: float | None = None
    approximate: bool = False

    def __post_init__(self) -> None:
        if self.top is not None and not 1 <= self.top <= 100:
            raise UsageError(f"--top must be from 1 to 100, not {self.top}.")
        if self.threshold is not None and not -1 <= self.threshold <= 1:
            raise UsageError(f"--threshold is a cosine, from -1 to 1, and so cannot be {self.threshold}.")


@dataclass(frozen=True)
class EmbeddingSearch:
    """A search of rows that are `hop` seconds apart, and each for `window` seconds of audio."""

    hop: float
    window: float
    options: SearchOptions

    def as_json(self) -> str:
        return json.dumps(asdict(self), default=lambda number: number.item())

    @classmethod
    def from_json(cls, text: str) -> "EmbeddingSearch":
        fields = json.loads(text)
        return cls(fields["hop"], fields["window"], SearchOptions(**fields["options"]))

    def matches(self, references: Mapping[str, Path], queries: Mapping[str, Path]) -> pd.DataFrame:
        """A match's score is the sum, over its rows, of how far their cosines lie above the mean with the catalogue."""
        catalogue = Catalogue(references)
        chance_rows = catalogue.sample(_CHANCE_ROWS)
        reference_rows = functools.lru_cache(128)(lambda reference: unit_rows(catalogue.paths[reference]))
        candidates: list[_Candidate] = []
        rivals = Rivals()
        for name, rows, nearest in with_progress(self._with_neighbours(catalogue, queries), "Searching", len(queries)):
            query = QueryLines(rows, chance_rows, reference_rows, self.hop)
            reference = np.searchsorted(catalogue.starts, nearest, side="right") - 1
            lines = query.lines(reference, nearest - catalogue.starts[reference], max(self.options.top or 0, 4))
            winners = self._winners(lines, len(rows))
            for line, free in winners:
                for rank, one in enumerate((line, *self._runners_up(query, line, lines)), 1):
                    candidates.append(self._candidate(name, catalogue.ids[one.reference], query, one, free))
                    candidates[-1].cells.append(rank)
            rivals.add(query, lines, [line for line, _ in winners])
        table = pd.DataFrame(
            [one.cells for one in self._accepted(candidates, rivals)], columns=[*SEGMENT, "score", RANK]
        )
        return table if (self.options.top or 1) > 1 else table.drop(columns=RANK)

    def _with_neighbours(
        self, catalogue: Catalogue, queries: Mapping[str, Path]
    ) -> Iterator[tuple[str, Rows, np.ndarray]]:
        if self.options.approximate:
            search = approximate_search(catalogue.blocks, len(catalogue), catalogue.dimensions)
        else:
            search = exact_search(catalogue.blocks)
        batch: dict[str, Rows] = {}
        for number, (name, path) in enumerate(queries.items(), 1):
            rows = unit_rows(path)
            catalogue.require_dimensions(path, rows.shape[1])
            batch |= {name: rows} if len(rows) else {}
            if batch and (number == len(queries) or sum(map(len, batch.values())) >= _QUERY_ROWS_AT_ONCE):
                nearest = search(np.concatenate(list(batch.values())), max(_NEIGHBOURS, 4 * (self.options.top or 0)))
                ends = np.cumsum([len(rows) for rows in batch.values()])
                yield from zip(batch, batch.values(), np.split(nearest, ends[:-1]), strict=True)
                batch = {}

    def _winners(self, lines: list[Line], rows: int) -> list[tuple[Line, np.ndarray]]:
        """The best line for each stretch of the query, with those of its rows that no better line has."""
        is_taken, winners = np.zeros(rows, bool), []
        for line in lines:
            free = _longest_run(line.first + np.flatnonzero(~is_taken[line.first : line.last]))
            if len(free) == line.length or len(free) * self.hop >= _SHORTEST_STRETCH:
                overlap = max(free[0] - line.first, line.last - 1 - free[-1])
                is_a_cross_fade = overlap < _LONGEST_OVERLAP / self.hop and len(free) >= line.length / 4
                winners.append((line if is_a_cross_fade else line.cut_to(int(free[0]), int(free[-1]) + 1), free))
                is_taken[free] = True
        return winners

    def _runners_up(self, query: QueryLines, winner: Line, lines: list[Line]) -> list[Line]:
        """The best other references over the winner's rows."""
        if (self.options.top or 1) == 1:
            return []
        overlapping = (one for one in lines if one.first < winner.last and winner.first < one.last)
        others = [one.cut_to(winner.first, winner.last) for one in overlapping if one.reference != winner.reference]
        best_of_each: dict[int, Line] = {}
        for line in sorted(others, key=lambda one: -query.cosines(one, one.first, one.last).sum()):
            best_of_each.setdefault(line.reference, line)
        return list(best_of_each.values())[: (self.options.top or 1) - 1]

    def _candidate(self, name: str, reference: str, query: QueryLines, line: Line, free: np.ndarray) -> _Candidate:
        cosines = query.cosines(line, line.first, line.last)
        lead = cosines - query.mean[line.first : line.last]
        cells = [reference, name, *self._times(line, len(query.rows)), round(float(lead.sum()), 4)]
        own = free - line.first
        deviations = float((lead[own] / query.deviation[free]).mean())
        return _Candidate(cells, len(free), float(cosines[own].mean()), deviations, len(query.rows))

    def _times(self, line: Line, query_rows: int) -> list[float]:
        """The seconds at which a line begins and ends in the reference, and in the query.

        A row stands for the middle of its window, but the first and the last row reach to the query's ends.
        """
        to_middle = self.window / 2
        begin = line.first * self.hop + (to_middle if line.first else 0)
        end = (line.last - 1) * self.hop + (self.window if line.last == query_rows else to_middle)
        in_query = np.array([begin, max(end, begin + self.hop)])
        in_reference = line.at((in_query - to_middle) / self.hop) * self.hop + to_middle
        return np.round([*in_reference.clip(0), *in_query], 3).tolist()

    def _accepted(self, candidates: list[_Candidate], rivals: Rivals) -> list[_Candidate]:
        if self.options.threshold is not None:
            return [one for one in candidates if one.cosine >= self.options.threshold]
        if self.options.top or not rivals:
            return candidates
        kept = [one for one in candidates if one.deviations >= rivals.bar(one.rows, one.query_rows)]
        log.info(
            "Kept %s of %s candidates; --threshold sets the bar, and --top removes it.", len(kept), len(candidates)
        )
        return kept


def _longest_run(rows: np.ndarray) -> np.ndarray:
    """The longest run of consecutive numbers among the ascending `rows`."""
    return max(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), key=len)
