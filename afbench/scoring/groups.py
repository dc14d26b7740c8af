"""From each pair's result to the REF, TAG and TOTAL rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from afbench.scoring.case import Case
from afbench.scoring.intervals import Floats, ratio

COUNTS = ("tp", "up", "fp", "fn")
RATES = ("recall", "precision", "f_score")
Columns = Mapping[str, np.ndarray]
TOOLKIT_WEIGHT = 9


@dataclass(frozen=True)
class Level:
    """One level's scores. Rates run from 0 to 1.

    `recall` and `precision` are means over pairs, and `pooled_recall` and `pooled_precision` come from summed counts.
    `tags` and `references` are indexed by name. A level that has no rows of some kind has an empty frame there.
    """

    total: dict[str, Any]
    tags: pd.DataFrame = field(default_factory=pd.DataFrame)
    references: pd.DataFrame = field(default_factory=pd.DataFrame)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    queries: pd.DataFrame = field(default_factory=pd.DataFrame)


def f_score(recall: ArrayLike, precision: ArrayLike, weight: float) -> Floats:
    """The harmonic mean in which precision counts `weight` times as much as recall; 0 when both are 0."""
    recall, precision = np.asarray(recall), np.asarray(precision)
    return ratio((1 + weight) * recall * precision, weight * recall + precision, 0)


def rates(tp: ArrayLike, fp: ArrayLike, fn: ArrayLike, weight: float) -> dict[str, Floats]:
    """Recall is 0 with nothing to find, and precision 1 with nothing claimed."""
    recall, precision = ratio(tp, np.add(tp, fn), 0), ratio(tp, np.add(tp, fp), 1)
    return {"recall": recall, "precision": precision, "f_score": f_score(recall, precision, weight)}


def grouped(case: Case, columns: Columns, finish: Callable[[Columns], Columns]) -> Level:
    """Sum `columns`, which hold a value for each pair, over every group, and `finish` the sums into rows.

    `finish` also gets the number of pairs summed, as `size`. A pair is added to a tag once for each
    of its annotations that has the tag.
    """
    columns = {**columns, "size": np.ones(case.pairs, dtype=np.int64)}
    membership, sets = case.tags.membership(), len(case.tags.sets)

    def rows(add: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        return dict(finish({name: add(values).astype(values.dtype) for name, values in columns.items()}))

    tags = rows(lambda values: membership @ np.bincount(case.tags.codes, values[case.annotations.pair], sets))
    references = rows(lambda values: np.bincount(case.pair_reference, values, len(case.reference_ids)))
    total = rows(lambda values: values.sum(keepdims=True))
    names = {
        "query_id": case.query_ids[case.pair_query],
        "reference_id": case.reference_ids[case.pair_reference],
        "tags": case.pair_tags,
    }
    texts = {name: pd.Series(values, dtype=object, copy=False) for name, values in names.items()}
    return Level(
        {name: values[0].item() for name, values in total.items()},
        pd.DataFrame(tags, index=pd.Index(case.tags.names, dtype=object, name="tag")),
        pd.DataFrame(references, index=pd.Index(case.reference_ids, dtype=object, name="reference_id"), copy=False),
        pd.DataFrame({**texts, **finish(columns)}, copy=False),
    )


def means(sums: Columns, weight: float) -> dict[str, Floats]:
    recall, precision = ratio(sums["recall"], sums["size"], 0), ratio(sums["precision"], sums["size"], 1)
    return {"recall": recall, "precision": precision, "f_score": f_score(recall, precision, weight)}


def counted(
    case: Case,
    counts: Columns,
    weight: float = TOOLKIT_WEIGHT,
    seconds_each: float = 1,
    more: Callable[[Columns], Columns] = lambda sums: {},
) -> Level:
    """The level whose pairs have these TP, FP, FN and UP. `more` makes further scores from other summed counts."""
    own = rates(counts["tp"], counts["fp"], counts["fn"], weight)

    def finish(sums: Columns) -> Columns:
        pooled = rates(sums["tp"], sums["fp"], sums["fn"], weight)
        return {
            **means(sums, weight),
            **{name: sums[name] if seconds_each == 1 else np.round(sums[name] * seconds_each, 6) for name in COUNTS},
            **{f"pooled_{name}": values for name, values in pooled.items()},
            **more(sums),
        }

    unknown = np.zeros(case.pairs, dtype=np.int64)
    return grouped(case, {"up": unknown, **counts, "recall": own["recall"], "precision": own["precision"]}, finish)
