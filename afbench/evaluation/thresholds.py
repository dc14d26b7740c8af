"""What a matcher's score is worth: the precision-recall curve, and thresholds that are chosen without peeking."""

from typing import Any

import numpy as np
import pandas as pd

from afbench.evaluation.systems import Field, System
from afbench.scoring.groups import RATES, rates

_MOST_THRESHOLDS = 100


def threshold_scores(field: Field, system: System, precision: float, seed: int) -> dict[str, Any]:
    """`curve`, on all queries; `best` F and the most recall `at_precision`, chosen on half and scored on the rest.

    Empty if the matcher gives no score. A choice is None if no threshold qualifies.
    """
    case = system.case
    if case.score is None or not len(case.score):
        return {}
    half = np.random.default_rng(seed).permutation(len(field.query_ids)) % 2
    pair_half = half[system.rows][case.pair_query]
    thresholds = np.unique(case.score)
    if len(thresholds) > _MOST_THRESHOLDS:
        thresholds = np.unique(np.quantile(case.score, np.linspace(0, 1, _MOST_THRESHOLDS), method="nearest"))
    counts = np.array(
        [[np.bincount(pair_half, own, 2) for own in field.counts(case.above(low)).values()] for low in thresholds]
    )

    def curve(tp: np.ndarray, fp: np.ndarray, fn: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"threshold": thresholds, **rates(tp, fp, fn, field.weight)})

    tuning, held_out = (curve(*counts[:, :, side].T) for side in (0, 1))

    def chosen(goal: pd.Series) -> dict[str, float] | None:
        usable = len(field.query_ids) > 1 and (goal > 0).any()
        return {name: float(held_out[name].iloc[goal.argmax()]) for name in ("threshold", *RATES)} if usable else None

    return {
        "curve": curve(*counts.sum(axis=2).T).to_dict("records"),
        "best": chosen(tuning["f_score"]),
        "at_precision": chosen(tuning["recall"].where(tuning["precision"] >= precision, 0)),
    }
