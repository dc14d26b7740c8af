"""A simulated person who corrects a detector's output from left to right, while the threshold follows the corrections.

After Valero-Mas and Iñesta, "Interactive user correction of automatically detected onsets: approach and evaluation".
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.ranges import Floats, Ints


class ReviewedMatch(NamedTuple):
    """A match as the reviewer meets it."""

    time: float
    score: float
    true: bool


def threshold_corrections(items: Sequence[ReviewedMatch], threshold: float) -> Iterator[int]:
    """The items that need correcting when each correction moves the threshold to just past the item's score."""
    for at, item in enumerate(items):
        if (item.score >= threshold) != item.true:
            threshold = item.score if item.true else np.nextafter(item.score, np.inf)
            yield at


def percentile_corrections(items: Sequence[ReviewedMatch], threshold: float, window: float) -> Iterator[int]:
    """The same when a correction fixes the item's percentile among the scores within `window / 2` of it.

    From then on, an item must pass that percentile of the scores around itself. An item alone is at the 50th.
    """
    times, scores = np.array([item.time for item in items]), np.array([item.score for item in items])
    quantile, lenient = None, True
    for at, item in enumerate(items):
        near = scores[
            np.searchsorted(times, item.time - window / 2) : np.searchsorted(times, item.time + window / 2, "right")
        ]
        # An item's percentile, at the end of its ties that lets it pass and at the end that does not.
        ranks = (near <= item.score).sum() - 1, (near < item.score).sum()
        top, bottom = (rank / (len(near) - 1) for rank in ranks) if len(near) > 1 else (0.5, 0.5)
        if quantile is None:  # nothing has been corrected yet
            accepted = item.score >= threshold
        elif lenient:
            accepted = top >= quantile
        else:
            accepted = bottom > quantile
        if accepted != item.true:
            quantile, lenient = bottom if item.true else top, item.true
            yield at


def true_matches(annotations: Ints, matches: Ints, scores: Floats) -> set[int]:
    """The matches in a matching of these candidates that is a maximum one at every threshold.

    Taking the best scores first and only ever augmenting gives that.
    """
    options = defaultdict(list)
    for annotation, match in zip(annotations.tolist(), matches.tolist(), strict=True):
        options[match].append(annotation)
    owner: dict[int, int] = {}
    owned: dict[int, int] = {}
    settled: set[int] = set()  # annotations from which a search has failed, as every later one would
    for new in sorted(options, key=lambda match: (-scores[match], match)):
        reached_by: dict[int, int] = {}
        queue, free = deque([new]), None
        while queue and free is None:
            match = queue.popleft()
            fresh = [row for row in options[match] if row not in reached_by and row not in settled]
            reached_by |= dict.fromkeys(fresh, match)
            free = next((annotation for annotation in fresh if annotation not in owner), None)
            queue.extend(owner[annotation] for annotation in fresh if annotation in owner)
        if free is None:
            settled.update(reached_by)
        while free is not None:
            owner[free] = match = reached_by[free]
            given_up = owned.get(match)
            owned[match], free = free, given_up
    return set(owned)
