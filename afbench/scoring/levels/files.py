"""The files level: was the pair reported at all?"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, recall_and_precision
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing


class Files(Level):
    title = "Track results"
    needs = ()
    reads_times = False
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        is_annotated = pairing.rows_in_each_pair(pairing.annotations) > 0
        is_matched = pairing.rows_in_each_pair(pairing.matches) > 0
        return {
            "tp": (is_annotated & is_matched).astype(np.int64),
            "fp": (is_matched & ~is_annotated).astype(np.int64),
            "fn": (is_annotated & ~is_matched).astype(np.int64),
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count only the first match of each pair."""
        pair = pairing.matches.pair
        is_first = np.zeros(len(pair), np.int64)
        is_first[np.unique(pair, return_index=True)[1]] = 1
        tp = is_first * (pairing.rows_in_each_pair(pairing.annotations)[pair] > 0)
        return recall_and_precision(tp, fp=is_first - tp, fn=-tp)


LEVEL = Files()
