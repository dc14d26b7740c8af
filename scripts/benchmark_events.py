#!/usr/bin/env python3
"""Event matching at the size in Lostanlen and McFee's paper, beside an exhaustive search. Prints a Markdown table."""

import time
import timeit

import numpy as np
from measuring import row, table

from afbench.scoring.matching import event_counts, matched_rows
from afbench.scoring.ranges import TimeRanges

REFERENCE, ESTIMATE = 9_113, 18_226


def events(scale: int) -> tuple[TimeRanges, TimeRanges]:
    """Short calls over a night, in order of time. Half of the estimates are near a call, and half anywhere."""
    rng = np.random.default_rng(1)
    true = np.sort(rng.uniform(1, 40_000 * scale, REFERENCE * scale))
    elsewhere = rng.uniform(1, 40_000 * scale, (ESTIMATE - REFERENCE) * scale)
    found = np.sort(np.concatenate([true + rng.normal(0, 0.1, len(true)), elsewhere]))
    return TimeRanges.of(np.column_stack([true, true + 0.5])), TimeRanges.of(np.column_stack([found, found + 0.5]))


def exhaustive(reference: TimeRanges, estimate: TimeRanges) -> int:
    """The paper's Algorithm 1. It works the IoU out only for events that overlap."""
    true, found = (
        list(enumerate(zip(side.begin.tolist(), side.end.tolist(), strict=True))) for side in (reference, estimate)
    )
    edges = []
    for m, (a, b) in found:
        for n, (u, v) in true:
            if a < v and b > u and (min(b, v) - max(a, u)) / (max(b, v) - min(a, u)) >= 0.5:
                edges.append((n, m))
    return len(matched_rows(*np.array(edges).T))


def fastest(sides: tuple[TimeRanges, TimeRanges]) -> float:
    return min(timeit.repeat(lambda: event_counts(*sides), number=1, repeat=7))


small, large = fastest(events(1)), fastest(events(10))
began = time.perf_counter()
found = exhaustive(*events(1))
slow = time.perf_counter() - began
if found != event_counts(*events(1))["tp"][0]:
    raise SystemExit("The two searches disagree.")
table("search", "ms", "times the first")
row(f"binary, {REFERENCE:,} against {ESTIMATE:,} events", 1000 * small, 1.0)
row("binary, ten times as many", 1000 * large, large / small)
row("exhaustive", 1000 * slow, slow / small)
