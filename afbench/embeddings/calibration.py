"""Compute the match score of the embedding search, which is measured in standard deviations above chance.

A candidate match is a `Line`: an alignment of consecutive query frames with frames of a reference. Its score is based
on the sum of the cosine similarities of the aligned frames.

Consecutive frames are correlated, so the standard deviation of that sum cannot be derived from the standard deviation
of a single cosine. Instead it is measured for each match, by sliding the match's query frames along background passages
from the catalogue.
"""

from collections.abc import Sequence

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import QUERIES_AT_ONCE, Rows
from afbench.embeddings.shortlist import diagonal_sums

_PASSAGES = 64  # The background consists of this many passages.
_PASSAGE_SECONDS, _FEWEST_PASSAGE_ROWS = 8.0, 64  # Each passage is at least this long, in seconds and in frames.
_MOST_EXPLAINED_VARIANCE = 0.999  # This limit on the squared correlation keeps the score of an exact copy finite.


class Calibration:
    """A scorer of candidate matches, which uses evenly spaced passages of the catalogue as the background.

    If the catalogue is small, the passages cover all of it.
    """

    def __init__(self, catalogue: Catalogue, hop: float) -> None:
        length = max(round(_PASSAGE_SECONDS / hop), _FEWEST_PASSAGE_ROWS)
        passage_starts = np.linspace(0, max(len(catalogue) - length, 0), _PASSAGES).astype(int)
        frame_numbers = np.unique((passage_starts[:, None] + np.arange(length)).clip(max=len(catalogue) - 1))
        references = np.searchsorted(catalogue.starts, frame_numbers, side="right") - 1
        positions = frame_numbers - catalogue.starts[references]
        rows = np.concatenate(
            [catalogue.rows_of(reference)[positions[references == reference]] for reference in np.unique(references)]
        )
        is_informative = ~catalogue.is_blank(rows)
        self._rows, self._references, self._positions = (
            rows[is_informative],
            references[is_informative],
            positions[is_informative],
        )

    def scores(self, query: QueryLines, lines: Sequence[Line]) -> list[float]:
        """Return the match scores of the candidates for one span of a query.

        All `lines` cover the same query frames, and the first is the best candidate. The score uses these quantities:

        - `excess` is the sum over the line's frames of the cosine minus the frame's mean cosine with the catalogue.
        - `perfect` is the excess that an exact copy would have.
        - `spread` is the standard deviation of the excess of a chance alignment.

        With `r = excess / perfect`, the score is `perfect / spread * sqrt(-log(1 - r**2))`, which converts the
        correlation `r` to an equivalent normal deviate. For a weak match this is about `excess / spread`. The logarithm
        compensates for the fact that a cosine cannot exceed 1, which would otherwise limit the scores of short matches.
        """
        span = slice(lines[0].first, lines[0].stop)
        rows = query.rows[span]
        perfect = float((1 - query.mean[span])[rows.any(axis=1)].sum())
        if perfect <= 0:
            return [0.0] * len(lines)
        # A tiny catalogue underestimates the spread, so the spread of independent frames serves as a lower bound.
        independent_spread = float(np.linalg.norm(query.deviation[span]))
        spread = max(_spread_of_sums(rows, self._background(lines[0])), independent_spread)
        r = np.array([query.excess(line).sum() for line in lines]) / perfect
        unbounded = np.sqrt(-np.log1p(-_MOST_EXPLAINED_VARIANCE * r.clip(0, 1) ** 2))
        return (perfect / spread * np.where(r > 0, unbounded, r)).tolist()

    def _background(self, line: Line) -> Rows:
        """Return the background frames without those that `line` matches, unless that would remove most of them."""
        is_matched = (
            (self._references == line.reference)
            & (self._positions >= line.position_at(line.first - 1))
            & (self._positions <= line.position_at(line.stop))
        )
        return self._rows[~is_matched] if 0 < is_matched.sum() <= len(self._rows) / 2 else self._rows


def _spread_of_sums(rows: Rows, background: Rows) -> float:
    """Return the standard deviation of the summed cosines of `rows` over all offsets in `background`.

    The background is treated as circular, so that every offset aligns all the rows.
    """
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
