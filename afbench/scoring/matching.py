"""Pair true events with estimated events, so that each event is in at most one pair.

Binary search finds the pairs that are close enough in time. Maximum bipartite matching then chooses as many of those
pairs as possible.

As in mir_eval, `reference` in this module means the ground truth, and `estimate` means the output that is being scored.
Every event has a group number, such as the number of its query-reference pair. Two events can be paired only if they
are in the same group.

The method follows Lostanlen and McFee, "Efficient Evaluation Algorithms for Sound Event Detection", and Raffel et al.,
"mir_eval: A Transparent Implementation of Common MIR Metrics".
"""

import numpy as np

from afbench.scoring.level import Columns, Ratios, recall_and_precision
from afbench.scoring.ranges import Floats, Ints, TimeRanges, keys_between, overlap_lengths, overlapping_rows, sort_keys
from afbench.scoring.simulated_review import true_matches

Points = tuple[Ints, Ints]  # The two arrays hold the group number and the time of each point.


def candidate_rows(reference: TimeRanges, estimate: TimeRanges, min_iou: float) -> tuple[Ints, Ints]:
    """Return the indices of every (reference, estimate) pair whose intersection over union is at least `min_iou`.

    The intersection over union of two time ranges is the length of their overlap divided by the length of their union.
    """
    reference_rows, estimate_rows = overlapping_rows(reference, estimate)
    intersection = overlap_lengths(reference[reference_rows], estimate[estimate_rows])
    is_close = (
        intersection / (reference.length[reference_rows] + estimate.length[estimate_rows] - intersection) >= min_iou
    )
    return reference_rows[is_close], estimate_rows[is_close]


def matched_rows(reference_rows: Ints, estimate_rows: Ints) -> Ints:
    """Choose as many one-to-one pairs as possible from the candidate pairs, and return their reference indices.

    Candidate `k` pairs `reference_rows[k]` with `estimate_rows[k]`. The Hopcroft-Karp algorithm is used, because a
    greedy matching can find fewer pairs.
    """
    from scipy.sparse import csgraph, csr_array

    if not len(reference_rows):
        return reference_rows
    graph = csr_array(
        (np.ones(len(reference_rows), dtype=bool), (reference_rows.astype(np.int32), estimate_rows.astype(np.int32)))
    )
    return np.flatnonzero(csgraph.maximum_bipartite_matching(graph, perm_type="column") >= 0)


def event_counts(reference: TimeRanges, estimate: TimeRanges, min_iou: float = 0.5, groups: int = 1) -> Columns:
    """Count the true positives, false positives and false negatives in each group.

    `tp` is the largest number of one-to-one pairs of a true and an estimated event. The estimated events that are left
    over are `fp`, and the true events that are left over are `fn`.
    """
    found = reference.group[matched_rows(*candidate_rows(reference, estimate, min_iou))]
    tp, annotated, matched = (np.bincount(rows, minlength=groups) for rows in (found, reference.group, estimate.group))
    return {"tp": tp, "fp": matched - tp, "fn": annotated - tp}


def event_gains(reference: TimeRanges, estimate: TimeRanges, scores: Floats, min_iou: float) -> Ratios:
    """Return what each estimated event adds to recall and precision, as events are accepted by descending score.

    An event is a true positive if accepting it increases the number of one-to-one pairs. Otherwise it is a false
    positive.
    """
    tp = np.zeros(len(estimate), np.int64)
    tp[list(true_matches(*candidate_rows(reference, estimate, min_iou), scores))] = 1
    return recall_and_precision(tp, fp=1 - tp, fn=-tp)


def nearby_points(reference: Points, estimate: Points, window: int) -> tuple[Ints, Ints]:
    """Find every reference point and estimated point that are in the same group and at most `window` apart.

    Return two arrays of the same length: the indices of the reference points, and those of the estimated points.
    """
    group, time = reference
    return keys_between(*sort_keys(estimate, (group, time - window), (group, time + window + 1)))


def hits(reference: Points, estimate: Points, window: int) -> Ints:
    """Return the indices of the reference points that are matched one to one with an estimate within `window`."""
    return matched_rows(*nearby_points(reference, estimate, window))


def distances(points: Points, targets: Points) -> Floats:
    """Return the distance from each point to the nearest of `targets` in its group, or infinity if there is none."""
    keys, target_keys = sort_keys(points, targets)
    order = np.argsort(target_keys)
    group, time = np.append(targets[0][order], -1), np.append(targets[1][order], 0)
    after = np.searchsorted(target_keys[order], keys)
    sides = [
        np.where(group[neighbour] == points[0], np.abs(time[neighbour] - points[1]), np.inf)
        for neighbour in (after - 1, after)
    ]
    return np.minimum(*sides)
