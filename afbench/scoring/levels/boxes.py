"""The `boxes` scoring level, which treats each annotation and each match as a rectangle, or box.

One side of a box is its time range in the query, and the other side is its time range in the reference.

The metric is from He et al., "A Large-scale Comprehensive Dataset and Copy-overlap Aware Evaluation Protocol for
Segment-level Video Copy Detection".

A "pair" is a query-reference pair, and a `Pairing` holds the annotations and matches grouped by pair. Imagine lowering
the threshold, so that the matches are accepted one at a time. The "gain" of a match is the change in the results when
that match is accepted (see `Level.gains`).
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Cover, Pairing, Segments
from afbench.scoring.ranges import Floats, Ints, ratio, running_sums, sum_by_group
from afbench.tables.columns import TIMES


class Boxes(Level):
    """A scoring level that multiplies the covered fraction of query time by the covered fraction of reference time.

    For example, suppose that the matches of a pair cover 80% of its annotated time in the reference, and 50% of its
    annotated time in the query. The pair's recall is then 0.8 * 0.5 = 0.4. Precision is computed in the same way, with
    annotations and matches swapped. This scoring level has no true-positive counts that could be added up. The recall
    of several pairs is therefore always the mean of their recalls, and likewise for precision.
    """

    title = "Bounding Box Segment results"
    needs = TIMES
    has_counts = False
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Return the recall and precision of each pair.

        A third array, `pairs`, is 1 for each pair that counts in the mean, and 0 for the other pairs.
        """
        segments = pairing.rows_in_each_pair(pairing.annotations) + pairing.rows_in_each_pair(pairing.matches)
        # A threshold can leave a pair with no annotation and no match. Such a pair must not count in the mean.
        has_segments = (segments > 0).astype(float)
        recall = _covered_fraction(pairing.annotations, pairing.annotation_cover, pairing.pairs, if_empty=0)
        precision = _covered_fraction(pairing.matches, pairing.match_cover, pairing.pairs, if_empty=1)
        return {"recall": has_segments * recall, "precision": has_segments * precision, "pairs": has_segments}

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Return how much each match changes its pair's recall and precision, by scoring before and after adding it."""
        annotations, matches, pair = pairing.annotations, pairing.matches, pairing.matches.pair
        _, match, added = pairing.added_cover()

        def before_and_after(values: Ints) -> Ints:
            """Return each pair's cumulative sum of `values` before (row 0) and after (row 1) each match."""
            after = running_sums(pair, values)
            return np.stack([after - values, after])

        has_segments = before_and_after(np.ones_like(pair)) + pairing.rows_in_each_pair(annotations)[pair] > 0
        pairs = recall = precision = has_segments.astype(float)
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


def _covered_fraction(segments: Segments, cover: Cover, pairs: int, if_empty: float) -> Floats:
    """Return, for each pair, the covered fraction of its reference time multiplied by that of its query time."""
    reference, query = (
        ratio(sum_by_group(segments.pair, covered, pairs), sum_by_group(segments.pair, ranges.length, pairs), if_empty)
        for covered, ranges in ((cover.reference, segments.reference), (cover.query, segments.query))
    )
    return reference * query


LEVEL = Boxes()
