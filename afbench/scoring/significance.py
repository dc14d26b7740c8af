"""Paired tests between two matchers on the same draws."""

import numpy as np

from afbench.scoring.confidence import Formula
from afbench.scoring.level import Share, Shares, map_shares
from afbench.scoring.ranges import Floats

SIGNIFICANT = 0.05
_SHUFFLES = 9_999
_SWAPS_AT_ONCE = 5_000_000


def p_values(one: Shares, other: Shares, formula: Formula, rate: str, seed: int) -> Floats:
    """For each group (columns), how often swapping the two's answers to random draws (rows) gives as large a
    difference.

    Ties count, so that identical matchers get 1.
    """
    ours, theirs = (map_shares(shares, lambda values: values.sum(axis=0)) for shares in (one, other))
    observed = np.abs(formula(ours)[rate] - formula(theirs)[rate])
    draws, rng = len(next(iter(one.values())).part), np.random.default_rng(seed)
    as_large, step = np.zeros(len(observed)), max(_SWAPS_AT_ONCE // max(draws, 1), 1)
    for done in range(0, _SHUFFLES, step):
        swapped = rng.integers(2, size=(min(step, _SHUFFLES - done), draws), dtype=np.int8).astype(float)
        first, second = {}, {}
        for name, share in one.items():
            part, whole = swapped @ (other[name].part - share.part), swapped @ (other[name].whole - share.whole)
            first[name] = Share(ours[name].part + part, ours[name].whole + whole, share.if_empty)
            second[name] = Share(theirs[name].part - part, theirs[name].whole - whole, share.if_empty)
        as_large += (np.abs(formula(first)[rate] - formula(second)[rate]) >= observed - 1e-12).sum(axis=0)
    return (as_large + 1) / (_SHUFFLES + 1)


def holm(p: Floats) -> Floats:
    """P-values corrected for their number (Holm, "A Simple Sequentially Rejective Multiple Test Procedure")."""
    order = np.argsort(p, kind="stable")
    corrected = np.empty(len(p))
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return corrected
