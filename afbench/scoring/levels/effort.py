"""The effort level: the work that a matcher's output leaves for a person."""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, map_ratios
from afbench.scoring.matching import candidate_rows, event_counts, event_gains
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, ratio
from afbench.scoring.review import ReviewedMatch, percentile_corrections, threshold_corrections, true_matches

_POLICIES = ("threshold", "percentile")


class Effort(Level):
    """Matches under the threshold start as rejected, and a correction can bring them back."""

    title = "Effort results"
    applies_threshold = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        accepted = pairing.above(options.threshold).matches.query
        counts = dict(event_counts(pairing.annotations.query, accepted, options.min_iou, pairing.pairs))
        return counts if pairing.score is None else counts | _corrections(pairing, pairing.score, options)

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count as the events level does, except that a match under `--min-score` gains nothing."""
        assert pairing.score is not None
        gains = event_gains(pairing.annotations.query, pairing.matches.query, pairing.score, options.min_iou)
        is_accepted = pairing.score >= options.threshold
        return map_ratios(gains, lambda values: values * is_accepted)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """R_GT is the corrections for each annotation. R_TC is the corrections with a policy's help over those without.

        With no annotation, R_GT is the number of corrections. With nothing to correct, R_TC is 1.
        """
        unaided, annotations = sums["fp"] + sums["fn"], sums["tp"] + sums["fn"]
        aided = {f"r_tc_{policy}": ratio(sums[policy], unaided, 1) for policy in _POLICIES if policy in sums}
        return {"r_gt": unaided / np.maximum(annotations, 1), **aided}


def _corrections(pairing: Pairing, scores: Floats, options: ScoringOptions) -> dict[str, Ints]:
    """The corrections in each pair under each policy. Every query starts again from the threshold."""
    pair, begin = pairing.matches.pair, pairing.matches.query.begin
    true = true_matches(*candidate_rows(pairing.annotations.query, pairing.matches.query, options.min_iou), scores)
    with_no_candidate = pairing.rows_in_each_pair(pairing.annotations) - np.bincount(
        pair[list(true)], minlength=pairing.pairs
    )
    corrections = {policy: with_no_candidate.copy() for policy in _POLICIES}
    in_order = np.lexsort((-scores, begin, pairing.pair_query[pair]))
    for rows in np.split(in_order, np.flatnonzero(np.diff(pairing.pair_query[pair[in_order]])) + 1):
        met = [ReviewedMatch(begin[row] * pairing.unit / TICKS, scores[row], row in true) for row in rows.tolist()]
        by_threshold = list(threshold_corrections(met, options.threshold))
        by_percentile = list(percentile_corrections(met, options.threshold, options.review_window))
        np.add.at(corrections["threshold"], pair[rows[by_threshold]], 1)
        np.add.at(corrections["percentile"], pair[rows[by_percentile]], 1)
    return corrections


LEVEL = Effort()
