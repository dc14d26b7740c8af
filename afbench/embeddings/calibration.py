"""The score of a match: how many standard deviations it lies above chance.

Consecutive rows are correlated, so the spread of a sum of cosines cannot be derived from the spread of one cosine.
It is measured for each match, by sliding the match's query rows along passages of the catalogue.
"""

from collections.abc import Sequence

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.leads import diagonal_sums
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import QUERIES_AT_ONCE, Rows

_PASSAGES = 64
_PASSAGE_SECONDS, _FEWEST_PASSAGE_ROWS = 8.0, 64
_MOST_EXPLAINED_VARIANCE = 0.999  # keeps the score of an exact copy finite


class Calibration:
    """Scores lines against evenly spaced passages of the catalogue, or against all of a small catalogue."""

    def __init__(self, catalogue: Catalogue, hop: float) -> None:
        length = max(round(_PASSAGE_SECONDS / hop), _FEWEST_PASSAGE_ROWS)
        firsts = np.linspace(0, max(len(catalogue) - length, 0), _PASSAGES).astype(int)
        numbers = np.unique((firsts[:, None] + np.arange(length)).clip(max=len(catalogue) - 1))
        references = np.searchsorted(catalogue.starts, numbers, side="right") - 1
        positions = numbers - catalogue.starts[references]
        rows = np.concatenate(
            [catalogue.rows_of(reference)[positions[references == reference]] for reference in np.unique(references)]
        )
        is_kept = ~catalogue.is_blank(rows)
        self._rows, self._references, self._positions = rows[is_kept], references[is_kept], positions[is_kept]

    def scores(self, query: QueryLines, lines: Sequence[Line]) -> list[float]:
        """Score the candidates for one stretch of a query. They cover the same query rows, and the first is the winner.

        Let `lead` be the sum of a line's cosines less their means with the catalogue, `perfect` the lead of an exact
        copy, and `spread` the standard deviation of the lead by chance. With `r = lead / perfect`, the score is
        `perfect / spread * sqrt(-log(1 - r**2))`, the normal equivalent of a correlation `r`. For a weak match that is
        `lead / spread`. The logarithm allows for the bound of 1 on a cosine, which would hold short matches down.
        """
        stretch = slice(lines[0].first, lines[0].last)
        rows = query.rows[stretch]
        perfect = float((1 - query.mean[stretch])[rows.any(axis=1)].sum())
        if perfect <= 0:
            return [0.0] * len(lines)
        # A tiny catalogue shows too little spread, so that of independent rows is the least that is assumed.
        spread = max(_spread_of_sums(rows, self._background(lines[0])), float(np.linalg.norm(query.deviation[stretch])))
        r = np.array([query.lead(line).sum() for line in lines]) / perfect
        unbounded = np.sqrt(-np.log1p(-_MOST_EXPLAINED_VARIANCE * r.clip(0, 1) ** 2))
        return (perfect / spread * np.where(r > 0, unbounded, r)).tolist()

    def _background(self, line: Line) -> Rows:
        """Return the passages without the rows that `line` matches, unless those are most of them."""
        is_matched = (
            (self._references == line.reference)
            & (self._positions >= line.at(line.first - 1))
            & (self._positions <= line.at(line.last))
        )
        return self._rows[~is_matched] if 0 < is_matched.sum() <= len(self._rows) / 2 else self._rows


def _spread_of_sums(rows: Rows, background: Rows) -> float:
    """Return the standard deviation of the summed cosines of `rows` over all offsets in a circular `background`."""
    count = len(background)
    if not count:
        return 0.0
    sums = np.zeros(count)
    for first in range(0, len(rows), QUERIES_AT_ONCE):
        piece = rows[first : first + QUERIES_AT_ONCE]
        cosines = np.empty((len(piece), count + len(piece)), np.float32)
        np.matmul(piece, background.T, out=cosines[:, :count])
        cosines[:, count:] = cosines[:, np.arange(len(piece)) % count]
        sums += np.roll(diagonal_sums(cosines, count), -first)
    return float(sums.std())
