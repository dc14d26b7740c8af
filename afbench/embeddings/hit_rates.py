"""The `hit-rates` stage: the sequence search of Chang et al., "Neural Audio Fingerprint for High-specific Audio
Retrieval based on Contrastive Learning", with an exact index.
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
from afbench.embeddings.raw_rows import STORED_TYPE, end_to_end
from afbench.embeddings.trials import NAFP_LENGTHS, NMFP_LENGTHS, Trials, checked_lengths, nafp_trials, nmfp_trials
from afbench.scoring.confidence import rate_intervals, resample
from afbench.scoring.level import Ratio

_CLIP_ROWS = 59
_PRODUCTS_AT_ONCE = 2_000_000


@dataclass(frozen=True, repr=False)
class HitRates:
    """Hit rates by query length, from 0 to 1.

    Attributes:
        lengths: In rows. `n` rows are `(n - 1) * hop + window` seconds.
        rates: For each rate, and for its 95% bounds as `_low` and `_high`, a value for each length.
        trials: How many there are at each length.
        clips: How many independent clips those come from.
        catalogue_rows: The size of the catalogue.
    """

    lengths: list[int]
    rates: dict[str, list[float]]
    trials: int
    clips: int
    catalogue_rows: int

    def to_frame(self) -> pd.DataFrame:
        """A row for each length."""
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
    """The table of neural-audio-fp's `eval_faiss.py`, or of neural-music-fp's evaluation, from their embedding files.

    Args:
        folder: Holds `query.mm`, `db.mm` and perhaps `dummy_db.mm`; or, at any depth, `database.mm` and `queries.csv`.
        test_ids: For neural-audio-fp, the query rows at which trials start: a file of them; `"all"`, the default; a
            number, to draw that many; or `"icassp"`, for a `test_ids_icassp2021.npy` under `folder` or the current one.
        dummy_dir: For neural-audio-fp, the folder of the `dummy_db.mm` to take the distractors from, if not `folder`.
        lengths: The rows in a trial. By default those of the layout's own script.
        neighbours: How many of its nearest catalogue rows each query row puts forward.
        clip_rows: For neural-audio-fp, the rows of one clip. The intervals take a clip's trials together.
        ground_truth: For neural-music-fp, its `ground_truth.csv`, if that is not under `folder`.
        approximate: Search with a faiss index, which is faster in a large catalogue.
        seed: Of the resampling, and of test ids that are drawn.

    Returns:
        Each rate at each length, with intervals.

    Example:
        >>> afbench.hit_rates("fingerprints", lengths=[1, 3]).rates["top1_exact"]
        [1.0, 1.0]
    """
    if not Path(folder).is_dir():
        raise AfbenchError(f"{folder} is not a folder; name the one that holds the embeddings.")
    if clip_rows < 1 or seed < 0:
        raise UsageError("--clip-rows must be 1 or more, and --seed 0 or more.")
    if not 1 <= neighbours <= 1000:
        raise UsageError("--neighbours must be from 1 to 1,000.")
    if any(Path(folder, name).exists() for name in ("query.mm", "db.mm", "dummy_db.mm")):
        if ground_truth is not None:
            note(f"--ground-truth is for neural-music-fp's layout, so {ground_truth} is ignored.")
        rows = checked_lengths(NAFP_LENGTHS if lengths is None else lengths)
        trials = nafp_trials(
            Path(folder), rows[-1], test_ids=test_ids, dummy_dir=dummy_dir, clip_rows=clip_rows, seed=seed
        )
    elif test_ids is not None or dummy_dir is not None:
        flag = "--dummy-dir" if test_ids is None else "--test-ids"
        raise UsageError(f"{flag} is for neural-audio-fp's layout, and {folder} has no query.mm.")
    else:
        if clip_rows != _CLIP_ROWS:
            note("--clip-rows is for neural-audio-fp's layout, so it is ignored; here each query is a clip.")
        rows = checked_lengths(NMFP_LENGTHS if lengths is None else lengths)
        trials = nmfp_trials(Path(folder), rows[-1], ground_truth)
    hits = _hits(trials, _ten_best_starts(trials, rows, neighbours, approximate))

    clips, clip = np.unique(trials.clips, return_inverse=True)

    def by_clip(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(clip, column) for column in values.T])

    shares = {name: Ratio(by_clip(own), by_clip(np.ones(own.shape))) for name, own in hits.items()}
    bounds = rate_intervals(resample(shares, seed), lambda sums: {name: share.rate for name, share in sums.items()})
    rates = {name: own.mean(axis=0).tolist() for name, own in hits.items()}
    for name, (low, high) in bounds.items():
        rates |= {f"{name}_low": low.tolist(), f"{name}_high": high.tolist()}
    return HitRates(rows, rates, len(trials.starts), len(clips), trials.catalogue_rows)


def _ten_best_starts(trials: Trials, lengths: Sequence[int], neighbours: int, approximate: bool) -> np.ndarray:
    """For each trial and length, the catalogue rows at which the ten best sequences start; -1 where there are fewer."""
    longest, size = lengths[-1], trials.catalogue_rows
    search = (
        approximate_search(trials.blocks, size, trials.queries.shape[1]) if approximate else exact_search(trials.blocks)
    )
    used = _rows_used(trials, trials.starts, longest)
    nearest = search(trials.queries[used], neighbours)
    best = np.full((len(trials.starts), len(lengths), 10), -1)
    for batch in _batches(trials.starts, max(_PRODUCTS_AT_ONCE // (neighbours * 2 * longest), 1)):
        rows = _rows_used(trials, trials.starts[batch], longest)
        near = nearest[np.searchsorted(used, rows)]
        products = _products_around(trials, rows, near, longest - 1)
        for trial, first in zip(batch, np.searchsorted(rows, trials.starts[batch]), strict=True):
            own = slice(first, first + longest)  # shorter at the end of the queries
            for at, ranked in enumerate(_rankings(trials, near[own], products[own], lengths)):
                best[trial, at, : len(ranked)] = ranked
    return best


def _rows_used(trials: Trials, starts: np.ndarray, longest: int) -> np.ndarray:
    """The query rows, in order, of the trials that begin at `starts`."""
    rows = np.unique(starts[:, None] + np.arange(longest))
    return rows[rows < len(trials.queries)]


def _batches(starts: np.ndarray, span: int) -> list[np.ndarray]:
    """The trials' numbers, in groups that start within `span` rows, so that trials which overlap share their work."""
    order = np.argsort(starts)
    return np.split(order, np.flatnonzero(np.diff(starts[order] // span)) + 1)


def _products_around(trials: Trials, rows: np.ndarray, nearest: np.ndarray, reach: int) -> np.ndarray:
    """For each query row and each of its neighbours, the dot products of the aligned rows up to `reach` either side.

    Those are all that any trial needs to score the candidate which the pair puts forward, and they take one read.
    A product is 0 beyond an end of the queries or of the catalogue.
    """
    width, first = 2 * reach + 1, rows[0] - reach
    wanted = trials.queries[max(first, 0) : rows[-1] + reach + 1]
    queries = np.pad(wanted, [(max(-first, 0), reach), (0, 0)])
    products = np.empty((*nearest.shape, width), np.float32)
    around = np.empty((nearest.shape[1], width, queries.shape[1]), STORED_TYPE)
    with end_to_end(trials.parts) as fill:
        for at, offset in enumerate(rows - rows[0]):
            for run, neighbour in zip(around, nearest[at].tolist(), strict=True):
                fill(run, neighbour - reach)
            products[at] = np.einsum("njd,jd->nj", around, queries[offset : offset + width])
    return products


def _rankings(
    trials: Trials, nearest: np.ndarray, products: np.ndarray, lengths: Sequence[int]
) -> Iterator[np.ndarray]:
    """One trial's ten best starts at each length, from its rows' neighbours and the products around those.

    Each neighbour of the trial's row `j`, less `j`, is a candidate. Its score is the mean of the aligned dot products,
    over the rows that both the queries and the catalogue have.
    """
    rows, reach = len(nearest), lengths[-1] - 1
    starts, found_at = np.unique(nearest - np.arange(rows)[:, None], return_index=True)
    row, neighbour = np.divmod(found_at, nearest.shape[1])
    sums = np.cumsum(sliding_window_view(products, rows, axis=2)[row, neighbour, reach - row], axis=1)
    rows_left = trials.catalogue_rows - starts
    for asked in lengths:
        length = min(asked, rows)
        is_candidate = (row < length) & _is_allowed(trials, starts, length)
        scores = (sums[:, length - 1] / np.minimum(length, rows_left))[is_candidate]
        yield starts[is_candidate][np.argsort(-scores, kind="stable")[:10]]


def _is_allowed(trials: Trials, starts: np.ndarray, length: int) -> np.ndarray:
    """neural-music-fp drops a sequence that reaches its track's last row, and any in the last track. So do we."""
    if trials.track_starts is None:
        return starts >= 0
    first_track, track_after = (
        np.searchsorted(trials.track_starts, rows, "right") for rows in (starts, starts + length)
    )
    return (starts >= 0) & (starts + length <= trials.track_starts[-1]) & (first_track == track_after)


def _hits(trials: Trials, best: np.ndarray) -> dict[str, np.ndarray]:
    """For each rate, whether each trial (rows) is a hit at each length (columns)."""
    first, truth = best[:, :, 0], trials.truth[:, None]
    hits, is_possible = {}, first >= 0
    if trials.track_starts is not None and trials.true_tracks is not None:
        is_possible &= np.searchsorted(trials.track_starts, first, "right") - 1 == trials.true_tracks[:, None]
        hits["top1_track"] = is_possible
    if (truth >= 0).all():
        is_true = best == truth[:, :, None]
        hits["top1_exact"] = is_true[:, :, 0]
        hits["top1_near"] = is_possible & (np.abs(first - truth) <= 1)
        hits["top3_exact"] = is_true[:, :, :3].any(axis=2)
        hits["top10_exact"] = is_true.any(axis=2)
    return hits
