"""Aggregate one scoring level's counts into result tables.

The input is a `Tally`, which holds counts such as true positives. Depending on the level, it has a row for each
query-reference pair, for each annotation or for each query. The output is an overall total and three tables: one by
pair, one by reference and one by tag. If the tally has a row for each query, one table by query replaces those three.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from afbench.scoring.level import COUNTS, map_ratios
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.tally import Tally


def level_scores(tally: Tally) -> LevelScores:
    """Build the result tables of one matcher at one scoring level from its counts."""
    level, pairing = tally.level, tally.pairing
    total_columns = _rows(tally, lambda values: values.sum(keepdims=True))
    total = {name: values[0].item() for name, values in total_columns.items()}
    total |= level.overall_scores(pairing, tally.options)
    if level.row == "query":
        queries = _frame(_rows(tally, lambda values: values), pairing.query_ids, "query_id")
        scores = LevelScores(total, queries=queries.iloc[np.unique(tally.annotation_rows)])
        return level.finish(scores, pairing, tally.options)

    pair = tally.row_pairs
    by_pair = _rows(tally, lambda values: np.bincount(pair, values, pairing.pairs))
    references = pairing.pair_reference[pair]
    by_reference = _rows(tally, lambda values: np.bincount(references, values, len(pairing.reference_ids)))
    by_tag = _rows(tally, lambda values: pairing.tags.sum_by_tag(values[tally.annotation_rows]))
    names = {
        "query_id": pairing.query_ids[pairing.pair_query],
        "reference_id": pairing.reference_ids[pairing.pair_reference],
        "tags": pairing.pair_tags,
    }
    texts = {name: pd.Series(values, dtype=object, copy=False) for name, values in names.items()}
    scores = LevelScores(
        total,
        tags=_frame(by_tag, pairing.tags.names, "tag"),
        references=_frame(by_reference, pairing.reference_ids, "reference_id"),
        pairs=pd.DataFrame({**texts, **by_pair}, copy=False),
    )
    if level.row == "annotation":
        # A level that counts annotations has no results for pairs and references that have no annotation.
        scores = replace(
            scores, references=scores.references.iloc[np.unique(references)], pairs=scores.pairs.iloc[np.unique(pair)]
        )
    return level.finish(scores, pairing, tally.options)


def _frame(columns: dict[str, np.ndarray], names: Any, index_name: str) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(names, dtype=object, name=index_name), copy=False)


def _rows(tally: Tally, aggregate: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
    """Compute the columns of one result table: metrics such as recall, counts such as TP, and any other metrics.

    `aggregate` sums the rows of the tally into the rows of the result table. For example, for the table by reference,
    it adds up all the rows that have the same reference.
    """
    level = tally.level
    sums = {name: aggregate(values).astype(values.dtype) for name, values in tally.counts.items()}
    means = level.rates(map_ratios(tally.ratios(pooled=False), aggregate))
    columns: dict[str, np.ndarray] = {name: means[name] for name in level.headline}
    if level.has_counts:
        columns |= {name: tally.as_reported(sums[name]) for name in COUNTS}
        columns |= {f"pooled_{name}": rates for name, rates in level.rates(level.ratios(sums)).items()}
    columns |= level.other_scores(sums, tally.options)
    return columns | means
