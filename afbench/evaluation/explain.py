"""The `explain` stage."""

import difflib
from dataclasses import dataclass
from typing import Unpack

import pandas as pd

from afbench.common.errors import AfbenchError, first_few
from afbench.common.files import PathLike
from afbench.evaluation.systems import load_benchmark
from afbench.scoring.breakdown import SegmentCounts, query_breakdown
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions, SecondsKeywords, spell_out_options
from afbench.scoring.ranges import TICKS
from afbench.tables.columns import TIMES
from afbench.tables.ids import respellings
from afbench.tables.reader import Source


@dataclass(frozen=True, repr=False)
class Explanation:
    """What each annotation and each match of one query adds to the seconds level.

    Attributes:
        query_id: The query.
    """

    query_id: str
    _segments: list[SegmentCounts]
    _unit: float  # the seconds in each of their units

    def to_frame(self) -> pd.DataFrame:
        """A row for each annotation and match, with its times and its TP, UP, FP and FN in seconds."""
        rows = []
        for one in self._segments:
            query, reference = one.segment.ranges
            numbers = (*reference, *query, *(one.counts.get(name, 0) for name in COUNTS))
            kind = "annotation" if one.is_annotation else "match"
            rows.append([one.segment.reference_id, kind, *(round(number * self._unit, 6) for number in numbers)])
        return pd.DataFrame(rows, columns=["reference_id", "kind", *TIMES, *COUNTS])

    def __repr__(self) -> str:
        totals = self.to_frame()[list(COUNTS)].sum()
        return f"Explanation({self.query_id}: {', '.join(f'{name.upper()} {totals[name]:g}' for name in COUNTS)})"


@spell_out_options
def explain(
    query_id: str,
    annotations: Source | None = None,
    matches: Source = "matches.csv",
    *,
    dataset: PathLike | None = None,
    **options: Unpack[SecondsKeywords],
) -> Explanation:
    """Show which seconds of one query counted as TP, FP, FN and UP.

    Args:
        query_id: The query.
        annotations, matches, dataset: As in `evaluate`.
        pex_compat, resolution, min_score, lower_is_better, best_claim, agreement: As in `evaluate`.

    Returns:
        What each annotation and match adds.

    Example:
        >>> afbench.explain("query0000", "annotations.csv", "matches.csv")
        Explanation(query0000: TP 41, UP 10, FP 6, FN 20)
    """
    rules, level = ScoringOptions.of(options), level_named("seconds")
    benchmark = load_benchmark(annotations, {"matches": matches}, dataset, [level], rules)
    benchmark.scorable([level])
    pairing = benchmark.tally(benchmark.systems[0], level).pairing
    known = pairing.query_ids.tolist()
    query_id = respellings([query_id], known, "The query").get(query_id, query_id)
    if query_id not in known:
        like = difflib.get_close_matches(query_id, known[:10_000]) or known
        raise AfbenchError(
            f"Neither file has the query {query_id!r}; choose one such as {first_few(like[:3]) or 'none'}."
        )
    return Explanation(
        query_id, query_breakdown(pairing, known.index(query_id), rules.pex_compat), pairing.unit / TICKS
    )
