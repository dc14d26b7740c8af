"""Implement `afbench.hit_rates`, which computes the hit rates that papers on neural fingerprinting report.

The method is the sequence search of Chang et al., "Neural Audio Fingerprint for High-specific Audio Retrieval based on
Contrastive Learning", with an exhaustive nearest-neighbour search by default. Embeddings are arrays with one row per
frame of audio. A *trial* is a short sequence of consecutive query rows. afbench finds the nearest catalogue rows to
each of those rows. Each such neighbour gives a candidate position for the trial in the catalogue. The candidates are
ranked by the mean dot product between the trial's rows and the catalogue rows at that position. The hit rate is the
fraction of trials in which the true position is ranked at or near the top.

neural-audio-fp and neural-music-fp are two open-source neural fingerprinters, whose embedding files this module reads.
A *clip* is one query recording, from which many trials are cut.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from afbench.common.errors import AfbenchError, UsageError, note
from afbench.common.files import PathLike
from afbench.embeddings.neighbours import approximate_search, exact_search
from afbench.embeddings.raw_rows import STORED_TYPE, open_concatenated
from afbench.embeddings.trials import NAFP_LENGTHS, NMFP_LENGTHS, Trials, checked_lengths, nafp_trials, nmfp_trials
from afbench.scoring.confidence import rate_intervals, resample
from afbench.scoring.level import Ratio

_CLIP_ROWS = 59  # A 30 s clip has this many rows, with a window of 1 s and a hop of 0.5 s.
_PRODUCTS_AT_ONCE = 2_000_000  # To limit memory use, a batch of trials holds about this many dot products.


@dataclass(frozen=True, repr=False)
class HitRates:
    """The hit rates of a set of embeddings at several query lengths, as fractions from 0 to 1.

    Attributes:
        lengths: The query lengths, as numbers of embeddings (rows). `n` rows cover `(n - 1) * hop + window` seconds.
        rates: A mapping from the name of each hit rate, such as `top1_exact`, to its value at each length. The names
            that end in `_low` and `_high` hold the bounds of the 95% confidence intervals.
        trials: The number of trials at each length. A trial looks up one sequence of consecutive query rows.
        clips: The number of independent clips that the trials come from.
        catalogue_rows: The number of rows in the catalogue.
    """

    lengths: list[int]
    rates: dict[str, list[float]]
    trials: int
    clips: int
    catalogue_rows: int

    def to_frame(self) -> pd.DataFrame:
        """Return the rates as a DataFrame with one row per query length."""
        return pd.DataFrame(self.rates, pd.Index(self.lengths, name="rows"))

    def __repr__(self) -> str:
        return repr(self.to_frame()[[name for name in self.rates if not name.endswith(("_low", "_high"))]])


def hit_rates(
    folder: PathLike,
    *,
    test_ids: PathLike | int | None = None,
    dummy_dir: PathLike | None = None,
    lengths: Sequence[int] | None = None,
    neighbours: int = 20,
    clip_rows: int = _CLIP_ROWS,
    ground_truth: PathLike | None = None,
    approximate: bool = False,
    seed: int = 0,
) -> HitRates:
    """Compute hit rates from the embedding files of neural-audio-fp or neural-music-fp.

    The result corresponds to the table of neural-audio-fp's `eval_faiss.py`, or of neural-music-fp's evaluation. Each
    trial looks up a short sequence of consecutive query embeddings (rows) in the catalogue.

    Args:
        folder: The folder of embeddings. For neural-audio-fp it holds `query.mm`, `db.mm` and optionally `dummy_db.mm`.
            For neural-music-fp it holds `database.mm` and `queries.csv` at any depth.
        test_ids: For neural-audio-fp, the query rows at which trials start. Pass `"all"` (the default), a file of row
            numbers, or a number of rows to choose at random. You can also pass `"icassp"` to use neural-audio-fp's file
            `test_ids_icassp2021.npy`, which is searched for below `folder` and below the current folder.
        dummy_dir: For neural-audio-fp, the folder that holds the distractors in `dummy_db.mm`. The default is `folder`.
        lengths: The numbers of rows per trial. The default follows the fingerprinter that wrote the files: 1, 3, 5, 9,
            11 and 19 for neural-audio-fp, and the same without 11 for neural-music-fp.
        neighbours: The number of nearest neighbours to find for each query row. Each neighbour suggests one candidate
            position in the catalogue.
        clip_rows: For neural-audio-fp, the number of rows per clip (one query recording). The confidence intervals
            treat each clip as one observation, because trials from the same clip are not independent.
        ground_truth: For neural-music-fp, the path of `ground_truth.csv` if that file is not below `folder`.
        approximate: Search with an approximate faiss index, which is faster for a large catalogue.
        seed: The random seed for the confidence intervals and for choosing `test_ids` at random.

    Returns:
        Each hit rate at each length, with confidence intervals.

    Example:
        >>> afbench.hit_rates("fingerprints", lengths=[1, 3]).rates["top1_exact"]
        [1.0, 1.0]
    """
    if not Path(folder).is_dir():
        raise AfbenchError(f"{folder} is not a folder; pass the folder that contains the embeddings.")
    if clip_rows < 1 or seed < 0:
        raise UsageError("--clip-rows must be 1 or more, and --seed 0 or more.")
    if not 1 <= neighbours <= 1000:
        raise UsageError("--neighbours must be from 1 to 1,000.")
    if any(Path(folder, name).exists() for name in ("query.mm", "db.mm", "dummy_db.mm")):
        if ground_truth is not None:
            note(f"--ground-truth applies only to neural-music-fp's files, so {ground_truth} is ignored.")
        trial_lengths = checked_lengths(NAFP_LENGTHS if lengths is None else lengths)
        trials = nafp_trials(
            Path(folder), trial_lengths[-1], test_ids=test_ids, dummy_dir=dummy_dir, clip_rows=clip_rows, seed=seed
        )
    elif test_ids is not None or dummy_dir is not None:
        flag = "--dummy-dir" if test_ids is None else "--test-ids"
        raise UsageError(f"{flag} applies only to neural-audio-fp's files, but {folder} has no query.mm.")
    else:
        if clip_rows != _CLIP_ROWS:
            note(
                "--clip-rows applies only to neural-audio-fp's files, so it is ignored. Each query counts as one clip."
            )
        trial_lengths = checked_lengths(NMFP_LENGTHS if lengths is None else lengths)
        trials = nmfp_trials(Path(folder), trial_lengths[-1], ground_truth)
    hits = _hits(trials, _ten_best_starts(trials, trial_lengths, neighbours, approximate))

    clips, clip_of_trial = np.unique(trials.clips, return_inverse=True)

    def sum_by_clip(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(clip_of_trial, column) for column in values.T])

    ratios = {name: Ratio(sum_by_clip(is_hit), sum_by_clip(np.ones(is_hit.shape))) for name, is_hit in hits.items()}
    bounds = rate_intervals(resample(ratios, seed), lambda sums: {name: ratio.rate for name, ratio in sums.items()})
    rates = {name: is_hit.mean(axis=0).tolist() for name, is_hit in hits.items()}
    for name, (low, high) in bounds.items():
        rates |= {f"{name}_low": low.tolist(), f"{name}_high": high.tolist()}
    return HitRates(trial_lengths, rates, len(trials.starts), len(clips), trials.catalogue_rows)


def _ten_best_starts(trials: Trials, lengths: Sequence[int], neighbours: int, approximate: bool) -> np.ndarray:
    """Return the catalogue rows at which the ten best candidates start, for each trial and each length.

    The result has the shape (trials, lengths, 10). It is padded with -1 where there are fewer than ten candidates.
    """
    longest, size = lengths[-1], trials.catalogue_rows
    search = (
        approximate_search(trials.blocks, size, trials.queries.shape[1]) if approximate else exact_search(trials.blocks)
    )
    used_rows = _rows_used(trials, trials.starts, longest)
    nearest = search(trials.queries[used_rows], neighbours)
    best = np.full((len(trials.starts), len(lengths), 10), -1)
    for batch in _batches(trials.starts, max(_PRODUCTS_AT_ONCE // (neighbours * 2 * longest), 1)):
        rows = _rows_used(trials, trials.starts[batch], longest)
        batch_nearest = nearest[np.searchsorted(used_rows, rows)]
        products = _products_around(trials, rows, batch_nearest, longest - 1)
        for trial, first in zip(batch, np.searchsorted(rows, trials.starts[batch]), strict=True):
            trial_rows = slice(first, first + longest)  # A trial at the very end of the queries gets fewer rows.
            rankings = _rankings(trials, batch_nearest[trial_rows], products[trial_rows], lengths)
            for length_index, ranked in enumerate(rankings):
                best[trial, length_index, : len(ranked)] = ranked
    return best


def _rows_used(trials: Trials, starts: np.ndarray, longest: int) -> np.ndarray:
    """Return the sorted numbers of all query rows that are used by the trials that begin at `starts`."""
    rows = np.unique(starts[:, None] + np.arange(longest))
    return rows[rows < len(trials.queries)]


def _batches(starts: np.ndarray, span: int) -> list[np.ndarray]:
    """Group the trial numbers into batches of trials that start within `span` rows of each other.

    Trials that overlap are then usually in the same batch, so their dot products are computed only once.
    """
    order = np.argsort(starts)
    return np.split(order, np.flatnonzero(np.diff(starts[order] // span)) + 1)


def _products_around(trials: Trials, rows: np.ndarray, nearest: np.ndarray, reach: int) -> np.ndarray:
    """Return the dot products that are needed to score the candidates that the `nearest` neighbours suggest.

    Suppose that catalogue row `n` is a neighbour of query row `q`. The product of query row `q + k` and catalogue row
    `n + k` is then computed for every `k` from `-reach` to `reach`. `reach` is one less than the length of the longest
    trial, so these products cover every trial that contains row `q`. The catalogue rows are consecutive, so each
    neighbour needs only one read.

    The result has the shape (rows, neighbours, 2 * reach + 1). A product is 0 if either of its rows does not exist.
    """
    width, first = 2 * reach + 1, rows[0] - reach
    query_rows = trials.queries[max(first, 0) : rows[-1] + reach + 1]
    queries = np.pad(query_rows, [(max(-first, 0), reach), (0, 0)])
    products = np.empty((*nearest.shape, width), np.float32)
    catalogue_runs = np.empty((nearest.shape[1], width, queries.shape[1]), STORED_TYPE)
    with open_concatenated(trials.parts) as fill:
        for row_index, offset in enumerate(rows - rows[0]):
            for run, neighbour in zip(catalogue_runs, nearest[row_index].tolist(), strict=True):
                fill(run, neighbour - reach)
            products[row_index] = np.einsum("njd,jd->nj", catalogue_runs, queries[offset : offset + width])
    return products


def _rankings(
    trials: Trials, nearest: np.ndarray, products: np.ndarray, lengths: Sequence[int]
) -> Iterator[np.ndarray]:
    """For each of the `lengths`, yield the catalogue rows at which one trial's ten best candidates start.

    If catalogue row `n` is a neighbour of the trial's row `j`, then `n - j` is a candidate start. A candidate is scored
    by the mean dot product of the aligned rows, over the rows that exist in both the queries and the catalogue.
    """
    rows, reach = len(nearest), lengths[-1] - 1
    starts, first_occurrence = np.unique(nearest - np.arange(rows)[:, None], return_index=True)
    row, neighbour = np.divmod(first_occurrence, nearest.shape[1])
    sums = np.cumsum(sliding_window_view(products, rows, axis=2)[row, neighbour, reach - row], axis=1)
    rows_left = trials.catalogue_rows - starts
    for requested_length in lengths:
        length = min(requested_length, rows)
        is_candidate = (row < length) & _is_allowed(trials, starts, length)
        scores = (sums[:, length - 1] / np.minimum(length, rows_left))[is_candidate]
        yield starts[is_candidate][np.argsort(-scores, kind="stable")[:10]]


def _is_allowed(trials: Trials, starts: np.ndarray, length: int) -> np.ndarray:
    """Return which of the candidate `starts` are valid for a sequence of `length` rows.

    neural-music-fp drops any candidate sequence that reaches the last row of a track, and any candidate in the
    catalogue's last track. afbench applies the same rule to neural-music-fp's files, to reproduce that project's hit
    rates.
    """
    if trials.track_starts is None:
        return starts >= 0
    first_track = np.searchsorted(trials.track_starts, starts, "right")
    track_after = np.searchsorted(trials.track_starts, starts + length, "right")
    return (starts >= 0) & (starts + length <= trials.track_starts[-1]) & (first_track == track_after)


def _hits(trials: Trials, best: np.ndarray) -> dict[str, np.ndarray]:
    """Return which trials are hits, as a dict from each hit rate's name to a mask of shape (trials, lengths)."""
    top_start, truth = best[:, :, 0], trials.truth[:, None]
    hits, is_possible = {}, top_start >= 0
    if trials.track_starts is not None and trials.true_tracks is not None:
        is_possible &= np.searchsorted(trials.track_starts, top_start, "right") - 1 == trials.true_tracks[:, None]
        hits["top1_track"] = is_possible
    if (truth >= 0).all():
        is_true = best == truth[:, :, None]
        hits["top1_exact"] = is_true[:, :, 0]
        hits["top1_near"] = is_possible & (np.abs(top_start - truth) <= 1)
        hits["top3_exact"] = is_true[:, :, :3].any(axis=2)
        hits["top10_exact"] = is_true.any(axis=2)
    return hits
