"""The boxes level, from He et al., "A Large-scale Comprehensive Dataset and Copy-overlap Aware Evaluation
Protocol for Segment-level Video Copy Detection".
"""

from afbench.scoring.level import Columns, Level, Share, Shares
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Cover, Pairing, Segments
from afbench.scoring.ranges import Floats, ratio, sum_by_group
from afbench.tables.columns import TIMES


class Boxes(Level):
    """A pair's recall is the covered share of its annotations' reference ranges times that of their query ranges.

    Its precision is the same over its matches. A group has only the means of its pairs.
    """

    title = "Bounding Box Segment results"
    needs = TIMES
    has_counts = False
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        segments = pairing.rows_in_each_pair(pairing.annotations) + pairing.rows_in_each_pair(pairing.matches)
        is_there = (segments > 0).astype(float)  # a threshold can leave a pair with no segment
        return {
            "recall": is_there
            * _covered_share(pairing.annotations, pairing.annotation_cover, pairing.pairs, if_empty=0),
            "precision": is_there * _covered_share(pairing.matches, pairing.match_cover, pairing.pairs, if_empty=1),
            "pairs": is_there,
        }

    def shares(self, counts: Columns) -> Shares:
        return {
            "recall": Share(counts["recall"], counts["pairs"], if_empty=0),
            "precision": Share(counts["precision"], counts["pairs"], if_empty=1),
        }


def _covered_share(segments: Segments, cover: Cover, pairs: int, if_empty: float) -> Floats:
    reference, query = (
        ratio(sum_by_group(segments.pair, covered, pairs), sum_by_group(segments.pair, ranges.length, pairs), if_empty)
        for covered, ranges in ((cover.reference, segments.reference), (cover.query, segments.query))
    )
    return reference * query


LEVEL = Boxes()
