"""From embeddings to matches with times: nearest rows, lines through them, and the best line for each stretch."""

import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.common.errors import UsageError, first_few, log, note, plural
from afbench.common.progress import with_progress
from afbench.embeddings.acceptance import Bar
from afbench.embeddings.calibration import Calibration
from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.files import unit_rows
from afbench.embeddings.leads import Leads, approximate_finder, exact_leads
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import Rows
from afbench.tables.columns import RANK, SEGMENT

_QUERY_ROWS_AT_ONCE = 30_000  # for each of which the catalogue is read once
_LONGEST_OVERLAP = 6.0  # seconds that two matches may share, as in a cross-fade
_SHORTEST_STRETCH = 1.5  # seconds of a line that better ones must have left free
# A line may pick its rows and its speed, so chance gives it more than it gives an alignment of the whole query. To
# overrule the best of those it must be so many times as sure: in another reference, and in the same one.
_SURER_ELSEWHERE, _SURER_THERE = 1.4, 1.1
_SURER_BY = 2.5  # standard errors, in another reference; it matters where both are at the level of chance
_LONGEST_CLIP = 30.0  # seconds of a query that is taken to have one answer, which then gets the highest score


class _Winner(NamedTuple):
    """The best `line` for a stretch of the query. `free` is the part of it that no better line had taken."""

    line: Line
    free: Line


class _Stretch(NamedTuple):
    """The candidates for one stretch of the query.

    Attributes:
        lines: The winner and then the runners-up, all over the same query rows.
        free: The part of the winner that no better line had taken.
        is_best_alignment: Whether the winner stands for the best alignment of the whole query.
    """

    lines: list[Line]
    free: Line
    is_best_alignment: bool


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
        """Find the matches of every query. A match's score is in standard deviations above chance."""
        catalogue = Catalogue(references)
        calibration = Calibration(catalogue, self.hop)
        bar = None if self.options.top or self.options.threshold is not None else Bar(catalogue, self.hop)
        table, candidates = [], 0
        for name, rows, leads in with_progress(self._with_leads(catalogue, queries), "Searching", len(queries)):
            query = QueryLines(rows, catalogue, self.hop)
            stretches = list(self._stretches(query, leads))
            candidates += len(stretches)
            if bar:
                stretches = [
                    stretch for stretch in stretches if query.deviations(stretch.free) > bar.for_a_query(len(rows))
                ]
            for (lines, free, _), scores in zip(stretches, self._scores(query, stretches, calibration), strict=True):
                for rank, (line, score) in enumerate(zip(lines, scores, strict=True), 1):
                    if self._reaches_the_threshold(query, line.cut_to(free.first, free.last)):
                        times = self._times(line, len(rows))
                        table.append([catalogue.ids[line.reference], name, *times, float(f"{score:.6g}"), rank])
        if bar:
            log.info(
                "Kept %s of %s candidates; --threshold sets the bar, and --top removes it.", len(table), candidates
            )
        matches = pd.DataFrame(table, columns=[*SEGMENT, "score", RANK])
        return matches if (self.options.top or 1) > 1 else matches.drop(columns=RANK)

    def _reaches_the_threshold(self, query: QueryLines, line: Line) -> bool:
        least = self.options.threshold
        return least is None or query.mean_cosine(line) >= least - 1e-6  # for rounding in single precision

    def _with_leads(self, catalogue: Catalogue, queries: Mapping[str, Path]) -> Iterator[tuple[str, Rows, Leads]]:
        find = approximate_finder(catalogue) if self.options.approximate else functools.partial(exact_leads, catalogue)
        batch: dict[str, Rows] = {}
        empty, waiting = [], 0
        for number, (name, path) in enumerate(queries.items(), 1):
            rows = unit_rows(path)
            catalogue.require_dimensions(path, rows.shape[1])
            if len(rows):
                batch[name], waiting = rows, waiting + len(rows)
            else:
                empty.append(name)
            if batch and (number == len(queries) or waiting >= _QUERY_ROWS_AT_ONCE):
                yield from zip(batch, batch.values(), find(list(batch.values()), self.options.top or 1), strict=True)
                batch, waiting = {}, 0
        if empty:
            note(f"There is no answer for {plural(len(empty), 'query', 'queries')} with no row ({first_few(empty)}).")

    def _stretches(self, query: QueryLines, leads: Leads) -> Iterator[_Stretch]:
        """Divide the query into stretches, and rank the candidates for each.

        With `top`, the best alignment of the whole query takes its rows first, unless a line is much surer.
        """
        lines, wholes = query.lines(leads), list(map(query.whole, leads.alignments))
        first = _unless_overruled(query, wholes[0], lines) if self.options.top and wholes else None
        others = [line for line in lines if line is not first]
        for number, (line, free) in enumerate(self._winners([first, *others] if first else others, len(query.rows))):
            is_best_alignment = first is not None and number == 0
            if is_best_alignment and 2 * line.length >= len(query.rows):
                runners_up = [whole.cut_to(line.first, line.last) for whole in wholes[1:]]
            else:
                runners_up = self._runners_up(query, line, [*others, *wholes])
            yield _Stretch([line, *runners_up], free, is_best_alignment)

    def _scores(self, query: QueryLines, stretches: list[_Stretch], calibration: Calibration) -> list[list[float]]:
        """Score the candidates of each stretch, and lower any score that would contradict their ranking.

        Hit rates take a clip's highest score as its answer. That must be the best alignment, as in a brute-force
        search, or else the line with the greatest lead. The stretches of a longer query are scored independently, so
        that a weak match in one part does not hold down the others.
        """
        scores = [calibration.scores(query, stretch.lines) for stretch in stretches]
        if len(stretches) > 1 and len(query.rows) * self.hop <= _LONGEST_CLIP:
            priorities = [(stretch.is_best_alignment, query.lead(stretch.lines[0]).sum()) for stretch in stretches]
            answer = scores[priorities.index(max(priorities))]
            for ranked in scores:
                if ranked is not answer:
                    ranked[0] = min(ranked[0], _just_under(answer[0]))
        return [list(accumulate(ranked, _at_most)) for ranked in scores]

    def _winners(self, lines: list[Line], rows: int) -> list[_Winner]:
        """`lines` are in the order in which they may take their rows."""
        is_taken, winners = np.zeros(rows, bool), []
        for line in lines:
            free = _longest_run(line.first + np.flatnonzero(~is_taken[line.first : line.last]))
            if len(free) == line.length or len(free) * self.hop >= _SHORTEST_STRETCH:
                overlap = max(free[0] - line.first, line.last - 1 - free[-1])
                is_a_cross_fade = overlap < _LONGEST_OVERLAP / self.hop and len(free) >= line.length / 4
                own = line.cut_to(int(free[0]), int(free[-1]) + 1)
                winners.append(_Winner(line if is_a_cross_fade else own, own))
                is_taken[free] = True
        return winners

    def _runners_up(self, query: QueryLines, winner: Line, lines: list[Line]) -> list[Line]:
        """Return the best line of each of the best other references, over the winner's rows."""
        if (self.options.top or 1) == 1:
            return []
        overlapping = (one for one in lines if one.first < winner.last and winner.first < one.last)
        others = [one.cut_to(winner.first, winner.last) for one in overlapping if one.reference != winner.reference]
        best_of_each: dict[int, Line] = {}
        for line in sorted(others, key=lambda line: -query.lead(line).sum()):
            best_of_each.setdefault(line.reference, line)
        return list(best_of_each.values())[: (self.options.top or 1) - 1]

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


def _unless_overruled(query: QueryLines, whole: Line, lines: list[Line]) -> Line | None:
    """The line that stands for the best alignment, `whole`; or None, if one in another reference is much surer."""
    best = query.without_weak_edges(whole)
    there = max((line for line in lines if line.reference == whole.reference), key=query.sureness, default=None)
    if there and query.sureness(there) > _SURER_THERE * max(query.sureness(best), 0):
        best = there
    elsewhere = max((query.sureness(line) for line in lines if line.reference != whole.reference), default=0)
    sureness = max(query.sureness(best), 0)
    return None if elsewhere > max(_SURER_ELSEWHERE * sureness, sureness + _SURER_BY) else best


def _just_under(score: float) -> float:
    return score - 1e-4 * abs(score) - 1e-9


def _at_most(ceiling: float, score: float) -> float:
    """Return `score`, lowered to just under `ceiling` if it is higher."""
    return score if score <= ceiling else _just_under(ceiling)


def _longest_run(rows: np.ndarray) -> np.ndarray:
    """The longest run of consecutive numbers among the ascending `rows`."""
    return max(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), key=len)
