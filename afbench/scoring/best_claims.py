"""Where several matches to the same reference overlap in a query, keep only the one with the highest score.

The match that is kept is called the "best claim". Matches to different references do not compete, so one moment of a
query can have a best claim for each reference.

A matcher that recognises the reference but not the position in it could report every position at once. One of those
matches would be right. The others would count as unknown positives (UP), which name the right reference at a different
position and carry no penalty. Counting only the best claim forces the matcher to choose one position.
"""

from dataclasses import replace

import numpy as np

from afbench.scoring.pairing import Pairing, Segments
from afbench.scoring.ranges import TimeRanges, cut_at_boundaries, first_cover, merged, new_lengths


def with_best_claims(pairing: Pairing) -> Pairing:
    """Trim the matches so that two matches to the same reference never overlap in a query.

    Where matches overlap in the query, the one with the higher score wins. Ties go to the longer match, and then to the
    earlier row of the table. If a match is shortened in the query, its time range in the reference is shortened in
    proportion. A match that has no length in the query is never removed.

    No match is affected by matches with a lower score, so applying a threshold before or after this function gives the
    same result.
    """
    matches = pairing.matches
    has_length = matches.query.length > 0
    timed = matches.query[has_length]
    pairs_with_overlaps = timed.group[new_lengths(timed) < timed.length]
    is_contested = has_length & np.isin(matches.pair, pairs_with_overlaps)
    if not is_contested.any():
        return pairing
    scores = np.zeros(len(matches)) if pairing.score is None else pairing.score
    contested = np.flatnonzero(is_contested)
    best_first = contested[np.lexsort([key[contested] for key in (matches.row, -matches.query.length, -scores)])]
    # Cut the query at every match boundary, give each piece to the best match that covers it, and then rejoin
    # neighbouring pieces that went to the same match.
    pieces = cut_at_boundaries(matches.query[contested])
    winner = np.append(best_first, -1)[first_cover(matches.query[best_first], pieces.group, pieces.begin)]
    parts = merged(replace(pieces, group=winner)[winner >= 0], pause=0)
    parts = parts.followed_by(replace(matches.query, group=np.arange(len(matches)))[~is_contested])

    # Sort the remaining parts, and trim each reference range in proportion. `source` is the match that a part came
    # from.
    source, begin, end = parts.group, parts.begin, parts.end
    order = np.lexsort((end, begin, matches.pair[source]))
    source, begin, end = source[order], begin[order], end[order]
    query, reference = matches.query[source], matches.reference[source]
    speed = reference.length / np.maximum(query.length, 1)
    cut_before = np.rint((begin - query.begin) * speed).astype(np.int64)
    cut_after = np.rint((query.end - end) * speed).astype(np.int64)
    reference_begin = reference.begin + cut_before
    reference = TimeRanges(query.group, reference_begin, np.maximum(reference.end - cut_after, reference_begin))
    trimmed = Segments(matches.row[source], TimeRanges(query.group, begin, end), reference)
    return replace(pairing.with_matches(source), matches=trimmed)
