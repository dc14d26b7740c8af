"""Simulate a person who corrects a detector's output in time order, to measure how much work that takes.

A "candidate" is a possible detection, such as a match or an onset. The detector accepts or rejects each candidate by
comparing its score with a threshold, and the person corrects every wrong decision. After every correction the threshold
is adjusted, so that later candidates may need fewer corrections. There are two rules for the adjustment: the *threshold
policy* and the *percentile policy*. The method follows Valero-Mas and Iñesta, "Interactive user correction of
automatically detected onsets: approach and evaluation".
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.ranges import Floats, Ints


class ReviewedMatch(NamedTuple):
    """A candidate to review, with its time in seconds, its score, and whether it should be accepted (`true`)."""

    time: float
    score: float
    true: bool


def threshold_corrections(candidates: Sequence[ReviewedMatch], threshold: float) -> Iterator[int]:
    """Yield the index of each candidate that must be corrected under the threshold policy.

    Under this policy, a correction moves the threshold just far enough that the corrected candidate would have been
    classified correctly.
    """
    for index, candidate in enumerate(candidates):
        if (candidate.score >= threshold) != candidate.true:
            threshold = candidate.score if candidate.true else np.nextafter(candidate.score, np.inf)
            yield index


def percentile_corrections(candidates: Sequence[ReviewedMatch], threshold: float, window: float) -> Iterator[int]:
    """Yield the index of each candidate that must be corrected under the percentile policy.

    This policy compares each candidate with its neighbours, which are the candidates within `window / 2` seconds of it.
    Suppose that the person corrects a candidate whose score is at the 70th percentile of its neighbours' scores. Until
    the next correction, the 70th percentile of each candidate's own neighbours then serves as the threshold. A
    candidate with no neighbours is at the 50th percentile. `threshold` applies until the first correction.
    """
    times = np.array([candidate.time for candidate in candidates])
    scores = np.array([candidate.score for candidate in candidates])
    quantile = None
    accepts_ties = True
    for index, candidate in enumerate(candidates):
        start = np.searchsorted(times, candidate.time - window / 2)
        stop = np.searchsorted(times, candidate.time + window / 2, "right")
        nearby_scores = scores[start:stop]
        # Tied scores span a range of percentiles, so compute both the top and the bottom of that range.
        ranks = (nearby_scores <= candidate.score).sum() - 1, (nearby_scores < candidate.score).sum()
        top, bottom = (rank / (len(nearby_scores) - 1) for rank in ranks) if len(nearby_scores) > 1 else (0.5, 0.5)
        if quantile is None:  # Nothing has been corrected yet.
            accepted = candidate.score >= threshold
        elif accepts_ties:
            accepted = top >= quantile
        else:
            accepted = bottom > quantile
        if accepted != candidate.true:
            quantile = bottom if candidate.true else top
            accepts_ties = candidate.true
            yield index


def true_matches(annotations: Ints, matches: Ints, scores: Floats) -> set[int]:
    """Return the matches that count as true positives when matches and annotations are paired one to one.

    The two index arrays list the allowed pairs: `annotations[k]` may be paired with `matches[k]`. Matches are added in
    order of descending score. To make room for a new match, earlier matches may move to other annotations (along an
    augmenting path), but they never become unpaired. The result is therefore valid at every threshold. Of the matches
    whose scores reach a threshold, as many are returned as any one-to-one pairing could use.
    """
    candidates_of = defaultdict(list)
    for annotation, match in zip(annotations.tolist(), matches.tolist(), strict=True):
        candidates_of[match].append(annotation)
    match_of: dict[int, int] = {}
    annotation_of: dict[int, int] = {}
    # These annotations were visited by a search that found no unpaired annotation. Later searches can skip them,
    # because they would find none there either.
    dead_ends: set[int] = set()
    for new_match in sorted(candidates_of, key=lambda match: (-scores[match], match)):
        reached_by: dict[int, int] = {}
        queue = deque([new_match])
        free = None
        while queue and free is None:
            match = queue.popleft()
            unvisited = [row for row in candidates_of[match] if row not in reached_by and row not in dead_ends]
            reached_by |= dict.fromkeys(unvisited, match)
            free = next((annotation for annotation in unvisited if annotation not in match_of), None)
            queue.extend(match_of[annotation] for annotation in unvisited if annotation in match_of)
        if free is None:
            dead_ends.update(reached_by)
        while free is not None:
            match_of[free] = match = reached_by[free]
            released = annotation_of.get(match)
            annotation_of[match] = free
            free = released
    return set(annotation_of)
