"""Onsets: hit rates, and the effort of correcting an estimate that says how sure it is."""

from collections.abc import Sequence

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.scoring.level import f_score
from afbench.scoring.matching import Points, hits, nearby_points
from afbench.scoring.ranges import TICKS, Floats, ticks
from afbench.scoring.review import ReviewedMatch, percentile_corrections, threshold_corrections, true_matches
from afbench.tables.labels import read_number_rows

ONSET_WINDOW = 0.05  # seconds
_LONGEST_HOP = 0.05  # seconds between the samples of what is taken for a detection function
_PEAK_REACH = 0.03  # seconds on each side within which a peak is the highest


def as_points(times: Sequence[float] | np.ndarray) -> Points:
    """Times in ticks, as one group."""
    return np.zeros(len(times), dtype=np.int64), np.array(times, dtype=np.int64)


def hit_rates(true: Points, found: Points, window: float) -> dict[str, float]:
    hit = len(hits(true, found, round(window * TICKS)))
    precision, recall = hit / max(len(found[1]), 1), hit / max(len(true[1]), 1)
    return {"Precision": precision, "Recall": recall, "F-measure": float(f_score(recall, precision, 1))}


def read_estimate(path: PathLike, hop: float | None) -> tuple[Floats, Floats | None, float]:
    """The candidates' times in seconds, their strengths if any, and the least strength that is accepted by default.

    A file is a detection function if `hop` is given, or if its times are evenly and closely spaced. Its candidates are
    its peaks, and by default those a standard deviation above its mean are accepted.
    """
    rows = read_number_rows(path, most=1 if hop else 2)
    if hop:
        times, values = hop * np.arange(len(rows)), rows[:, 0]
    elif rows.shape[1] == 1:
        return np.sort(rows[:, 0]), None, -np.inf
    else:
        times, values = rows[np.argsort(rows[:, 0], kind="stable")].T
        steps = np.diff(times)
        if not (len(steps) >= 20 and 0 < steps.mean() <= _LONGEST_HOP and np.ptp(steps) <= 0.25 * steps.mean()):
            return times, values, -np.inf
        hop = float(steps.mean())
    if not len(values):
        raise AfbenchError(f"{path} holds no samples of a detection function; write one value on each line.")
    reach = max(round(_PEAK_REACH / hop), 1)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, reach, constant_values=-np.inf), 2 * reach + 1)
    is_peak = (around.argmax(axis=1) == reach) & (values > values.min())
    return times[is_peak], values[is_peak], float(values.mean() + values.std())


def onset_scores(
    true_times: Floats, times: Floats, strengths: Floats | None, threshold: float, window: float, review_window: float
) -> dict[str, float]:
    """Valero-Mas and Iñesta's scores beside the hit rates. R_TC needs `strengths`."""
    true, candidates = as_points(ticks(true_times)), as_points(ticks(times))
    accepted = candidates if strengths is None else as_points(candidates[1][strengths >= threshold])
    found = len(hits(true, accepted, round(window * TICKS)))
    unaided = len(true_times) + len(accepted[1]) - 2 * found
    scores = hit_rates(true, accepted, window) | {"r_gt": unaided / max(len(true_times), 1)}
    if strengths is None:
        return scores
    right = true_matches(*nearby_points(true, candidates, round(window * TICKS)), strengths)
    met = [
        ReviewedMatch(time, strength, at in right)
        for at, (time, strength) in enumerate(zip(times, strengths, strict=True))
    ]
    policies = {
        "r_tc_threshold": threshold_corrections(met, threshold),
        "r_tc_percentile": percentile_corrections(met, threshold, review_window),
    }
    with_no_candidate = len(true_times) - len(right)
    return scores | {
        name: (with_no_candidate + len(list(own))) / unaided if unaided else 1.0 for name, own in policies.items()
    }
