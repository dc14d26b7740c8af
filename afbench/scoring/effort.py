"""The work that a matcher's output leaves for a person.

After Valero-Mas and Iñesta, "Interactive user correction of automatically detected onsets: approach and evaluation".
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afbench.scoring.case import Case
from afbench.scoring.events import candidates, event_counts
from afbench.scoring.groups import Columns, Level, counted
from afbench.scoring.intervals import TICKS, Floats, Ints, ratio


class Item(NamedTuple):
    """A match as the reviewer meets it."""

    time: float
    score: float
    true: bool


def threshold_corrections(items: Sequence[Item], threshold: float) -> Iterator[int]:
    """The items that need correcting when each correction moves the threshold to just past the item's score."""
    for at, item in enumerate(items):
        if (item.score >= threshold) != item.true:
            threshold = item.score if item.true else np.nextafter(item.score, np.inf)
            yield at


def percentile_corrections(items: Sequence[Item], threshold: float, window: float) -> Iterator[int]:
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
        accepted = item.score >= threshold if quantile is None else top >= quantile if lenient else bottom > quantile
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
    for new in sorted(options, key=lambda match: (-scores[match], match)):
        reached_by: dict[int, int] = {}
        queue, free = deque([new]), None
        while queue and free is None:
            match = queue.popleft()
            fresh = [annotation for annotation in options[match] if annotation not in reached_by]
            reached_by |= dict.fromkeys(fresh, match)
            free = next((annotation for annotation in fresh if annotation not in owner), None)
            queue.extend(owner[annotation] for annotation in fresh if annotation in owner)
        while free is not None:
            owner[free] = match = reached_by[free]
            given_up = owned.get(match)
            owned[match], free = free, given_up
    return set(owned)


def score_effort(case: Case, min_iou: float, min_score: float | None, window: float) -> Level:
    """R_GT is (FP + FN) / annotations, on events; R_TC is corrections with a policy's help over those without.

    `case` holds every match: those under `min_score` start as rejected, and a correction can bring them back.
    With no annotation, R_GT is the number of corrections. With nothing to correct, R_TC is 1.
    """
    threshold = -np.inf if min_score is None else min_score
    counts = dict(event_counts(case.annotations.query, case.above(threshold).matches.query, min_iou, case.pairs))
    policies = _interactive(case, case.score, min_iou, threshold, window) if case.score is not None else {}

    def ratios(sums: Columns) -> Columns:
        manual = sums["fp"] + sums["fn"]
        helped = {f"r_tc_{policy}": ratio(sums[policy], manual, 1) for policy in policies}
        return {"r_gt": manual / np.maximum(sums["tp"] + sums["fn"], 1), **helped}

    return counted(case, counts | policies, 1, more=ratios)


def _interactive(case: Case, scores: Floats, min_iou: float, threshold: float, window: float) -> dict[str, Ints]:
    """Corrections for each pair under each policy. Every query starts again from `threshold`."""
    pair, begin = case.matches.pair, case.matches.query.begin
    true = true_matches(*candidates(case.annotations.query, case.matches.query, min_iou), scores)
    no_candidate = case.count(case.annotations) - np.bincount(pair[list(true)], minlength=case.pairs)
    corrections = {"threshold": no_candidate, "percentile": no_candidate.copy()}
    order = np.lexsort((-scores, begin, case.pair_query[pair]))
    for rows in np.split(order, np.flatnonzero(np.diff(case.pair_query[pair[order]])) + 1):
        items = [Item(begin[row] * case.unit / TICKS, scores[row], row in true) for row in rows.tolist()]
        np.add.at(corrections["threshold"], pair[rows[list(threshold_corrections(items, threshold))]], 1)
        np.add.at(corrections["percentile"], pair[rows[list(percentile_corrections(items, threshold, window))]], 1)
    return corrections
