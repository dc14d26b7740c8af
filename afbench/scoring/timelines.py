"""Timelines, which assign at most one label to each moment, and contingency tables that compare two of them.

A timeline is a list of labelled time ranges that are sorted and do not overlap. Time between the ranges has no label.
All times are in ticks (microseconds).
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Sequence

from afbench.common.segments import Label, TimeRange

Timeline = list[Label]
# A contingency table counts the frames with each (true label, estimated label). None means no label.
Contingency = Counter[tuple[str | None, str | None]]


def visible_parts(ranges: Sequence[TimeRange]) -> list[tuple[TimeRange, int]]:
    """Resolve the overlaps between ranges. Where two overlap, the later one in the list hides the earlier one.

    Return each part that remains visible, with the index of the range that it belongs to.
    """
    waiting = sorted(range(len(ranges)), key=lambda index: ranges[index].begin, reverse=True)
    begun: list[int] = []  # This heap holds negated indices, so that the topmost range comes first.
    parts: list[tuple[TimeRange, int]] = []
    for begin, end in itertools.pairwise(sorted({time for times in ranges for time in times})):
        while waiting and ranges[waiting[-1]].begin <= begin:
            heapq.heappush(begun, -waiting.pop())
        while begun and ranges[-begun[0]].end <= begin:
            heapq.heappop(begun)
        if begun:
            top = -begun[0]
            continues_last_part = bool(parts) and parts[-1][1] == top
            part_begin = parts.pop()[0].begin if continues_last_part else begin
            parts.append((TimeRange(part_begin, end), top))
    return parts


def flatten(labels: Sequence[Label]) -> Timeline:
    """Convert labels that may overlap to a timeline. Where they overlap, the later one in the list wins."""
    return [Label(time, labels[index].text) for time, index in visible_parts([label.time for label in labels])]


def cut_in_the_middle(labels: Sequence[Label]) -> Timeline:
    """Convert annotations to a timeline by splitting each overlap between neighbours at its midpoint.

    For example, labels at 0 to 6 and at 4 to 10 become labels at 0 to 5 and at 5 to 10. A label that lies entirely
    inside another is not shortened. The outer label is interrupted for the duration of the inner one.
    """
    outer: list[Label] = []
    inner: list[Label] = []
    for label in sorted(labels, key=lambda label: (label.time.begin, -label.time.end)):
        begin, end = label.time
        previous_end = outer[-1].time.end if outer else 0
        if end <= previous_end:
            inner.append(label)
        else:
            outer.append(Label(TimeRange(max(begin, (begin + previous_end) // 2), end), label.text))
    return flatten(outer + inner)


def flatten_by_score(labels: Sequence[Label], scores: Sequence[float]) -> Timeline:
    """Convert matches to a timeline. Where they overlap, the higher score wins, and then the longer match."""
    ranked = sorted(zip(scores, labels, strict=True), key=lambda item: (item[0], item[1].time.length))
    return flatten([label for _, label in ranked])


def contingency_table(reference: Timeline, estimate: Timeline, end: float, frame: int) -> Contingency:
    """Count the frames with each combination of a true (`reference`) label and an estimated label.

    Each frame lasts `frame` ticks, and takes the label that applies at its start. The first frame starts at 0, and only
    whole frames before `end` are counted. The counts are computed from the labels' boundaries, so the run time does not
    depend on the number of frames.
    """
    frames = int(end // frame)
    # Each change is a frame index, the timeline that changes there (0 or 1), and its new label.
    changes: list[tuple[int, int, str | None]] = []
    for side, timeline in enumerate((reference, estimate)):
        for label in timeline:
            first, after = (min(int(-(-time // frame)), frames) for time in label.time)
            changes += [(first, side, label.text), (after, side, None)]
    table: Contingency = Counter()
    current: list[str | None] = [None, None]
    counted = 0
    for until, side, text in [*sorted(changes, key=lambda change: change[0]), (frames, 0, None)]:
        if until > counted:
            table[current[0], current[1]] += until - counted
        counted = until
        current[side] = text
    return table
