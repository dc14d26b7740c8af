"""False alarms for each hour of audio."""

from dataclasses import dataclass

import numpy as np

from afbench.common.errors import note
from afbench.scoring.case import Case


@dataclass(frozen=True)
class Hours:
    """Of all of a dataset's queries, and of those that have no answer."""

    total: float
    negative: float
    queries: int


def false_alarms(case: Case, hours: Hours) -> dict[str, float | None]:
    """A false alarm is a match that overlaps no annotation of its reference.

    Without times, it is a pair that is not annotated. A rate is None where there is no such audio.
    """
    if len(case.query_ids) > hours.queries:
        named = len(case.query_ids)
        note(f"The tables name {named:,} queries, but the dataset has {hours.queries:,}. Is it the right one?")
    if case.matches.query.length.any() and (case.annotations.query.length.any() or not len(case.annotations)):
        pairs = np.delete(case.matches.pair, case.overlapping[1])
    else:
        pairs = np.setdiff1d(case.matches.pair, case.annotations.pair)
    unanswerable = ~np.isin(case.pair_query[pairs], case.pair_query[case.annotations.pair])
    scores: dict[str, float | None] = {}
    for prefix, alarms, length in (
        ("", len(pairs), hours.total),
        ("negative_", int(unanswerable.sum()), hours.negative),
    ):
        scores |= {
            f"{prefix}count": alarms,
            f"{prefix}hours": length,
            f"{prefix}per_hour": alarms / length if length else None,
        }
    return scores
