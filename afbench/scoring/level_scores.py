"""What scoring at one level gives."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from afbench.scoring.tags import length_tags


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

    total: dict[str, Any]  # numbers, by the names that the level gives them; a median of nothing is None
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
