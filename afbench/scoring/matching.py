"""One-to-one matching of events, by binary search and a maximum bipartite matching.

After Lostanlen and McFee, "Efficient Evaluation Algorithms for Sound Event Detection", and
Raffel et al., "mir_eval: A Transparent Implementation of Common MIR Metrics".
"""

import numpy as np

from afbench.scoring.level import Columns, Ratios, recall_and_precision
from afbench.scoring.ranges import Floats, Ints, TimeRanges, keys_between, overlap_lengths, overlapping_rows, sort_keys
from afbench.scoring.review import true_matches

Points = tuple[Ints, Ints]  # a group and a time for each


def candidate_rows(reference: TimeRanges, estimate: TimeRanges, min_iou: float) -> tuple[Ints, Ints]:
    """The (reference, estimate) rows whose intersection over union is `min_iou` or more."""
    rows, others = overlapping_rows(reference, estimate)
    common = overlap_lengths(reference[rows], estimate[others])
    close = common / (reference.length[rows] + estimate.length[others] - common) >= min_iou
    return rows[close], others[close]


def matched_rows(rows: Ints, others: Ints) -> Ints:
    """The `rows` in a maximum matching (Hopcroft and Karp). A greedy one can miss some."""
    from scipy.sparse import csgraph, csr_array

    if not len(rows):
        return rows
    graph = csr_array((np.ones(len(rows), dtype=bool), (rows.astype(np.int32), others.astype(np.int32))))
    return np.flatnonzero(csgraph.maximum_bipartite_matching(graph, perm_type="column") >= 0)


def event_counts(reference: TimeRanges, estimate: TimeRanges, min_iou: float = 0.5, groups: int = 1) -> Columns:
    """For each group, `tp` is the most events that can be paired one to one; `fp` and `fn` are those left over."""
    found = reference.group[matched_rows(*candidate_rows(reference, estimate, min_iou))]
    tp, annotated, matched = (np.bincount(rows, minlength=groups) for rows in (found, reference.group, estimate.group))
    return {"tp": tp, "fp": matched - tp, "fn": annotated - tp}


def event_gains(reference: TimeRanges, estimate: TimeRanges, scores: Floats, min_iou: float) -> Ratios:
    """Count each estimate as a TP if it enlarges the maximum matching of the better ones, and otherwise as an FP."""
    tp = np.zeros(len(estimate), np.int64)
    tp[list(true_matches(*candidate_rows(reference, estimate, min_iou), scores))] = 1
    return recall_and_precision(tp, fp=1 - tp, fn=-tp)


def nearby_points(reference: Points, estimate: Points, window: int) -> tuple[Ints, Ints]:
    """The (reference, estimate) rows of one group that lie no further apart than `window`."""
    group, time = reference
    return keys_between(*sort_keys(estimate, (group, time - window), (group, time + window + 1)))


def hits(reference: Points, estimate: Points, window: int) -> Ints:
    """The reference points in a maximum matching with estimated points no further away than `window`."""
    return matched_rows(*nearby_points(reference, estimate, window))


def distances(points: Points, others: Points) -> Floats:
    """From each point to the nearest other of its group; infinity where there is none."""
    keys, other_keys = sort_keys(points, others)
    order = np.argsort(other_keys)
    group, time = np.append(others[0][order], -1), np.append(others[1][order], 0)
    after = np.searchsorted(other_keys[order], keys)
    sides = [np.where(group[at] == points[0], np.abs(time[at] - points[1]), np.inf) for at in (after - 1, after)]
    return np.minimum(*sides)
