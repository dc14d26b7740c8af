"""Turn the embeddings of references and queries into matches with times and scores.

Embeddings are arrays with one row per frame of audio. For each query, the search does the following:

1. It makes a *shortlist* of promising places in the catalogue, which includes the nearest neighbours of the query's
   frames (`afbench.embeddings.shortlist`).
2. It fits *lines* through those neighbours. A line aligns a run of query frames with one reference at a constant speed
   (`afbench.embeddings.lines`).
3. It divides the query into *spans*, each with one winning line and possibly some runners-up.
4. It drops the spans that chance could explain (`afbench.embeddings.acceptance`), and gives the others a match score
   (`afbench.embeddings.calibration`).

The *best alignment* of a query is the position in the catalogue at which the whole query, at its original speed, has
the highest mean cosine similarity. It is what a brute-force search would return.

A query frame's *excess* is its cosine with the aligned reference frame, minus its mean cosine with the catalogue. A
line's *z-score* is the total excess of its frames, divided by the standard error of that total.
"""

import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from afbench.common.errors import UsageError, first_few, log, note, plural
from afbench.common.progress import with_progress
from afbench.embeddings.acceptance import AcceptanceThreshold
from afbench.embeddings.calibration import Calibration
from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.files import unit_rows
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import Rows
from afbench.embeddings.shortlist import Shortlist, approximate_finder, exact_shortlists
from afbench.tables.columns import RANK, SEGMENT

if TYPE_CHECKING:
    import pandas as pd

_QUERY_ROWS_AT_ONCE = 30_000  # The catalogue is read once for each batch of about this many query frames.
_LONGEST_OVERLAP = 6.0  # Two matches may overlap by less than this many seconds, as they do in a cross-fade.
# A line that overlaps better lines is dropped unless at least this many consecutive seconds of it remain uncovered.
_SHORTEST_SPAN = 1.5
# A line's extent and speed are fitted to the data, which inflates its z-score compared with that of an alignment of the
# whole query. A line therefore overrides the best alignment only if its z-score is higher by a factor. The first factor
# applies to a line in another reference, and the second to a line in the same reference.
_Z_FACTOR_OTHER_REFERENCE, _Z_FACTOR_SAME_REFERENCE = 1.4, 1.1
# For a line in another reference, the z-score must also be higher by this amount. A factor alone is too easy to reach
# when both z-scores are small.
_Z_MARGIN = 2.5
_LONGEST_CLIP = 30.0  # A query of at most this many seconds is a clip, and is assumed to have one correct match.


class _Winner(NamedTuple):
    """The best `line` for a span of the query. `unshared` is the part of that line that no better line covers."""

    line: Line
    unshared: Line


class _Span(NamedTuple):
    """The candidate matches for one span of the query.

    Attributes:
        lines: The winning line followed by the runners-up, all over the same query frames.
        unshared: The part of the winning line that no better line covers.
        is_best_alignment: Whether the winning line represents the best alignment of the whole query.
    """

    lines: list[Line]
    unshared: Line
    is_best_alignment: bool


@dataclass(frozen=True)
class SearchOptions:
    """The options of the embedding search. The first three are the user's, and are documented in `afbench.match`.

    If `is_ranked` is false, the runners-up are reported as ordinary matches, so that several references can be found
    in one part of a query.
    """

    top: int | None = None
    threshold: float | None = None
    approximate: bool = False
    is_ranked: bool = True

    def __post_init__(self) -> None:
        if self.top is not None and not 1 <= self.top <= 100:
            raise UsageError(f"--top must be from 1 to 100, not {self.top}.")
        if self.threshold is not None and not -1 <= self.threshold <= 1:
            raise UsageError(f"--threshold is a cosine similarity, so it must be from -1 to 1, not {self.threshold}.")


@dataclass(frozen=True)
class EmbeddingSearch:
    """A search of embeddings whose frames start `hop` seconds apart and last `window` seconds each."""

    hop: float
    window: float
    options: SearchOptions

    def as_json(self) -> str:
        """Serialise this search as JSON for another process. NumPy scalars are converted to Python numbers."""
        return json.dumps(asdict(self), default=lambda number: number.item())

    @classmethod
    def from_json(cls, text: str) -> "EmbeddingSearch":
        """Build a search from the output of `as_json`."""
        fields = json.loads(text)
        return cls(fields["hop"], fields["window"], SearchOptions(**fields["options"]))

    def matches(self, references: Mapping[str, Path], queries: Mapping[str, Path]) -> "pd.DataFrame":
        """Return the result of `match_rows` as a DataFrame."""
        import pandas as pd  # The search's own process writes `match_rows` to a file, and starts faster without pandas.

        return pd.DataFrame(self.match_rows(references, queries), columns=self.columns)

    @property
    def columns(self) -> list[str]:
        """Return the names of the values in a match. A match has a rank only if runners-up are requested."""
        has_ranks = self.options.is_ranked and (self.options.top or 1) > 1
        return [*SEGMENT, "score", RANK] if has_ranks else [*SEGMENT, "score"]

    def match_rows(self, references: Mapping[str, Path], queries: Mapping[str, Path]) -> list[list[object]]:
        """Return the matches of all queries, given the embedding file of each reference and each query by id.

        A match score is measured in standard deviations above chance. By default, candidates that chance could explain
        are dropped (see `AcceptanceThreshold`). Setting the option `top` or `threshold` turns that filter off.
        """
        catalogue = Catalogue(references)
        calibration = Calibration(catalogue, self.hop)
        uses_default_threshold = not self.options.top and self.options.threshold is None
        acceptance = AcceptanceThreshold(catalogue, self.hop) if uses_default_threshold else None
        table, candidates = [], 0
        shortlisted = self._with_shortlists(catalogue, queries)
        for name, rows, shortlist in with_progress(shortlisted, "Searching", len(queries)):
            query = QueryLines(rows, catalogue, self.hop)
            spans = list(self._spans(query, shortlist))
            candidates += len(spans)
            if acceptance:
                spans = [
                    span
                    for span in spans
                    if query.normalised_evidence(span.unshared) > acceptance.for_query_length(len(rows))
                ]
            for (lines, unshared, _), scores in zip(spans, self._scores(query, spans, calibration), strict=True):
                for rank, (line, score) in enumerate(zip(lines, scores, strict=True), 1):
                    if self._reaches_the_threshold(query, line.cut_to(unshared.first, unshared.stop)):
                        times = self._times(line, len(rows))
                        match = [catalogue.ids[line.reference], name, *times, float(f"{score:.6g}"), rank]
                        table.append(match[: len(self.columns)])
        if acceptance:
            log.info(
                "Accepted %s of %s candidate matches. To accept more, use --threshold or --top.", len(table), candidates
            )
        return table

    def _reaches_the_threshold(self, query: QueryLines, line: Line) -> bool:
        """Return whether a line's mean cosine reaches the user's threshold. This is true if there is no threshold."""
        min_cosine = self.options.threshold
        # The tolerance allows for rounding errors in single precision.
        return min_cosine is None or query.mean_cosine(line) >= min_cosine - 1e-6

    def _with_shortlists(
        self, catalogue: Catalogue, queries: Mapping[str, Path]
    ) -> Iterator[tuple[str, Rows, Shortlist]]:
        """Yield each query's id, embeddings and shortlist. Queries without any frames are skipped with a warning."""
        if self.options.approximate:
            find = approximate_finder(catalogue)
        else:
            find = functools.partial(exact_shortlists, catalogue)
        batch: dict[str, Rows] = {}
        empty, batch_frames = [], 0
        for number, (name, path) in enumerate(queries.items(), 1):
            rows = unit_rows(path)
            catalogue.require_dimensions(path, rows.shape[1])
            if len(rows):
                batch[name] = rows
                batch_frames += len(rows)
            else:
                empty.append(name)
            if batch and (number == len(queries) or batch_frames >= _QUERY_ROWS_AT_ONCE):
                yield from zip(batch, batch.values(), find(list(batch.values()), self.options.top or 1), strict=True)
                batch, batch_frames = {}, 0
        if empty:
            note(f"Skipped {plural(len(empty), 'query', 'queries')} with no embeddings ({first_few(empty)}).")

    def _spans(self, query: QueryLines, shortlist: Shortlist) -> Iterator[_Span]:
        """Divide the query into spans, and yield the ranked candidates for each span.

        The lines claim query frames one after another, normally starting with the line that has the most evidence. If
        the option `top` is set, the best alignment of the whole query claims its frames first, unless a line in another
        reference has a much higher z-score.
        """
        lines = query.lines(shortlist)
        full_lines = list(map(query.full_line, shortlist.alignments))
        preferred = _preferred_line(query, full_lines[0], lines) if self.options.top and full_lines else None
        other_lines = [line for line in lines if line is not preferred]
        by_priority = [preferred, *other_lines] if preferred else other_lines
        for number, (line, unshared) in enumerate(self._winners(by_priority, len(query.rows))):
            is_best_alignment = preferred is not None and number == 0
            if is_best_alignment and 2 * line.length >= len(query.rows):
                runners_up = [full_line.cut_to(line.first, line.stop) for full_line in full_lines[1:]]
            else:
                runners_up = self._runners_up(query, line, [*other_lines, *full_lines])
            yield _Span([line, *runners_up], unshared, is_best_alignment)

    def _scores(self, query: QueryLines, spans: list[_Span], calibration: Calibration) -> list[list[float]]:
        """Score the candidates of each span, and lower any match score that would contradict their ranking.

        Within a span, no candidate may score higher than the one that is ranked above it.

        A short query (a clip) needs a further rule, because top-1 hit rates look only at its highest-scoring match. One
        span is chosen as the clip's main span, and the scores of the other spans are capped just below its score. The
        main span is the one with the best alignment, as in a brute-force search. If no span has that alignment, it is
        the one with the largest total excess.

        The spans of a longer query are scored independently, so that a weak match in one part does not lower the scores
        in other parts.
        """
        scores = [calibration.scores(query, span.lines) for span in spans]
        if len(spans) > 1 and len(query.rows) * self.hop <= _LONGEST_CLIP:
            priorities = [(span.is_best_alignment, query.excess(span.lines[0]).sum()) for span in spans]
            main_scores = scores[priorities.index(max(priorities))]
            for span_scores in scores:
                if span_scores is not main_scores:
                    span_scores[0] = min(span_scores[0], _just_under(main_scores[0]))
        return [list(accumulate(span_scores, _at_most)) for span_scores in scores]

    def _winners(self, lines: list[Line], query_length: int) -> list[_Winner]:
        """Assign the query's frames to `lines`, which are in order of priority, and return the lines that get a span.

        A line is cut to its longest run of unassigned frames. It is kept whole if it looks like a cross-fade: the cut
        would remove less than `_LONGEST_OVERLAP` seconds from each end, and would leave at least a quarter of the line.
        """
        is_taken, winners = np.zeros(query_length, bool), []
        for line in lines:
            free_frames = _longest_free_run(is_taken, line.first, line.stop)
            if len(free_frames) == line.length or len(free_frames) * self.hop >= _SHORTEST_SPAN:
                overlap = max(free_frames[0] - line.first, line.stop - 1 - free_frames[-1])
                is_a_cross_fade = overlap < _LONGEST_OVERLAP / self.hop and len(free_frames) >= line.length / 4
                unshared = line.cut_to(free_frames.start, free_frames.stop)
                winners.append(_Winner(line if is_a_cross_fade else unshared, unshared))
                is_taken[free_frames.start : free_frames.stop] = True
        return winners

    def _runners_up(self, query: QueryLines, winner: Line, lines: list[Line]) -> list[Line]:
        """Return the best lines of other references over the winner's frames, with at most one line per reference."""
        if (self.options.top or 1) == 1:
            return []
        overlapping = (line for line in lines if line.first < winner.stop and winner.first < line.stop)
        rivals = [line.cut_to(winner.first, winner.stop) for line in overlapping if line.reference != winner.reference]
        best_of_each: dict[int, Line] = {}
        for line in sorted(rivals, key=lambda line: -query.excess(line).sum()):
            best_of_each.setdefault(line.reference, line)
        return list(best_of_each.values())[: (self.options.top or 1) - 1]

    def _times(self, line: Line, query_rows: int) -> list[float]:
        """Return a line's begin and end in the reference, followed by its begin and end in the query, in seconds.

        A match normally begins at the middle of its first frame and ends at the middle of its last frame. If it
        includes the query's first or last frame, it extends to that frame's outer edge instead.
        """
        to_middle = self.window / 2
        begin = line.first * self.hop + (to_middle if line.first else 0)
        end = (line.stop - 1) * self.hop + (self.window if line.stop == query_rows else to_middle)
        in_query = np.array([begin, max(end, begin + self.hop)])
        in_reference = line.position_at((in_query - to_middle) / self.hop) * self.hop + to_middle
        return np.round([*in_reference.clip(0), *in_query], 3).tolist()


def _preferred_line(query: QueryLines, best_alignment: Line, lines: list[Line]) -> Line | None:
    """Return the line that represents the query's best alignment, or None if another reference is clearly better.

    The result is normally `best_alignment` with its weak ends trimmed. If one of the `lines` is in the same reference
    and has a clearly higher z-score, that line is returned instead.
    """
    best = query.without_weak_edges(best_alignment)
    same_reference = (line for line in lines if line.reference == best_alignment.reference)
    best_fitted = max(same_reference, key=query.z_score, default=None)
    if best_fitted and query.z_score(best_fitted) > _Z_FACTOR_SAME_REFERENCE * max(query.z_score(best), 0):
        best = best_fitted
    rival_lines = (line for line in lines if line.reference != best_alignment.reference)
    rival_z_score = max(map(query.z_score, rival_lines), default=0)
    z_score = max(query.z_score(best), 0)
    return None if rival_z_score > max(_Z_FACTOR_OTHER_REFERENCE * z_score, z_score + _Z_MARGIN) else best


def _just_under(score: float) -> float:
    """Return a match score that is slightly lower than `score`, even after rounding to six significant digits."""
    return score - 1e-4 * abs(score) - 1e-9


def _at_most(ceiling: float, score: float) -> float:
    """Return `score`, lowered to just under `ceiling` if it is higher."""
    return score if score <= ceiling else _just_under(ceiling)


def _longest_free_run(is_taken: np.ndarray, first: int, stop: int) -> range:
    """Return the first of the longest runs of frames in `range(first, stop)` that are not taken."""
    edges = np.concatenate([[first - 1], first + is_taken[first:stop].nonzero()[0], [stop]])
    longest = (edges[1:] - edges[:-1]).argmax()
    return range(edges[longest] + 1, edges[longest + 1])
