"""From a level's counts to its rows: for each pair, REF, TAG and TOTAL."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from afbench.scoring.level import COUNTS, map_shares
from afbench.scoring.tags import length_tags
from afbench.scoring.tally import Tally


@dataclass(frozen=True, repr=False)
class LevelScores:
    """One level's scores. Rates run from 0 to 1.

    `recall` and `precision` are means over pairs, and `pooled_recall` and `pooled_precision` come from summed counts.
    A level that has no rows of some kind has an empty DataFrame there.

    Attributes:
        total: The scores of everything together.
        tags: A row for each tag.
        references: A row for each reference.
        pairs: A row for each pair of a query and a reference.
        queries: A row for each query, at the structure level.
    """

    total: dict[str, Any]
    tags: pd.DataFrame = field(default_factory=pd.DataFrame)
    references: pd.DataFrame = field(default_factory=pd.DataFrame)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    queries: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def lengths(self) -> pd.DataFrame:
        """A row for each length of chunk, at the identification level. They are among the tags too."""
        return self.tags.loc[length_tags(self.tags.index)].rename(index=lambda tag: tag.removeprefix("length:"))

    def __repr__(self) -> str:
        total = ", ".join(f"{name}={value:.4g}" for name, value in list(self.total.items())[:10] if value is not None)
        sizes = [f"{len(rows):,} {name}" for name, rows in vars(self).items() if name != "total" and len(rows)]
        return f"LevelScores({total}; {', '.join(sizes) or 'no other rows'})"


def level_scores(tally: Tally) -> LevelScores:
    level, pairing = tally.level, tally.pairing
    total = {name: values[0].item() for name, values in _rows(tally, lambda v: v.sum(keepdims=True)).items()}
    total |= level.overall_scores(pairing, tally.options)
    if level.row == "query":
        queries = _frame(_rows(tally, lambda values: values), pairing.query_ids, "query_id")
        scores = LevelScores(total, queries=queries.iloc[np.unique(tally.annotation_rows)])
        return level.finish(scores, pairing, tally.options)

    pair = np.arange(pairing.pairs) if level.row == "pair" else pairing.annotations.pair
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
    if level.row == "annotation":  # a pair or a reference that is only matched has no row
        scores = replace(
            scores, references=scores.references.iloc[np.unique(references)], pairs=scores.pairs.iloc[np.unique(pair)]
        )
    return level.finish(scores, pairing, tally.options)


def _frame(columns: dict[str, np.ndarray], names: Any, kind: str) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(names, dtype=object, name=kind), copy=False)


def _rows(tally: Tally, add: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
    """Every score of each group. `add` sums a value for each of the tally's rows into one for each group."""
    level = tally.level
    sums = {name: add(values).astype(values.dtype) for name, values in tally.counts.items()}
    means = level.rates(map_shares(tally.shares(pooled=False), add))
    columns: dict[str, np.ndarray] = {name: means[name] for name in level.headline}
    if level.has_counts:
        columns |= {name: tally.as_reported(sums[name]) for name in COUNTS}
        columns |= {f"pooled_{name}": rates for name, rates in level.rates(level.shares(sums)).items()}
    columns |= level.other_scores(sums, tally.options)
    return columns | means
