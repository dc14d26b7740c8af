#!/usr/bin/env python3
"""Time afbench's matching of reference and estimated events against an exhaustive search, and print Markdown.

The numbers of events are those in the paper on event matching by Lostanlen and McFee.
"""

import time
import timeit

import numpy as np
from measuring import row, table

from afbench.scoring.matching import event_counts, matched_rows
from afbench.scoring.ranges import TimeRanges

REFERENCE, ESTIMATE = 9_113, 18_226


def events(scale: int) -> tuple[TimeRanges, TimeRanges]:
    """Generate reference and estimated events, sorted by time, that resemble short calls during one night.

    Half of the estimates are close to a reference event, and the rest are at random times. `scale` multiplies both the
    duration and the number of events.
    """
    rng = np.random.default_rng(1)
    reference_times = np.sort(rng.uniform(1, 40_000 * scale, REFERENCE * scale))
    elsewhere = rng.uniform(1, 40_000 * scale, (ESTIMATE - REFERENCE) * scale)
    estimated_times = np.sort(np.concatenate([reference_times + rng.normal(0, 0.1, len(reference_times)), elsewhere]))
    reference = TimeRanges.of(np.column_stack([reference_times, reference_times + 0.5]))
    estimate = TimeRanges.of(np.column_stack([estimated_times, estimated_times + 0.5]))
    return reference, estimate


def exhaustive(reference: TimeRanges, estimate: TimeRanges) -> int:
    """Count the matched events with the paper's Algorithm 1, which tests every pair of events.

    The intersection over union is computed only for events that overlap. `m` and `n` are the events' indices.
    """
    reference_events = list(enumerate(zip(reference.begin.tolist(), reference.end.tolist(), strict=True)))
    estimated_events = list(enumerate(zip(estimate.begin.tolist(), estimate.end.tolist(), strict=True)))
    edges = []
    for m, (a, b) in estimated_events:
        for n, (u, v) in reference_events:
            if a < v and b > u and (min(b, v) - max(a, u)) / (max(b, v) - min(a, u)) >= 0.5:
                edges.append((n, m))
    return len(matched_rows(*np.array(edges).T))


def fastest(sides: tuple[TimeRanges, TimeRanges]) -> float:
    """Time afbench's event matching seven times, and return the shortest time in seconds."""
    return min(timeit.repeat(lambda: event_counts(*sides), number=1, repeat=7))


small_seconds, large_seconds = fastest(events(1)), fastest(events(10))
began = time.perf_counter()
matched_count = exhaustive(*events(1))
exhaustive_seconds = time.perf_counter() - began
if matched_count != event_counts(*events(1))["tp"][0]:
    raise SystemExit("The two searches disagree.")
table("search", "ms", "times the first")
row(f"binary, {REFERENCE:,} against {ESTIMATE:,} events", 1000 * small_seconds, 1.0)
row("binary, ten times as many", 1000 * large_seconds, large_seconds / small_seconds)
row("exhaustive", 1000 * exhaustive_seconds, exhaustive_seconds / small_seconds)
