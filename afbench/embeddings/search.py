"""From embeddings to matches with times: nearest rows, lines through them, and the best line for each stretch."""

import functools
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.common.errors import UsageError, log
from afbench.common.progress import with_progress
from afbench.embeddings.files import Catalogue, unit_rows
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import Rows, approximate_search, exact_search
from afbench.tables.columns import SEGMENT

_NEIGHBOURS = 20
_CHANCE_ROWS = 4096
_QUERY_ROWS_AT_ONCE = 30_000  # for each of which the catalogue is read once
_LONGEST_OVERLAP = 6.0  # seconds that two matches may share, as in a cross-fade
_RIVAL_LENGTHS = 2 ** np.arange(7)  # rows
_RIVAL_QUANTILE = 0.99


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
        rivals: dict[int, list[float]] = defaultdict(list)
        for name, rows, nearest in with_progress(self._with_neighbours(catalogue, queries), "Searching", len(queries)):
            query = QueryLines(rows, chance_rows, reference_rows, self.hop)
            reference = np.searchsorted(catalogue.starts, nearest, side="right") - 1
            lines = query.lines(reference, nearest - catalogue.starts[reference], max(self.options.top or 0, 4))
            winners = self._winners(lines, len(rows))
            for line, free in winners:
                for one in (line, *self._runners_up(query, line, lines)):
                    candidates.append(self._candidate(name, catalogue.ids[one.reference], query, one, free))
            _note_rivals(query, lines, [line for line, _ in winners], rivals)
        return pd.DataFrame([one.cells for one in self._accepted(candidates, rivals)], columns=[*SEGMENT, "score"])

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
        reach = _LONGEST_OVERLAP / self.hop
        for line in lines:
            free = line.first + np.flatnonzero(~is_taken[line.first : line.last])
            free = max(np.split(free, np.flatnonzero(np.diff(free) > 1) + 1), key=len)
            if len(free) and (len(free) * self.hop >= 1.5 or len(free) == line.last - line.first):
                overlaps_little = free[0] - line.first < reach and line.last - 1 - free[-1] < reach
                is_mostly_free = 4 * len(free) >= line.last - line.first
                whole = overlaps_little and is_mostly_free
                winners.append((line if whole else replace(line, first=int(free[0]), last=int(free[-1]) + 1), free))
                is_taken[free] = True
        return winners

    def _runners_up(self, query: QueryLines, winner: Line, lines: list[Line]) -> list[Line]:
        """The best other references over the winner's rows."""
        if (self.options.top or 1) == 1:
            return []
        overlapping = (one for one in lines if one.first < winner.last and winner.first < one.last)
        others = [
            replace(one, first=winner.first, last=winner.last)
            for one in overlapping
            if one.reference != winner.reference
        ]
        others.sort(key=lambda one: -query.cosines(one, one.first, one.last).sum())
        best_of_each = {one.reference: one for one in reversed(others)}
        return [one for one in others if best_of_each[one.reference] is one][: (self.options.top or 1) - 1]

    def _candidate(self, name: str, reference: str, query: QueryLines, line: Line, free: np.ndarray) -> _Candidate:
        cosines = query.cosines(line, line.first, line.last)
        lead = cosines - query.mean[line.first : line.last]
        # A row stands for the middle of its window, but the first and the last row reach to the query's ends.
        begin = line.first * self.hop + (self.window / 2 if line.first else 0)
        end = (line.last - 1) * self.hop + (self.window if line.last == len(query.rows) else self.window / 2)
        end = max(end, begin + self.hop)
        in_reference = (
            line.at((np.array([begin, end]) - self.window / 2) / self.hop) * self.hop + self.window / 2
        ).clip(0)
        cells = [reference, name, *np.round([*in_reference, begin, end], 3).tolist(), round(float(lead.sum()), 4)]
        own = free - line.first
        deviations = float((lead[own] / query.deviation[free]).mean())
        return _Candidate(cells, len(free), float(cosines[own].mean()), deviations, len(query.rows))

    def _accepted(self, candidates: list[_Candidate], rivals: Mapping[int, list[float]]) -> list[_Candidate]:
        """Without a threshold, a match must beat what wrong references do, over as many rows, in 99% of such queries.

        A long query gives a short match many places to arise by chance. The best of many follows Gumbel's law, by which
        its quantiles rise with the logarithm of their number.
        """
        if self.options.threshold is not None:
            return [one for one in candidates if one.cosine >= self.options.threshold]
        if self.options.top or not rivals:
            return candidates
        lengths = sorted(rivals)
        bars = np.minimum.accumulate([np.quantile(rivals[length], _RIVAL_QUANTILE) for length in lengths])
        scales = [np.std(rivals[length]) * np.sqrt(6) / np.pi for length in lengths]

        def bar(one: _Candidate) -> float:
            in_one_place, scale = (np.interp(np.log(one.rows), np.log(lengths), values) for values in (bars, scales))
            return float(in_one_place + scale * np.log(one.query_rows / one.rows))

        kept = [one for one in candidates if one.deviations >= bar(one)]
        log.info(
            "Kept %s of %s candidates; --threshold sets the bar, and --top removes it.", len(kept), len(candidates)
        )
        return kept


def _note_rivals(query: QueryLines, lines: list[Line], winners: list[Line], rivals: dict[int, list[float]]) -> None:
    """Add how well the best wrong reference does over runs of each length. One that wins nothing here is taken as
    wrong.
    """
    if not winners:
        return
    likely_right = {line.reference for line in winners if line.worth >= 0.05 * winners[0].worth}
    best = {length: np.full(len(query.rows) // length, -np.inf) for length in _RIVAL_LENGTHS.tolist()}
    for line in sorted((one for one in lines if one.reference not in likely_right), key=lambda one: one.reference):
        deviations = (query.cosines(line, 0, len(query.rows)) - query.mean) / query.deviation
        for length, runs in best.items():
            np.maximum(runs, deviations[: len(runs) * length].reshape(-1, length).mean(axis=1), out=runs)
    for length, runs in best.items():
        if np.isfinite(runs).any():
            rivals[length] += runs[:: max(len(runs) // 16, 1)].tolist()
