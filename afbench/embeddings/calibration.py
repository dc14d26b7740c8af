"""Compute the match score of the embedding search, which is measured in standard deviations above chance.

Audio is represented by one embedding vector (a *row*) per frame. A candidate match is a `Line`, which aligns
consecutive query frames with frames of a reference. Its score is based on the sum of the cosine similarities of the
aligned frames.

The score also needs the standard deviation of this sum over chance alignments. That value cannot be derived from the
standard deviation of a single cosine, because consecutive frames are correlated. Instead it is measured for each match.
The match's query frames are slid along a selection of passages from the catalogue, called the *background*, and the sum
is computed at every offset.
"""

from collections.abc import Sequence

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.neighbours import QUERIES_AT_ONCE, Rows
from afbench.embeddings.shortlist import diagonal_sums

_PASSAGES = 64  # The background consists of this many passages.
_PASSAGE_SECONDS, _FEWEST_PASSAGE_ROWS = 8.0, 64  # Each passage is at least this long, in seconds and in frames.
# `Calibration.scores` multiplies `r**2` by this factor, so that an exact copy (`r = 1`) gets a finite score.
_MOST_EXPLAINED_VARIANCE = 0.999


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

        - `excess` measures how far the line is above average. For each query frame, take its cosine with the aligned
          frame and subtract its mean cosine with the catalogue. `excess` is the sum of these differences.
        - `perfect` is the excess that an exact copy would have.
        - `spread` is the standard deviation of the excess of a chance alignment.

        The ratio `r = excess / perfect` acts as a correlation. The score is `perfect / spread * sqrt(-log(1 - r**2))`,
        which converts that correlation to standard deviations of a normal distribution. For a weak match this is about
        `excess / spread`. For a strong match the logarithm raises the score. Without the logarithm, even an exact copy
        would get a low score if it were short, because a cosine cannot exceed 1.
        """
        span = slice(lines[0].first, lines[0].stop)
        rows = query.rows[span]
        perfect = float((1 - query.mean[span])[rows.any(axis=1)].sum())
        if perfect <= 0:
            return [0.0] * len(lines)
        # A tiny background gives too low a spread. The spread is therefore never taken to be less than it would be if
        # the frames were independent.
        independent_spread = float(np.linalg.norm(query.deviation[span]))
        spread = max(_spread_of_sums(rows, self._background(lines[0])), independent_spread)
        r = np.array([query.excess(line).sum() for line in lines]) / perfect
        unbounded = np.sqrt(-np.log1p(-_MOST_EXPLAINED_VARIANCE * r.clip(0, 1) ** 2))
        return (perfect / spread * np.where(r > 0, unbounded, r)).tolist()

    def _background(self, line: Line) -> Rows:
        """Return the background, without the frames that `line` aligns with.

        If those frames make up more than half of the background, return the whole background.
        """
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
        sums += np.roll(diagonal_sums(cosines, 0, count), -first)
    return float(sums.std())
