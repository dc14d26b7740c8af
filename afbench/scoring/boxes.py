"""The box level, from He et al., "A Large-scale Comprehensive Dataset and Copy-overlap Aware Evaluation
Protocol for Segment-level Video Copy Detection".
"""

from afbench.scoring.case import Case, Cover, Segments
from afbench.scoring.groups import TOOLKIT_WEIGHT, Level, grouped, means
from afbench.scoring.intervals import Floats, ratio, sums


def score_boxes(case: Case) -> Level:
    """Recall is the covered share of the annotations' reference ranges times that of their query ranges.

    Precision is the same over the matches.
    """

    def share(segments: Segments, cover: Cover, empty: float) -> Floats:
        reference, query = (
            ratio(sums(segments.pair, part, case.pairs), sums(segments.pair, whole.length, case.pairs), empty)
            for part, whole in ((cover.reference, segments.reference), (cover.query, segments.query))
        )
        return reference * query

    of_annotations, of_matches = case.covers
    shares = {"recall": share(case.annotations, of_annotations, 0), "precision": share(case.matches, of_matches, 1)}
    return grouped(case, shares, lambda summed: means(summed, TOOLKIT_WEIGHT))
