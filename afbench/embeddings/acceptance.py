"""The default bar: the worth that a query with no answer reaches one time in a hundred.

It comes from the references alone. Excerpts of each are searched for among the others, as such a query would be.
"""

import functools
from collections.abc import Iterator

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.leads import Leads, exact_leads
from afbench.embeddings.lines import QueryLines
from afbench.embeddings.neighbours import Rows

_TRIALS = {1: 600, 2: 400, 4: 400, 16: 300, 64: 150}  # for excerpts of so many rows
_ANSWERED = 0.01
_TAIL = 0.15  # the share of the trials that the tail is fitted to
_MOST_ROWS = 40_000  # of the catalogue, that the trials search
_RIVALS = 4  # other references that a trial is aligned with, to tell a copy from chance
_COPY_AHEAD = 2  # standard errors by which a copy leads the last of those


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
        """On a straight line, by the logarithm of the length, between the two nearest lengths of trial."""
        shorter = [length for length in self._lengths if length <= rows]
        longer = [length for length in self._lengths if length > rows]
        bar, scale = self._of_trials(shorter[-1])
        if rows == shorter[-1]:
            return bar
        if longer:
            slope = self._slope(shorter[-1], longer[0])
        else:
            slope = max(scale, self._slope(*shorter[-2:])) if len(shorter) > 1 else scale
        return float(bar + slope * np.log(rows / shorter[-1]))

    def _slope(self, shorter: int, longer: int) -> float:
        return float((self._of_trials(longer)[0] - self._of_trials(shorter)[0]) / np.log(longer / shorter))

    def _bar_and_scale(self, rows: int) -> tuple[float, float]:
        """The lower of two estimates: from the tail of the trials, and from their lower half by Gumbel's law.

        The first is the closer, unless a few references share samples or themes, and so make a tail of their own.
        The longest trials go by the tail alone: a long query is likely to meet some passage that resembles it.
        """
        part = self._part
        excerpts, sources = zip(*self._excerpts(rows), strict=True)
        worths = []
        for excerpt, source, leads in zip(
            excerpts, sources, exact_leads(part, excerpts, _RIVALS, sources), strict=True
        ):
            query = QueryLines(excerpt, part, self._hop, barred=source)
            lines = query.lines(_without_copies(query, leads))
            worths.append(query.deviations(lines[0]) if lines else 0)
        searched = len(part) - np.mean([len(part.rows_of(source)) if source >= 0 else 0 for source in sources])
        rarity = np.log(self._all_rows / searched / _ANSWERED)
        low, middle, tail_begins = np.quantile(worths, [0.1, 0.5, 1 - _TAIL])
        scale = (np.array(worths) - tail_begins).clip(0).mean() / _TAIL
        estimates = [(tail_begins + scale * (rarity + np.log(_TAIL)), scale)]
        if 0 < low < middle and rows < max(_TRIALS):
            scale = (middle - low) / (_gumbel(0.5) - _gumbel(0.1))
            estimates.append((middle + scale * (rarity - _gumbel(0.5)), scale))
        bar, scale = min(estimates)
        return float(bar), float(scale)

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


def _gumbel(share: float) -> float:
    """The quantile of the standard Gumbel law."""
    return float(-np.log(-np.log(share)))


def _without_copies(query: QueryLines, leads: Leads) -> Leads:
    """A reference holds a copy of an excerpt if it is nearer to a perfect match than to the excerpt's other rivals."""
    if not (wholes := list(map(query.whole, leads.alignments))):
        return leads
    halfway, least = (1 + query.mean_cosine(wholes[-1])) / 2, query.sureness(wholes[-1]) + _COPY_AHEAD
    copies = [one.reference for one in wholes if query.mean_cosine(one) > halfway and query.sureness(one) > least]
    return Leads(
        np.where(np.isin(leads.reference, copies), -1, leads.reference),
        leads.position,
        [one for one in leads.alignments if one.reference not in copies],
    )
