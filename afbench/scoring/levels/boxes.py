"""The boxes level, from He et al., "A Large-scale Comprehensive Dataset and Copy-overlap Aware Evaluation
Protocol for Segment-level Video Copy Detection".
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Cover, Pairing, Segments
from afbench.scoring.ranges import Floats, Ints, ratio, running_sums, sum_by_group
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

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count each pair before and after each of its matches, from running sums of the lengths."""
        annotations, matches, pair = pairing.annotations, pairing.matches, pairing.matches.pair
        _, match, added = pairing.added_cover()

        def before_and_after(values: Ints) -> Ints:
            after = running_sums(pair, values)
            return np.stack([after - values, after])

        is_there = before_and_after(np.ones_like(pair)) + pairing.rows_in_each_pair(annotations)[pair] > 0
        pairs = recall = precision = is_there.astype(float)
        for annotated, found, matched, right in (
            (annotations.reference, added.reference, matches.reference, pairing.match_cover.reference),
            (annotations.query, added.query, matches.query, pairing.match_cover.query),
        ):
            to_find = sum_by_group(annotations.pair, annotated.length, pairing.pairs)[pair]
            recall = recall * ratio(before_and_after(sum_by_group(match, found, len(pair))), to_find, 0)
            precision = precision * ratio(before_and_after(right), before_and_after(matched.length), 1)
        counts = {"recall": recall, "precision": precision, "pairs": pairs}
        return self.ratios({name: after - before for name, (before, after) in counts.items()})

    def ratios(self, counts: Columns) -> Ratios:
        return {
            "recall": Ratio(counts["recall"], counts["pairs"], if_empty=0),
            "precision": Ratio(counts["precision"], counts["pairs"], if_empty=1),
        }


def _covered_share(segments: Segments, cover: Cover, pairs: int, if_empty: float) -> Floats:
    reference, query = (
        ratio(sum_by_group(segments.pair, covered, pairs), sum_by_group(segments.pair, ranges.length, pairs), if_empty)
        for covered, ranges in ((cover.reference, segments.reference), (cover.query, segments.query))
    )
    return reference * query


LEVEL = Boxes()
