"""The file level: was the pair reported at all?"""

import numpy as np

from afbench.scoring.case import Case
from afbench.scoring.groups import Columns, Level, counted


def file_counts(case: Case) -> Columns:
    annotated, matched = case.count(case.annotations) > 0, case.count(case.matches) > 0
    found = {"tp": annotated & matched, "fp": matched & ~annotated, "fn": annotated & ~matched}
    return {name: pairs.astype(np.int64) for name, pairs in found.items()}


def score_files(case: Case) -> Level:
    return counted(case, file_counts(case))
