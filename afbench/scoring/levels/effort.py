"""The `effort` scoring level, which counts the corrections that a person would have to make to a matcher's output.

The person is simulated, and reviews each query's matches in time order. A "policy" is a rule that adapts the threshold
after each correction, to save later corrections. The metrics are those of Valero-Mas and Iñesta, "Interactive user
correction of automatically detected onsets: approach and evaluation".

There are two policies, `threshold` and `percentile`, which `afbench.scoring.simulated_review` describes. Each match is
assigned to at most one annotation, and each annotation to at most one match, according to their overlap in the query.
The `events` scoring level, which counts whole annotations and matches, uses the same rule.

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. The "gain"
of a match is how the counts change when the threshold is lowered just enough to accept that match (see `Level.gains`).
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, map_ratios
from afbench.scoring.matching import candidate_rows, event_counts, event_gains
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, ratio
from afbench.scoring.simulated_review import ReviewedMatch, percentile_corrections, threshold_corrections, true_matches

_POLICIES = ("threshold", "percentile")


class Effort(Level):
    """A scoring level that counts the false matches to delete and the missed annotations to add.

    Matches below the threshold start out as rejected, but they can be accepted once a correction has lowered the
    threshold.
    """

    title = "Effort results"
    applies_threshold = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Count each pair's TP, FP and FN. If the matches have scores, also count each policy's corrections."""
        accepted = pairing.above(options.threshold).matches.query
        counts = dict(event_counts(pairing.annotations.query, accepted, options.min_iou, pairing.pairs))
        return counts if pairing.score is None else counts | _corrections(pairing, pairing.score, options)

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Return the same gains as the events level, except that a match below `--min-score` adds nothing."""
        assert pairing.score is not None
        gains = event_gains(pairing.annotations.query, pairing.matches.query, pairing.score, options.min_iou)
        is_accepted = pairing.score >= options.threshold
        return map_ratios(gains, lambda values: values * is_accepted)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Compute the effort ratios R_GT (relative to the ground truth) and R_TC (relative to the total corrections).

        R_GT is the number of corrections per annotation when the threshold is fixed. With no annotations, R_GT is
        simply the number of corrections.

        R_TC shows how much work a policy saves. It is the number of corrections with the policy, divided by the number
        with a fixed threshold. R_TC is 1 if the fixed threshold needs no corrections.
        """
        unaided = sums["fp"] + sums["fn"]
        annotations = sums["tp"] + sums["fn"]
        aided = {f"r_tc_{policy}": ratio(sums[policy], unaided, 1) for policy in _POLICIES if policy in sums}
        return {"r_gt": unaided / np.maximum(annotations, 1), **aided}


def _corrections(pairing: Pairing, scores: Floats, options: ScoringOptions) -> dict[str, Ints]:
    """Count the corrections in each pair under each policy. The threshold is reset at the start of every query."""
    pair, begin = pairing.matches.pair, pairing.matches.query.begin
    correct = true_matches(*candidate_rows(pairing.annotations.query, pairing.matches.query, options.min_iou), scores)
    # If no match is assigned to an annotation, no threshold can find it. The person must add it under either policy.
    findable = np.bincount(pair[list(correct)], minlength=pairing.pairs)
    with_no_candidate = pairing.rows_in_each_pair(pairing.annotations) - findable
    corrections = {policy: with_no_candidate.copy() for policy in _POLICIES}
    in_order = np.lexsort((-scores, begin, pairing.pair_query[pair]))
    query_starts = np.flatnonzero(np.diff(pairing.pair_query[pair[in_order]])) + 1
    for rows in np.split(in_order, query_starts):
        reviewed = [
            ReviewedMatch(begin[row] * pairing.unit / TICKS, scores[row], row in correct) for row in rows.tolist()
        ]
        by_threshold = list(threshold_corrections(reviewed, options.threshold))
        by_percentile = list(percentile_corrections(reviewed, options.threshold, options.review_window))
        np.add.at(corrections["threshold"], pair[rows[by_threshold]], 1)
        np.add.at(corrections["percentile"], pair[rows[by_percentile]], 1)
    return corrections


LEVEL = Effort()
