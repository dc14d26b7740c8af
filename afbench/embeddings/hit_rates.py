"""The `hit-rates` stage: the sequence search of Chang et al., "Neural Audio Fingerprint for High-specific Audio
Retrieval based on Contrastive Learning", with an exact index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike
from afbench.embeddings.neighbours import approximate_search, exact_search
from afbench.embeddings.trials import NAFP_LENGTHS, NMFP_LENGTHS, Trials, checked_lengths, nafp_trials, nmfp_trials
from afbench.scoring.confidence import rate_intervals, resample
from afbench.scoring.level import Share

_NEIGHBOURS = 20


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
    test_ids: PathLike | None = None,
    lengths: Sequence[int] | None = None,
    clip_rows: int = 59,
    ground_truth: PathLike | None = None,
    approximate: bool = False,
    seed: int = 0,
) -> HitRates:
    """The table of neural-audio-fp's `eval_faiss.py`, or of neural-music-fp's evaluation, from their embedding files.

    Args:
        folder: Holds `query.mm`, `db.mm` and `dummy_db.mm`; or, at any depth, `database.mm` and `queries.csv`.
        test_ids: For neural-audio-fp, a file of the query rows at which trials start. By default all do.
        lengths: The rows in a trial. By default those of the layout's own script.
        clip_rows: For neural-audio-fp, the rows of one clip. The intervals take a clip's trials together.
        ground_truth: For neural-music-fp, its `ground_truth.csv`, if that is not under `folder`.
        approximate: Search with a faiss index, which is faster in a large catalogue.
        seed: Of the resampling.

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
    if any(Path(folder, name).exists() for name in ("query.mm", "db.mm", "dummy_db.mm")):
        rows = checked_lengths(NAFP_LENGTHS if lengths is None else lengths)
        trials = nafp_trials(Path(folder), test_ids, rows[-1], clip_rows)
    elif test_ids is not None:
        raise UsageError(f"--test-ids is for neural-audio-fp's layout, and {folder} has no query.mm.")
    else:
        rows = checked_lengths(NMFP_LENGTHS if lengths is None else lengths)
        trials = nmfp_trials(Path(folder), rows[-1], ground_truth)
    hits = _hits(trials, _ten_best_starts(trials, rows, approximate))

    clips, clip = np.unique(trials.clips, return_inverse=True)

    def by_clip(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(clip, column) for column in values.T])

    shares = {name: Share(by_clip(own), by_clip(np.ones(own.shape))) for name, own in hits.items()}
    bounds = rate_intervals(resample(shares, seed), lambda sums: {name: share.rate for name, share in sums.items()})
    rates = {name: own.mean(axis=0).tolist() for name, own in hits.items()}
    for name, (low, high) in bounds.items():
        rates |= {f"{name}_low": low.tolist(), f"{name}_high": high.tolist()}
    return HitRates(rows, rates, len(trials.starts), len(clips), trials.catalogue_rows)


def _ten_best_starts(trials: Trials, lengths: Sequence[int], approximate: bool) -> np.ndarray:
    """For each trial and length, the catalogue rows at which the ten best sequences start; -1 where there are fewer.

    Each neighbour of the trial's row `j`, less `j`, is a candidate. Its score is the mean of the aligned dot products.
    """
    steps, size = np.arange(lengths[-1]), trials.catalogue_rows
    used, place = np.unique(trials.starts[:, None] + steps, return_inverse=True)
    search = (
        approximate_search(trials.blocks, size, trials.queries.shape[1]) if approximate else exact_search(trials.blocks)
    )
    neighbours = search(trials.queries[used], _NEIGHBOURS)
    best = np.full((len(trials.starts), len(lengths), 10), -1)
    at_once = max(2_000_000 // (_NEIGHBOURS * len(steps) ** 2 * trials.queries.shape[1] // 8), 1)
    for first in range(0, len(trials.starts), at_once):
        own = slice(first, first + at_once)
        candidates = (neighbours[place.reshape(-1, len(steps))[own]] - steps[:, None]).reshape(len(best[own]), -1)
        aligned = (np.unique(candidates)[:, None] + steps).clip(0, size - 1)
        rows = trials.rows_at(needed := np.unique(aligned))
        for trial, (start, found) in enumerate(zip(trials.starts[own], candidates, strict=True), first):
            starts, found_at = np.unique(found, return_index=True)
            sequence = starts[:, None] + steps
            products = np.einsum(
                "sjd,jd->sj", rows[np.searchsorted(needed, sequence.clip(0, size - 1))], trials.queries[start + steps]
            )
            sums = np.cumsum(products * (sequence < size), axis=1)
            for at, length in enumerate(lengths):
                is_candidate = (found_at < length * _NEIGHBOURS) & _is_allowed(trials, starts, length)
                scores = (sums[:, length - 1] / np.minimum(length, size - starts))[is_candidate]
                ranked = starts[is_candidate][np.argsort(-scores, kind="stable")[:10]]
                best[trial, at, : len(ranked)] = ranked
    return best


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
