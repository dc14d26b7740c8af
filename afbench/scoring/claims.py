"""Keeping only a pair's best claim for each moment of the query.

A matcher that knows the track but not the place can claim every place at once. One claim is then right, and the others
count as UP, which costs nothing. With only its best claim, it has to choose.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.scoring.pairing import Pairing, Segments
from afbench.scoring.ranges import Ints, TimeRanges, cut_at_boundaries, first_cover, merged


def with_best_claims(pairing: Pairing) -> Pairing:
    """Where a pair's matches overlap in the query, the higher score wins, then the longer match, then the earlier row.

    A match that loses a part of its query range loses the same part of its reference range. A match with an empty
    query range is always kept. So no match is affected by those that score less, and a threshold may be applied before
    or after.
    """
    matches = pairing.matches
    has_length = matches.query.length > 0
    is_contested = has_length & np.isin(matches.pair, _pairs_with_overlaps(matches.query[has_length]))
    if not is_contested.any():
        return pairing
    scores = np.zeros(len(matches)) if pairing.score is None else pairing.score
    contested = np.flatnonzero(is_contested)
    best_first = contested[np.lexsort([key[contested] for key in (matches.row, -matches.query.length, -scores)])]
    pieces = cut_at_boundaries(matches.query[contested])
    winner = np.append(best_first, -1)[first_cover(matches.query[best_first], pieces.group, pieces.begin)]
    parts = merged(replace(pieces, group=winner)[winner >= 0], pause=0)
    parts = parts.followed_by(replace(matches.query, group=np.arange(len(matches)))[~is_contested])

    source, begin, end = parts.group, parts.begin, parts.end
    order = np.lexsort((end, begin, matches.pair[source]))
    source, begin, end = source[order], begin[order], end[order]
    query, reference = matches.query[source], matches.reference[source]
    speed = reference.length / np.maximum(query.length, 1)
    cut_before = np.rint((begin - query.begin) * speed).astype(np.int64)
    cut_after = np.rint((query.end - end) * speed).astype(np.int64)
    reference_begin = reference.begin + cut_before
    reference = TimeRanges(query.group, reference_begin, np.maximum(reference.end - cut_after, reference_begin))
    kept = Segments(matches.row[source], TimeRanges(query.group, begin, end), reference)
    return replace(pairing.with_matches(source), matches=kept)


def _pairs_with_overlaps(ranges: TimeRanges) -> Ints:
    """The groups in which a range begins before an earlier one has ended. `ranges` are sorted by group and begin."""
    reach = pd.Series(ranges.end).groupby(ranges.group, sort=False).cummax().to_numpy()
    begins_early = (ranges.group[1:] == ranges.group[:-1]) & (ranges.begin[1:] < reach[:-1])
    return np.unique(ranges.group[1:][begins_early])
