"""The `files` scoring level, which checks only which references are reported for each query, and ignores times.

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. The "gain"
of a match is how the counts change when the threshold is lowered just enough to accept that match (see `Level.gains`).
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, recall_and_precision
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing


class Files(Level):
    """A scoring level that counts each query-reference pair once: as a true or false positive, or a false negative."""

    title = "Track results"
    needs = ()
    reads_times = False
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Count a pair as TP if it is annotated and matched, FP if only matched, and FN if only annotated."""
        is_annotated = pairing.rows_in_each_pair(pairing.annotations) > 0
        is_matched = pairing.rows_in_each_pair(pairing.matches) > 0
        return {
            "tp": (is_annotated & is_matched).astype(np.int64),
            "fp": (is_matched & ~is_annotated).astype(np.int64),
            "fn": (is_annotated & ~is_matched).astype(np.int64),
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Credit each pair's TP or FP to its highest-scoring match, since further matches change nothing."""
        pair = pairing.matches.pair
        is_first = np.zeros(len(pair), np.int64)
        is_first[np.unique(pair, return_index=True)[1]] = 1
        tp = is_first * (pairing.rows_in_each_pair(pairing.annotations)[pair] > 0)
        return recall_and_precision(tp, fp=is_first - tp, fn=-tp)


LEVEL = Files()
