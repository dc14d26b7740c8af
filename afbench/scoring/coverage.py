"""The seconds score of Cortès et al., "BAF: An Audio Fingerprinting Dataset for Broadcast Monitoring"."""

import numpy as np

from afbench.scoring.case import Case
from afbench.scoring.groups import Columns, Level, counted
from afbench.scoring.intervals import TICKS, Ranges, overlaps, ratio, union_lengths


def coverage(reference: Ranges, estimate: Ranges, groups: int = 1) -> Columns:
    """For each group: the time covered by both (`tp`), by the estimate only (`fp`) and by the reference only (`fn`).

    Time that is covered twice counts once. `reports` of the estimate's ranges overlap `plays` of the reference's.
    """
    both = Ranges(*(np.concatenate([vars(side)[name] for side in (reference, estimate)]) for name in vars(reference)))
    annotated, matched, either = (union_lengths(ranges, groups) for ranges in (reference, estimate, both))
    plays, reports = (np.unique(rows) for rows in overlaps(reference, estimate))
    return {
        "tp": annotated + matched - either,
        "fp": either - annotated,
        "fn": either - matched,
        "plays": np.bincount(reference.group[plays], minlength=groups),
        "reports": np.bincount(estimate.group[reports], minlength=groups),
    }


def score_coverage(case: Case) -> Level:
    """F is F1. `match_ratio` is 1 if each play that was found is reported once, and 0 if none was found."""
    counts = coverage(case.annotations.query, case.matches.query, case.pairs)
    return counted(
        case, counts, 1, case.unit / TICKS, lambda sums: {"match_ratio": ratio(sums["reports"], sums["plays"], 0)}
    )
