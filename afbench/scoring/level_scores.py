"""The result tables of one matcher at one scoring level."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from afbench.scoring.tags import length_tags


@dataclass(frozen=True, repr=False)
class LevelScores:
    """The results of one matcher at one scoring level. Metrics such as recall range from 0 to 1.

    There are two kinds of average. `recall` and `precision` are computed for each query-reference pair and then
    averaged. For `pooled_recall` and `pooled_precision`, the counts of all pairs are added up first. A table that does
    not apply to the level is an empty DataFrame.

    Attributes:
        total: The overall results, as a dict from the name of each metric or count to its value.
        tags: One row per tag. A tag labels the annotations that have a particular distortion.
        references: One row per reference.
        pairs: One row per query-reference pair.
        queries: One row per query. This table is filled only by the scoring level `structure`, which checks how the
            matcher divides each query among the references.
    """

    total: dict[str, Any]  # The values are numbers, except that the median of no values is None.
    tags: pd.DataFrame = field(default_factory=pd.DataFrame)
    references: pd.DataFrame = field(default_factory=pd.DataFrame)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    queries: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def lengths(self) -> pd.DataFrame:
        """Return the rows of `tags` that group the annotations by length.

        These rows exist only at the scoring level `identification`, which measures hit rates.
        """
        return self.tags.loc[length_tags(self.tags.index)].rename(index=lambda tag: tag.removeprefix("length:"))

    def __repr__(self) -> str:
        total = ", ".join(f"{name}={value:.4g}" for name, value in list(self.total.items())[:10] if value is not None)
        sizes = [f"{len(rows):,} {name}" for name, rows in vars(self).items() if name != "total" and len(rows)]
        return f"LevelScores({total}; {', '.join(sizes) or 'no other rows'})"
