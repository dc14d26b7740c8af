"""The structure level: does the matcher divide each query among the references as the annotations do?"""

from collections import Counter

import numpy as np

from afbench.common.segments import Label, TimeRange
from afbench.scoring.level import RATES, Columns, Level, Share, Shares
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing, Segments
from afbench.scoring.ranges import TICKS, ratio
from afbench.scoring.segmentation import segmentation_scores
from afbench.scoring.timelines import Timeline, contingency_table, cut_in_the_middle, flatten, flatten_by_score

_SCORES = tuple(segmentation_scores(Counter()))


class Structure(Level):
    """A query runs from 0 to the end of its last annotation, so the matcher has no say in its length.

    TOTAL is the mean over the annotated queries, but for label accuracy, which is weighted by time.
    """

    title = "Structure results"
    row = "query"
    has_counts = False
    found_rate = "label_accuracy"

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        counts = {name: np.zeros(len(pairing.query_ids)) for name in (*_SCORES, "queries", "frames")}
        annotations, annotations_from = _labels_by_query(pairing, pairing.annotations)
        matches, matches_from = _labels_by_query(pairing, pairing.matches)
        scores = [0.0] * len(matches) if pairing.score is None else pairing.score.tolist()
        for query in np.flatnonzero(np.diff(annotations_from)).tolist():
            annotated = annotations[annotations_from[query] : annotations_from[query + 1]]
            own = slice(matches_from[query], matches_from[query + 1])
            truth = cut_in_the_middle(annotated)
            estimate = _estimate(matches[own], scores[own], annotated, truth)
            end = max(label.time.end for label in annotated)
            table = contingency_table(truth, estimate, end, round(options.frame_size * TICKS))
            for name, value in {**segmentation_scores(table), "queries": 1, "frames": table.total()}.items():
                counts[name][query] = value
        return counts

    def shares(self, counts: Columns) -> Shares:
        means = {name: Share(counts[name], counts["queries"]) for name in RATES}
        return means | {"label_accuracy": Share(counts["label_accuracy"] * counts["frames"], counts["frames"])}

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        return {
            name: ratio(sums[name], sums["queries"], 0) for name in _SCORES if name not in (*RATES, "label_accuracy")
        }


def _labels_by_query(pairing: Pairing, segments: Segments) -> tuple[list[Label], list[int]]:
    """Each segment as a label in ticks, and the index at which each query's labels begin."""
    begins, ends = ((pairing.unit * times).tolist() for times in (segments.query.begin, segments.query.end))
    references = pairing.reference_ids[pairing.pair_reference[segments.pair]].tolist()
    starts = np.searchsorted(pairing.pair_query[segments.pair], np.arange(len(pairing.query_ids) + 1))
    return list(map(Label, map(TimeRange, begins, ends), references)), starts.tolist()


def _estimate(matches: list[Label], scores: list[float], annotated: list[Label], truth: Timeline) -> Timeline:
    """The matches as a timeline, in which the higher score wins.

    Where two references really sound at once and the matcher claims both, it is cut as the truth is.
    """
    by_score = flatten_by_score(matches, scores)
    rightly_on_top = _common(by_score, annotated)
    also_claimed = _common(truth, matches)
    cut_as_the_truth = [
        Label(_shared(one.time, other.time), one.text)
        for one in also_claimed
        for other in rightly_on_top
        if one.text != other.text and one.time.overlaps(other.time)
    ]
    return flatten(by_score + cut_as_the_truth)


def _common(timeline: Timeline, labels: list[Label]) -> list[Label]:
    """The parts of a timeline over which one of `labels` has the same text."""
    by_text: dict[str, list[TimeRange]] = {}
    for label in labels:
        by_text.setdefault(label.text, []).append(label.time)
    return flatten(
        [
            Label(_shared(part.time, time), part.text)
            for part in timeline
            for time in by_text.get(part.text, ())
            if part.time.overlaps(time)
        ]
    )


def _shared(one: TimeRange, other: TimeRange) -> TimeRange:
    return TimeRange(max(one.begin, other.begin), min(one.end, other.end))


LEVEL = Structure()
