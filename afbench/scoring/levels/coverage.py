"""The `coverage` scoring level, which compares query times and ignores the position in the reference.

It counts seconds of the query in the same way as Cortès et al., "BAF: An Audio Fingerprinting Dataset for Broadcast
Monitoring".

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. The "gain"
of a match is how the counts change when the threshold is lowered just enough to accept that match (see `Level.gains`).
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, recall_and_precision
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import added_lengths, ratio, union_lengths


class Coverage(Level):
    """A scoring level that measures how much query time is attributed to the right reference.

    Within each query-reference pair, time that is both annotated and matched is a true positive (TP). Time that is
    only matched is a false positive (FP), and time that is only annotated is a false negative (FN). Each moment counts
    once, however many annotations or matches cover it.
    """

    title = "Coverage results"
    counts_time = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Measure each pair's TP, FP and FN time. Also count its annotations and matches that overlap in the query."""
        annotations, matches = pairing.annotations.query, pairing.matches.query
        annotated, matched = union_lengths(annotations, pairing.pairs), union_lengths(matches, pairing.pairs)
        either = union_lengths(annotations.followed_by(matches), pairing.pairs)
        found_annotations, right_matches = map(np.unique, pairing.overlapping)
        return {
            "tp": annotated + matched - either,
            "fp": either - annotated,
            "fn": either - matched,
            "found_annotations": np.bincount(annotations.group[found_annotations], minlength=pairing.pairs),
            "right_matches": np.bincount(matches.group[right_matches], minlength=pairing.pairs),
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count the query time that each match adds to its pair: as TP where it is annotated, and otherwise as FP."""
        annotations, matches = pairing.annotations.query, pairing.matches.query
        fp = added_lengths(annotations.followed_by(matches))[len(annotations) :]
        tp = added_lengths(matches) - fp
        return recall_and_precision(tp, fp, fn=-tp)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Compute the match ratio: the number of correct matches divided by the number of found annotations.

        A match is correct, and an annotation is found, if the two are in the same pair and overlap in the query. The
        ratio is 1 if the matcher reports each annotation as one match, and higher if it splits annotations into several
        matches. It is 0 if no annotation was found.
        """
        return {"match_ratio": ratio(sums["right_matches"], sums["found_annotations"], 0)}


LEVEL = Coverage()
