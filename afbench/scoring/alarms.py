"""False alarms per hour of query audio.

In this module, a false alarm is any match that names a reference at a time when that reference is not annotated in the
query. This is broader than the definition for a false-alarm budget (see `budget.py`), because it includes mistaking one
reference for another. The results with the prefix `negative_` use only the negative queries.

A "pair" is a query-reference pair, and a `Pairing` holds the annotations and matches grouped by pair.
"""

from dataclasses import dataclass, replace

import numpy as np

from afbench.common.errors import note
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Ints, TimeRanges, merged, new_lengths, overlapping_rows
from afbench.scoring.tally import QueryGroups

LONGEST_PAUSE = 1  # Two matches that are at most this many seconds apart belong to the same false alarm.


@dataclass(frozen=True)
class QueryHours:
    """The amount of query audio in a dataset.

    Attributes:
        total: The length of all queries, in hours.
        negative: The length of the negative queries, whose audio is not in the catalogue, in hours.
        queries: The number of queries.
    """

    total: float
    negative: float
    queries: int


def false_alarms(pairing: Pairing, hours: QueryHours, groups: QueryGroups) -> dict[str, float | None]:
    """Measure a matcher's false alarms in three ways, each as a total and as a rate per hour.

    - `count` is the number of matches that overlap no annotation of their reference. A matcher that splits one long
      match into several rows gets a higher `count`. The other two measures avoid that problem.
    - `episodes` is like `count`, but first merges any matches of the same query-reference pair that are at most
      `LONGEST_PAUSE` seconds apart.
    - `seconds` is the length of query audio during which the matcher names a reference that is not playing.

    The rates of `episodes` and `seconds` have 95% confidence intervals. Every measure is returned twice: for all
    queries, and with the prefix `negative_` for the negative queries alone.

    If the annotations or the matches have no times, `count` and `episodes` are both the number of query-reference pairs
    that are matched but not annotated. A rate per hour is None if its queries have a total length of 0. For example,
    the `negative_` rates are None if the dataset has no negative queries.
    """
    from afbench.scoring.confidence import total_interval  # This is imported late because SciPy is slow to load.

    queries = len(pairing.query_ids)
    if queries > hours.queries:
        note(f"The tables name {queries:,} queries, but the dataset has {hours.queries:,}. Is it the right dataset?")
    annotations, matches = pairing.annotations.query, pairing.matches.query
    has_times = matches.length.any() and (annotations.length.any() or not len(annotations))
    if has_times:
        false_matches = _unannotated(matches, annotations)
        episodes = merged(matches[matches.length > 0], LONGEST_PAUSE * TICKS // pairing.unit)
        false_episodes = _unannotated(episodes, annotations)
    else:
        false_pairs = np.setdiff1d(matches.group, annotations.group)
        false_matches = false_episodes = TimeRanges(false_pairs, 0 * false_pairs, 0 * false_pairs)
    false_time, added_time = _false_time(pairing)
    # Each measure is a set of time ranges, and the amount that each range adds to the measure.
    measured = {
        "count": (false_matches, np.ones(len(false_matches), np.int64)),
        "episodes": (false_episodes, np.ones(len(false_episodes), np.int64)),
        "seconds": (false_time, added_time * pairing.unit / TICKS),
    }
    # To be cautious, each upper bound assumes that one more query could have been a false alarm from start to end. That
    # query would add one episode, and as many seconds as an average query has. Each block of a long recording counts as
    # a query here.
    later_blocks = 0 if groups.later_blocks is None else int(groups.later_blocks.sum())
    extra_query_adds = {"episodes": 1.0, "seconds": 3600 * hours.total / max(hours.queries + later_blocks, 1)}

    is_negative = ~np.isin(np.arange(queries), pairing.pair_query[annotations.group])
    scores: dict[str, float | None] = {}
    for prefix, is_included, audio_hours in (
        ("", np.ones(queries, bool), hours.total),
        ("negative_", is_negative, hours.negative),
    ):
        count = int(is_included[pairing.pair_query[false_matches.group]].sum())
        measures = {"count": count, "hours": audio_hours, "per_hour": count / audio_hours if audio_hours else None}
        for name in extra_query_adds:
            is_known = has_times or name == "episodes" or not len(matches)
            ranges, amounts = measured[name]
            amounts = amounts * is_included[pairing.pair_query[ranges.group]]
            total = round(amounts.sum().item(), 6)
            bounds = total_interval(np.bincount(groups.of_ranges(pairing, ranges), amounts), extra_query_adds[name])
            measures[name] = total if is_known else None
            for suffix, value in zip(("", "_low", "_high"), (total, *bounds), strict=True):
                measures[f"{name}_per_hour{suffix}"] = value / audio_hours if audio_hours and is_known else None
        scores |= {prefix + name: value for name, value in measures.items()}
    return scores


def _unannotated(ranges: TimeRanges, annotations: TimeRanges) -> TimeRanges:
    """Return the ranges that overlap no annotation of their query-reference pair."""
    return ranges[np.delete(np.arange(len(ranges)), overlapping_rows(annotations, ranges)[1])]


def _false_time(pairing: Pairing) -> tuple[TimeRanges, Ints]:
    """Return the time ranges during which the matcher names a reference that is not playing, and their lengths.

    Where ranges of several references overlap in a query, the overlap counts towards the length of only one of them.
    """
    annotations, matches = pairing.annotations.query, pairing.matches.query
    pair = np.concatenate([annotations.group, annotations.group, matches.group, matches.group])
    time = np.concatenate([annotations.begin, annotations.end, matches.begin, matches.end])
    sizes = [len(annotations), len(annotations), len(matches), len(matches)]
    order = np.lexsort((time, pair))
    # Go through the begin and end times in order, and count the annotations and matches in progress after each time.
    annotated = np.cumsum(np.repeat([1, -1, 0, 0], sizes)[order])
    matched = np.cumsum(np.repeat([0, 0, 1, -1], sizes)[order])
    false_from = np.flatnonzero((matched > 0) & (annotated == 0))
    pair, time = pair[order], time[order]
    false_from = false_from[np.lexsort((time[false_from], pairing.pair_query[pair[false_from]]))]
    false_ranges = TimeRanges(pair[false_from], time[false_from], time[false_from + 1])
    return false_ranges, new_lengths(replace(false_ranges, group=pairing.pair_query[false_ranges.group]))
