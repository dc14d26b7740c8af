"""A timeline: labels in order, which do not overlap. What lies between them is "nothing". Times are in ticks."""

import heapq
import itertools
from collections import Counter
from collections.abc import Sequence

from afbench.common.segments import Label, TimeRange

Timeline = list[Label]
Contingency = Counter[tuple[str | None, str | None]]  # frames, by true and estimated label


def visible_parts(ranges: Sequence[TimeRange]) -> list[tuple[TimeRange, int]]:
    """Lay the ranges over each other, the last on top. Return each part that shows, with its range's index."""
    waiting = sorted(range(len(ranges)), key=lambda index: ranges[index].begin, reverse=True)
    begun: list[int] = []  # a heap of negated indices, so that the topmost comes first
    parts: list[tuple[TimeRange, int]] = []
    for begin, end in itertools.pairwise(sorted({time for times in ranges for time in times})):
        while waiting and ranges[waiting[-1]].begin <= begin:
            heapq.heappush(begun, -waiting.pop())
        while begun and ranges[-begun[0]].end <= begin:
            heapq.heappop(begun)
        if begun:
            continues_the_last = bool(parts) and parts[-1][1] == -begun[0]
            parts.append((TimeRange(parts.pop()[0].begin if continues_the_last else begin, end), -begun[0]))
    return parts


def flatten(labels: Sequence[Label]) -> Timeline:
    """Where labels overlap, the later in the list wins."""
    return [Label(time, labels[index].text) for time, index in visible_parts([label.time for label in labels])]


def cut_in_the_middle(labels: Sequence[Label]) -> Timeline:
    """For annotations: neighbours share their overlap equally, and a label inside another is kept whole."""
    chain: list[Label] = []
    inner: list[Label] = []
    for label in sorted(labels, key=lambda label: (label.time.begin, -label.time.end)):
        (begin, end), reach = label.time, chain[-1].time.end if chain else 0
        if end <= reach:
            inner.append(label)
        else:
            chain.append(Label(TimeRange(max(begin, (begin + reach) // 2), end), label.text))
    return flatten(chain + inner)


def flatten_by_score(labels: Sequence[Label], scores: Sequence[float]) -> Timeline:
    """For matches: the higher score wins, then the longer match."""
    ranked = sorted(zip(scores, labels, strict=True), key=lambda item: (item[0], item[1].time.length))
    return flatten([label for _, label in ranked])


def contingency_table(reference: Timeline, estimate: Timeline, end: float, frame: int) -> Contingency:
    """How many of the frames at 0, `frame` ... before `end` have each two labels. No frame is ever made."""
    frames = int(end // frame)
    changes: list[tuple[int, int, str | None]] = []  # the frame from which one side has another label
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
        counted, current[side] = until, text
    return table
