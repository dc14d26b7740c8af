"""The files level: was the pair reported at all?"""

import numpy as np

from afbench.scoring.level import Columns, Level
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


LEVEL = Files()
