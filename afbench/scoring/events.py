"""Plays as events, and their boundaries.

After Lostanlen and McFee, "Efficient Evaluation Algorithms for Sound Event Detection", and
Raffel et al., "mir_eval: A Transparent Implementation of Common MIR Metrics".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.scoring.case import Case
from afbench.scoring.groups import Columns, Level, counted, rates
from afbench.scoring.intervals import TICKS, Floats, Ints, Ranges, between, overlaps, shared, sort_keys

Points = tuple[Ints, Ints]  # a group and a time for each


def candidates(reference: Ranges, estimate: Ranges, min_iou: float) -> tuple[Ints, Ints]:
    """The (reference, estimate) rows whose intersection over union is `min_iou` or more."""
    rows, others = overlaps(reference, estimate)
    common = shared(reference[rows], estimate[others])
    close = common / (reference.length[rows] + estimate.length[others] - common) >= min_iou
    return rows[close], others[close]


def matched_rows(rows: Ints, others: Ints) -> Ints:
    """The `rows` in a maximum matching (Hopcroft and Karp). A greedy one can miss some."""
    from scipy.sparse import csgraph, csr_array

    if not len(rows):
        return rows
    graph = csr_array((np.ones(len(rows), dtype=bool), (rows.astype(np.int32), others.astype(np.int32))))
    return np.flatnonzero(csgraph.maximum_bipartite_matching(graph, perm_type="column") >= 0)


def event_counts(reference: Ranges, estimate: Ranges, min_iou: float = 0.5, groups: int = 1) -> Columns:
    """For each group, `tp` is the most events that can be paired one to one; `fp` and `fn` are those left over."""
    found = reference.group[matched_rows(*candidates(reference, estimate, min_iou))]
    tp, annotated, matched = (np.bincount(rows, minlength=groups) for rows in (found, reference.group, estimate.group))
    return {"tp": tp, "fp": matched - tp, "fn": annotated - tp}


def hits(reference: Points, estimate: Points, window: int) -> Ints:
    """The reference points in a maximum matching with estimated points no further away than `window`."""
    group, time = reference
    return matched_rows(*between(*sort_keys(estimate, (group, time - window), (group, time + window + 1))))


def distances(points: Points, others: Points) -> Floats:
    """From each point to the nearest other of its group; infinity where there is none."""
    keys, other_keys = sort_keys(points, others)
    order = np.argsort(other_keys)
    group, time = np.append(others[0][order], -1), np.append(others[1][order], 0)
    after = np.searchsorted(other_keys[order], keys)
    sides = [np.where(group[at] == points[0], np.abs(time[at] - points[1]), np.inf) for at in (after - 1, after)]
    return np.minimum(*sides)


def _boundaries(ranges: Ranges) -> Points:
    """A begin can only be a begin, and an end an end, of the same pair."""
    return np.concatenate([2 * ranges.group, 2 * ranges.group + 1]), np.concatenate([ranges.begin, ranges.end])


def score_events(case: Case, min_iou: float, windows: Sequence[float]) -> Level:
    """F is F1. A median deviation is over the pairs that are in both files, and None if there is none."""
    annotated, matched = _boundaries(case.annotations.query), _boundaries(case.matches.query)
    counts = dict(event_counts(case.annotations.query, case.matches.query, min_iou, case.pairs))
    for window in windows:
        found = annotated[0][hits(annotated, matched, round(window * TICKS) // case.unit)]
        counts[f"hits@{window}"] = np.bincount(found // 2, minlength=case.pairs)

    def hit_rates(sums: Columns) -> Columns:
        scores: dict[str, Floats] = {}
        for window in windows:
            hit = sums[f"hits@{window}"]
            own = rates(hit, 2 * (sums["tp"] + sums["fp"]) - hit, 2 * (sums["tp"] + sums["fn"]) - hit, 1)
            scores |= {f"boundary_{rate}@{window}": values for rate, values in own.items()}
        return scores

    level = counted(case, counts, 1, more=hit_rates)
    level = _with_medians(level, case, "deviation_to_match", annotated, matched)
    return _with_medians(level, case, "deviation_to_annotation", matched, annotated)


def _with_medians(level: Level, case: Case, name: str, points: Points, others: Points) -> Level:
    seconds = pd.Series(distances(points, others) * case.unit / TICKS, index=points[0] // 2).loc[np.isfinite]
    pair = seconds.index.to_numpy()

    def column(medians: Sequence[float], rows: pd.DataFrame) -> pd.DataFrame:
        values = [None if np.isnan(median) else round(median, 6) for median in medians]
        return rows.assign(**{name: pd.Series(values, index=rows.index, dtype=object)})

    def by(groups: Ints, rows: pd.DataFrame) -> pd.DataFrame:
        return column(seconds.groupby(groups).median().reindex(range(len(rows))).tolist(), rows)

    tagged = (case.annotations.pair[sets[case.tags.codes] > 0] for sets in case.tags.membership())
    return replace(
        level,
        total={**level.total, name: round(float(seconds.median()), 6) if len(seconds) else None},
        tags=column([seconds[np.isin(pair, pairs)].median() for pairs in tagged], level.tags),
        references=by(case.pair_reference[pair], level.references),
        pairs=by(pair, level.pairs),
    )
