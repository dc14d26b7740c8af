"""Estimate the default acceptance threshold of the embedding search.

The embedding search compares audio frame by frame, using the cosine similarity of the frames' embeddings. It finds
candidate matches, and accepts those whose *normalised evidence* exceeds a threshold. To compute that evidence, take the
amount by which each frame's cosine exceeds the cosine that chance can explain. Express each amount in standard
deviations, and add up the amounts (see `QueryLines.normalised_evidence`).

The threshold is chosen so that 1% of negative queries get a match, and is estimated from the references alone. In each
*trial*, an excerpt of one reference is searched for among the other references, which imitates a negative query. The
trial's result is the normalised evidence of its best candidate.
"""

import functools
from collections.abc import Iterator

import numpy as np

from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.lines import QueryLines
from afbench.embeddings.neighbours import Rows
from afbench.embeddings.shortlist import Shortlist, exact_shortlists

_TRIALS = {1: 600, 2: 400, 4: 400, 16: 300, 64: 150}  # This maps an excerpt's length in frames to the number of trials.
_FALSE_ALARM_RATE = 0.01  # This fraction of negative queries should exceed the threshold.
_TAIL = 0.15  # The exponential tail is fitted to this fraction of the trials, namely those with the most evidence.
_MOST_FRAMES = 40_000  # To save time, the trials search a subset of the catalogue with about this many frames.
# A trial must ignore any reference that really contains the excerpt's audio. To find such copies, the excerpt is
# compared with this many of the most similar references (see `_without_copies`).
_COMPARED_REFERENCES = 4
_COPY_Z_MARGIN = 2  # A copy's z-score must exceed the least similar compared reference's z-score by this much.


class AcceptanceThreshold:
    """The acceptance threshold for a catalogue, as a function of the query's length.

    A longer query or a larger catalogue offers more opportunities for a chance match, and so needs a higher threshold.
    In theory, the evidence of the best chance match has a distribution with an exponential tail. That distribution
    shifts upwards with the logarithm of the number of comparisons (Karlin and Altschul, "Methods for Assessing the
    Statistical Significance of Molecular Sequence Features"). This class uses that logarithmic shift to extrapolate
    from the trials to longer queries and to the whole catalogue.
    """

    def __init__(self, catalogue: Catalogue, hop: float) -> None:
        lengths = np.diff(catalogue.starts)
        non_empty = np.flatnonzero(lengths)
        subset_size = min(max(round(len(non_empty) * _MOST_FRAMES / len(catalogue)), 8), len(non_empty))
        chosen = non_empty[np.linspace(0, len(non_empty) - 1, subset_size).astype(int)].tolist()
        self._catalogue_frames = len(catalogue)
        self._hop = hop
        if subset_size == len(lengths):
            self._subset = catalogue
        else:
            self._subset = Catalogue({catalogue.ids[reference]: catalogue.paths[reference] for reference in chosen})
        self._trial_lengths = [frames for frames in _TRIALS if frames <= np.diff(self._subset.starts).max()]
        self._cached_estimate = functools.cache(self._estimate)

    def for_query_length(self, frames: int) -> float:
        """Return the threshold for a query with this number of `frames`.

        Trials are run at only a few lengths. Between two of those lengths, the threshold is interpolated on a
        logarithmic length axis. Beyond the longest, it is extrapolated.
        """
        shorter = [length for length in self._trial_lengths if length <= frames]
        longer = [length for length in self._trial_lengths if length > frames]
        threshold, scale = self._cached_estimate(shorter[-1])
        if frames == shorter[-1]:
            return threshold
        if longer:
            slope = self._slope(shorter[-1], longer[0])
        else:
            slope = max(scale, self._slope(*shorter[-2:])) if len(shorter) > 1 else scale
        return float(threshold + slope * np.log(frames / shorter[-1]))

    def _slope(self, shorter: int, longer: int) -> float:
        """Return the rise of the threshold per unit of log length, between two trial lengths."""
        rise = self._cached_estimate(longer)[0] - self._cached_estimate(shorter)[0]
        return float(rise / np.log(longer / shorter))

    def _estimate(self, frames: int) -> tuple[float, float]:
        """Run the trials of one length, and return the threshold and the scale of the fitted distribution.

        The threshold is estimated in two ways, and the lower estimate is returned:

        1. Fit an exponential distribution to the highest trial results. This is usually more accurate. However, it is
           too high if a few references share loops or melodies, because their trials then have unusually high results.
        2. Fit a Gumbel distribution to the lower half of the results, which such references do not affect.

        The trials with the longest excerpts use only estimate 1. A long query is likely to contain a passage that
        resembles some reference, so the threshold must allow for such resemblances.
        """
        subset = self._subset
        excerpts, sources = zip(*self._excerpts(frames), strict=True)
        shortlists = exact_shortlists(subset, excerpts, _COMPARED_REFERENCES, sources)
        best_evidence = []
        for excerpt, source, shortlist in zip(excerpts, sources, shortlists, strict=True):
            query = QueryLines(excerpt, subset, self._hop, excluded=source)
            lines = query.lines(_without_copies(query, shortlist))
            best_evidence.append(query.normalised_evidence(lines[0]) if lines else 0)
        excluded_frames = [len(subset.rows_of(source)) if source >= 0 else 0 for source in sources]
        searched_frames = len(subset) - np.mean(excluded_frames)
        # A real query searches more frames than a trial does. If it searches 10 times as many, only 0.1% of trials may
        # exceed the threshold for the false-alarm rate to be 1%. `log_rarity` is then -log(0.001).
        log_rarity = np.log(self._catalogue_frames / searched_frames / _FALSE_ALARM_RATE)
        low, median, tail_start = np.quantile(best_evidence, [0.1, 0.5, 1 - _TAIL])
        scale = (np.array(best_evidence) - tail_start).clip(0).mean() / _TAIL
        estimates = [(tail_start + scale * (log_rarity + np.log(_TAIL)), scale)]
        if 0 < low < median and frames < max(_TRIALS):
            scale = (median - low) / (_gumbel_quantile(0.5) - _gumbel_quantile(0.1))
            estimates.append((median + scale * (log_rarity - _gumbel_quantile(0.5)), scale))
        threshold, scale = min(estimates)
        return float(threshold), float(scale)

    def _excerpts(self, frames: int) -> Iterator[tuple[Rows, int]]:
        """Choose random excerpts of this many `frames`, and yield each with the number of its source reference.

        A catalogue with only one reference has no other reference to search. Each excerpt is then searched for in its
        own reference, after its embedding dimensions have been shuffled to destroy the resemblance. The reference
        number is -1 in that case.
        """
        subset = self._subset
        rng = np.random.default_rng(frames)
        start_counts = (np.diff(subset.starts) - frames + 1).clip(0)
        has_one_reference = len(set(subset.sampled_from.tolist())) < 2
        references = rng.choice(len(start_counts), _TRIALS[frames], p=start_counts / start_counts.sum())
        for reference in np.sort(references).tolist():
            reference_rows = subset.rows_of(reference)
            # An excerpt may start wherever its middle frame is not blank (silence or padding).
            middle_rows = reference_rows[frames // 2 :][: start_counts[reference]]
            valid_starts = np.flatnonzero(~subset.is_blank(middle_rows))
            first = rng.choice(valid_starts) if len(valid_starts) else 0
            excerpt = reference_rows[first : first + frames]
            if has_one_reference:
                yield subset.blanked(excerpt)[:, rng.permutation(subset.dimensions)], -1
            else:
                yield excerpt, reference


def _gumbel_quantile(probability: float) -> float:
    """Return the quantile of the standard Gumbel distribution at `probability`."""
    return float(-np.log(-np.log(probability)))


def _without_copies(query: QueryLines, shortlist: Shortlist) -> Shortlist:
    """Remove the references that contain a true copy of a trial's excerpt, because those are not chance matches.

    The shortlist holds the excerpt's best position in each of a few references. The least similar of these positions is
    taken as an example of a chance match. A reference counts as a copy if it passes both of these tests:

    - Its mean cosine is more than halfway from the chance match's mean cosine to 1.
    - Its z-score (its similarity in standard errors above the catalogue's average) exceeds the chance match's z-score
      by more than `_COPY_Z_MARGIN`.
    """
    lines = list(map(query.full_line, shortlist.alignments))
    if not lines:
        return shortlist
    min_cosine = (1 + query.mean_cosine(lines[-1])) / 2
    min_z_score = query.z_score(lines[-1]) + _COPY_Z_MARGIN
    copies = [
        line.reference for line in lines if query.mean_cosine(line) > min_cosine and query.z_score(line) > min_z_score
    ]
    return Shortlist(
        np.where(np.isin(shortlist.reference, copies), -1, shortlist.reference),
        shortlist.position,
        [alignment for alignment in shortlist.alignments if alignment.reference not in copies],
    )
