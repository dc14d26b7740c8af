"""False alarms for each hour of audio."""

from dataclasses import dataclass

import numpy as np

from afbench.common.errors import note
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Ints, TimeRanges, merged, overlapping_rows, union_lengths
from afbench.scoring.tally import QueryGroups

LONGEST_PAUSE = 1  # seconds between two matches of one episode


@dataclass(frozen=True)
class QueryHours:
    """The length of all of a dataset's queries, and of those that have no answer."""

    total: float
    negative: float
    queries: int


def false_alarms(pairing: Pairing, hours: QueryHours, draws: QueryGroups) -> dict[str, float | None]:
    """Three measures of false alarm, for all queries and, behind `negative_`, for those that have no answer.

    `count` is the matches that overlap no annotation of their reference. It depends on how a matcher cuts its output
    into rows; `episodes` and `seconds` do not, and have 95% intervals. An episode is such a match once those of one
    pair that touch are joined. `seconds` is the query time that is claimed for a reference which is not annotated
    there.
    Without times, a match or an episode is a pair that is not annotated. A rate is None where there is no such audio.
    """
    from afbench.scoring.confidence import total_interval  # which imports SciPy

    queries = len(pairing.query_ids)
    if queries > hours.queries:
        note(f"The tables name {queries:,} queries, but the dataset has {hours.queries:,}. Is it the right one?")
    annotations, matches = pairing.annotations.query, pairing.matches.query
    has_times = matches.length.any() and (annotations.length.any() or not len(annotations))
    if has_times:
        false_pairs = _unannotated(matches, annotations)
        episodes = merged(matches[matches.length > 0], LONGEST_PAUSE * TICKS // pairing.unit)
        false_episodes = _unannotated(episodes, annotations)
    else:
        false_pairs = false_episodes = np.setdiff1d(matches.group, annotations.group)
    by_query = {
        "count": np.bincount(pairing.pair_query[false_pairs], minlength=queries),
        "episodes": np.bincount(pairing.pair_query[false_episodes], minlength=queries),
        "seconds": _false_time(pairing) * pairing.unit / TICKS,
    }
    unseen = {"episodes": 1.0, "seconds": 3600 * hours.total / max(hours.queries, 1)}  # what one more query could add

    is_negative = ~np.isin(np.arange(queries), pairing.pair_query[annotations.group])
    scores: dict[str, float | None] = {}
    for prefix, chosen, length in (
        ("", np.ones(queries, bool), hours.total),
        ("negative_", is_negative, hours.negative),
    ):
        count = int(by_query["count"][chosen].sum())
        own = {"count": count, "hours": length, "per_hour": count / length if length else None}
        for name in unseen:
            is_known = has_times or name == "episodes" or not len(matches)
            total = round(by_query[name][chosen].sum().item(), 6)
            bounds = total_interval(np.bincount(draws.of_query[chosen], by_query[name][chosen]), unseen[name])
            own[name] = total if is_known else None
            for suffix, value in zip(("", "_low", "_high"), (total, *bounds), strict=True):
                own[f"{name}_per_hour{suffix}"] = value / length if length and is_known else None
        scores |= {prefix + name: value for name, value in own.items()}
    return scores


def _unannotated(ranges: TimeRanges, annotations: TimeRanges) -> Ints:
    """The pair of each range that overlaps no annotation."""
    return np.delete(ranges.group, overlapping_rows(annotations, ranges)[1])


def _false_time(pairing: Pairing) -> Ints:
    """For each query, how long some reference is claimed where it is not annotated."""
    annotations, matches = pairing.annotations.query, pairing.matches.query
    pair = np.concatenate([annotations.group, annotations.group, matches.group, matches.group])
    time = np.concatenate([annotations.begin, annotations.end, matches.begin, matches.end])
    sizes = [len(annotations), len(annotations), len(matches), len(matches)]
    order = np.lexsort((time, pair))
    annotated = np.cumsum(np.repeat([1, -1, 0, 0], sizes)[order])  # how many are open after each boundary
    claimed = np.cumsum(np.repeat([0, 0, 1, -1], sizes)[order])
    false_from = np.flatnonzero((claimed > 0) & (annotated == 0))
    pair, time = pair[order], time[order]
    false = TimeRanges(pairing.pair_query[pair[false_from]], time[false_from], time[false_from + 1])
    return union_lengths(false, len(pairing.query_ids))
