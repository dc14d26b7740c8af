"""A timeline: labelled stretches in order, which do not overlap. What lies between them is "nothing"."""

import heapq
import itertools
from collections import Counter
from collections.abc import Hashable, Sequence

Stretch = tuple[int, int, Hashable]
Timeline = list[Stretch]


def painted(stretches: Sequence[Stretch]) -> Timeline:
    """Where stretches overlap, the later in the list wins."""
    waiting = sorted(range(len(stretches)), key=lambda at: stretches[at][0], reverse=True)
    sounding: list[int] = []
    timeline: Timeline = []
    last = None
    for begin, end in itertools.pairwise(sorted({time for stretch in stretches for time in stretch[:2]})):
        while waiting and stretches[waiting[-1]][0] <= begin:
            heapq.heappush(sounding, -waiting.pop())
        while sounding and stretches[-sounding[0]][1] <= begin:
            heapq.heappop(sounding)
        if sounding:
            timeline.append((timeline.pop()[0] if sounding[0] == last else begin, end, stretches[-sounding[0]][2]))
            last = sounding[0]
    return timeline


def cut_in_the_middle(stretches: Sequence[Stretch]) -> Timeline:
    """For annotations: neighbours share their overlap equally, and a stretch inside another is kept whole."""
    chain: list[Stretch] = []
    inner: list[Stretch] = []
    for begin, end, label in sorted(stretches, key=lambda stretch: (stretch[0], -stretch[1])):
        reach = chain[-1][1] if chain else 0
        if end <= reach:
            inner.append((begin, end, label))
        else:
            chain.append((max(begin, (begin + reach) // 2), end, label))
    return painted(chain + inner)


def by_score(stretches: Sequence[Stretch], scores: Sequence[float]) -> Timeline:
    """For matches: the higher score wins, then the longer match."""
    ranked = sorted(zip(scores, stretches, strict=True), key=lambda item: (item[0], item[1][1] - item[1][0]))
    return painted([stretch for _, stretch in ranked])


def contingency(reference: Timeline, estimate: Timeline, end: int, frame: int) -> Counter[tuple[Hashable, Hashable]]:
    """How many of the frames at 0, `frame` ... before `end` have each two labels. No frame is ever made."""
    changes = [
        (min(-(-time // frame), end // frame), side, label)
        for side, timeline in enumerate((reference, estimate))
        for begin, stop, own in timeline
        for time, label in ((begin, own), (stop, None))
    ]
    frames: Counter[tuple[Hashable, Hashable]] = Counter()
    labels: list[Hashable] = [None, None]
    at = 0
    for until, side, label in [*sorted(changes, key=lambda change: change[0]), (end // frame, 0, None)]:
        if until > at:
            frames[labels[0], labels[1]] += until - at
        at, labels[side] = until, label
    return frames
