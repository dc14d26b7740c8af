"""The default bar: a match must beat what wrong references do, over as many rows, in 99% of such queries."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from afbench.embeddings.lines import Line, QueryLines

_RUN_LENGTHS = (1, 2, 4, 8, 16, 32, 64)  # rows
_QUANTILE = 0.99
_RUNS_OF_A_QUERY = 16  # about so many are kept of each length, so that a long query does not outweigh the others
_LIKELY_RIGHT = 0.05  # of the best line's worth


class Rivals:
    """How well wrong references do: for runs of each length, their mean cosine in deviations above chance."""

    def __init__(self) -> None:
        self._runs: dict[int, list[float]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._runs)

    def add(self, query: QueryLines, lines: Sequence[Line], winners: Sequence[Line]) -> None:
        """Add the best wrong line over each run of a query. A reference that wins nothing here is taken as wrong."""
        likely_right = {line.reference for line in winners if line.worth >= _LIKELY_RIGHT * winners[0].worth}
        wrong = sorted((line for line in lines if line.reference not in likely_right), key=lambda line: line.reference)
        if not (winners and wrong):
            return
        rows = len(query.rows)
        deviations = np.array([(query.cosines(line, 0, rows) - query.mean) / query.deviation for line in wrong])
        for length in (length for length in _RUN_LENGTHS if length <= rows):
            runs = deviations[:, : rows - rows % length].reshape(len(wrong), -1, length)
            best = runs.mean(axis=2).max(axis=0)
            self._runs[length] += best[:: max(len(best) // _RUNS_OF_A_QUERY, 1)].tolist()

    def bar(self, rows: int, query_rows: int) -> float:
        """The deviations that a match of so many `rows` needs, once all rivals are added.

        A long query gives a short match many places to arise by chance. The best of many follows Gumbel's law, by which
        its quantiles rise with the logarithm of their number.
        """
        log_lengths, bars, gumbel_scales = self._by_length
        in_one_place, scale = (np.interp(np.log(rows), log_lengths, values) for values in (bars, gumbel_scales))
        return float(in_one_place + scale * np.log(query_rows / rows))

    @functools.cached_property
    def _by_length(self) -> tuple[np.ndarray, np.ndarray, list[float]]:
        lengths = sorted(self._runs)
        never_rising = np.minimum.accumulate([np.quantile(self._runs[length], _QUANTILE) for length in lengths])
        return np.log(lengths), never_rising, [np.std(self._runs[length]) * np.sqrt(6) / np.pi for length in lengths]
