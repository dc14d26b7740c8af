"""The `explain` command, which shows how each annotation and match of one query was scored."""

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
    """How many seconds of each annotation and match in one query were scored as right, wrong or missed.

    Attributes:
        query_id: The id of the query.
    """

    query_id: str
    _segments: list[SegmentCounts]
    _unit: float  # This is the length of the segments' time unit, in seconds.

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with one row per annotation and match: its times, and its TP, UP, FP and FN seconds."""
        rows = []
        for scored in self._segments:
            query, reference = scored.segment.ranges
            numbers = (*reference, *query, *(scored.counts.get(name, 0) for name in COUNTS))
            kind = "annotation" if scored.is_annotation else "match"
            rows.append([scored.segment.reference_id, kind, *(round(number * self._unit, 6) for number in numbers)])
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
    """Show which seconds of one query counted as true positive, false positive, false negative and unknown positive.

    These are abbreviated TP, FP, FN and UP. An unknown positive names the right reference but the wrong position in it.

    Args:
        query_id: The id of the query to explain.
        annotations, matches, dataset: See `evaluate`.
        pex_compat, resolution, min_score, lower_is_better, best_claim, agreement: See `evaluate`.

    Returns:
        The contribution of each annotation and match to the counts.

    Example:
        >>> afbench.explain("query0000", "annotations.csv", "matches.csv")
        Explanation(query0000: TP 41, UP 10, FP 6, FN 20)
    """
    scoring_options = ScoringOptions.of(options)
    level = level_named("seconds")
    benchmark = load_benchmark(annotations, {"matches": matches}, dataset, [level], scoring_options)
    benchmark.scorable([level])  # This raises an error if a table lacks the times that the level needs.
    pairing = benchmark.tally(benchmark.systems[0], level).pairing
    known_ids = pairing.query_ids.tolist()
    query_id = respellings([query_id], known_ids, "The query").get(query_id, query_id)
    if query_id not in known_ids:
        similar = difflib.get_close_matches(query_id, known_ids[:10_000]) or known_ids
        raise AfbenchError(
            f"The query {query_id!r} is in neither the annotations nor the matches; "
            f"choose one such as {first_few(similar[:3]) or 'none'}."
        )
    return Explanation(
        query_id, query_breakdown(pairing, known_ids.index(query_id), scoring_options.pex_compat), pairing.unit / TICKS
    )
