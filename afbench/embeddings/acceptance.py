"""The default bar: the worth that a query with no answer reaches one time in a hundred.

It comes from the references alone. Excerpts of each are searched for among the others, as such a query would be.
"""

import functools
from collections.abc import Iterator

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.leads import exact_leads
from afbench.embeddings.lines import QueryLines
from afbench.embeddings.neighbours import Rows

_TRIALS = {1: 600, 2: 400, 4: 400, 16: 300, 64: 150}  # for excerpts of so many rows
_ANSWERED = 0.01
_TAIL = 0.15  # the share of the trials that the tail is fitted to
_MOST_ROWS = 40_000  # of the catalogue, that the trials search
_DUPLICATE = 12  # scales above the median, where chance would put one trial in 200,000


class Bar:
    """The best of many chance matches has an exponential tail, which rises with the logarithm of their number (Karlin
    and Altschul, "Methods for Assessing the Statistical Significance of Molecular Sequence Features"). That carries
    the bar to longer queries than the trials, and to a larger catalogue.
    """

    def __init__(self, catalogue: Catalogue, hop: float) -> None:
        lengths = np.diff(catalogue.starts)
        filled = np.flatnonzero(lengths)
        wanted = min(max(round(len(filled) * _MOST_ROWS / len(catalogue)), 8), len(filled))
        chosen = filled[np.linspace(0, len(filled) - 1, wanted).astype(int)].tolist()
        self._all_rows, self._hop = len(catalogue), hop
        self._part = (
            catalogue
            if wanted == len(lengths)
            else Catalogue({catalogue.ids[at]: catalogue.paths[at] for at in chosen})
        )
        self._lengths = [rows for rows in _TRIALS if rows <= np.diff(self._part.starts).max()]
        self._of_trials = functools.cache(self._bar_and_scale)

    def for_a_query(self, rows: int) -> float:
        shorter = max(length for length in self._lengths if length <= rows)
        bar, scale = self._of_trials(shorter)
        others = [length for length in self._lengths if length > rows][:1] or self._lengths[-2:-1]
        if rows > shorter and others:
            slope = (self._of_trials(others[0])[0] - bar) / np.log(others[0] / shorter)
            scale = slope if others[0] > rows else max(scale, slope)
        return float(bar + scale * np.log(rows / shorter))

    def _bar_and_scale(self, rows: int) -> tuple[float, float]:
        part = self._part
        excerpts, sources = zip(*self._excerpts(rows), strict=True)
        worths = []
        for excerpt, source, leads in zip(excerpts, sources, exact_leads(part, excerpts, 1, sources), strict=True):
            query = QueryLines(excerpt, part, self._hop, barred=source)
            worths.append(max((query.deviations(line) for line in query.lines(leads)[:1]), default=0))
        low, middle, high = np.quantile(worths, [0.25, 0.5, 0.75])
        scale_of_the_bulk = (high - low) / 1.57  # in Gumbel's law
        by_chance = np.array([one for one in worths if one <= middle + _DUPLICATE * scale_of_the_bulk or high == low])
        tail_begins = np.quantile(by_chance, 1 - _TAIL)
        scale = float((by_chance - tail_begins).clip(0).mean() / _TAIL)
        searched = len(part) - np.mean([len(part.rows_of(source)) if source >= 0 else 0 for source in sources])
        return float(tail_begins + scale * np.log(_TAIL / _ANSWERED * self._all_rows / searched)), scale

    def _excerpts(self, rows: int) -> Iterator[tuple[Rows, int]]:
        """Each with its reference. A lone reference has no others, so its excerpts get their dimensions shuffled."""
        part, rng = self._part, np.random.default_rng(rows)
        places = (np.diff(part.starts) - rows + 1).clip(0)
        is_alone = len(set(part.sampled_from.tolist())) < 2
        for reference in np.sort(rng.choice(len(places), _TRIALS[rows], p=places / places.sum())).tolist():
            own = part.rows_of(reference)
            middles = np.flatnonzero(~part.is_blank(own[rows // 2 :][: places[reference]]))
            first = rng.choice(middles) if len(middles) else 0
            excerpt = own[first : first + rows]
            yield (part.blanked(excerpt)[:, rng.permutation(part.dimensions)], -1) if is_alone else (excerpt, reference)
