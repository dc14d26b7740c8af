"""The events level: is one play reported as one play, with its boundaries in place?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.scoring.level import Columns, Level, Ratios, recall_and_precision
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.matching import Points, distances, event_counts, event_gains, hits
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, TimeRanges


class Events(Level):
    title = "Event results"

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        annotations, matches = pairing.annotations.query, pairing.matches.query
        counts = dict(event_counts(annotations, matches, options.min_iou, pairing.pairs))
        for window in options.windows:
            found = hits(_boundaries(annotations), _boundaries(matches), round(window * TICKS) // pairing.unit)
            counts[f"hits@{window}"] = np.bincount(np.tile(annotations.group, 2)[found], minlength=pairing.pairs)
        return counts

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        assert pairing.score is not None
        return event_gains(pairing.annotations.query, pairing.matches.query, pairing.score, options.min_iou)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        annotated_boundaries, matched_boundaries = 2 * (sums["tp"] + sums["fn"]), 2 * (sums["tp"] + sums["fp"])
        scores: dict[str, Floats] = {}
        for window in options.windows:
            hit = sums[f"hits@{window}"]
            ratios = recall_and_precision(tp=hit, fp=matched_boundaries - hit, fn=annotated_boundaries - hit)
            scores |= {f"boundary_{rate}@{window}": values for rate, values in self.rates(ratios).items()}
        return scores

    def finish(self, scores: LevelScores, pairing: Pairing, options: ScoringOptions) -> LevelScores:
        """Add the median deviations. They are over the pairs that are in both tables, and None if there is none."""
        annotated, matched = _boundaries(pairing.annotations.query), _boundaries(pairing.matches.query)
        scores = _with_medians(scores, pairing, "deviation_to_match", annotated, matched)
        return _with_medians(scores, pairing, "deviation_to_annotation", matched, annotated)


def _boundaries(ranges: TimeRanges) -> Points:
    """A begin can only be a begin, and an end an end, of the same pair."""
    return np.concatenate([2 * ranges.group, 2 * ranges.group + 1]), np.concatenate([ranges.begin, ranges.end])


def _with_medians(scores: LevelScores, pairing: Pairing, name: str, points: Points, others: Points) -> LevelScores:
    seconds = pd.Series(distances(points, others) * pairing.unit / TICKS, index=points[0] // 2).loc[np.isfinite]
    pair = seconds.index.to_numpy()

    def column(medians: Sequence[float], rows: pd.DataFrame) -> pd.DataFrame:
        values = [None if np.isnan(median) else round(median, 6) for median in medians]
        return rows.assign(**{name: pd.Series(values, index=rows.index, dtype=object)})

    def by(groups: Ints, rows: pd.DataFrame) -> pd.DataFrame:
        return column(seconds.groupby(groups).median().reindex(range(len(rows))).tolist(), rows)

    tagged = (pairing.annotations.pair[sets[pairing.tags.codes] > 0] for sets in pairing.tags.membership)
    return replace(
        scores,
        total={**scores.total, name: round(float(seconds.median()), 6) if len(seconds) else None},
        tags=column([seconds[np.isin(pair, pairs)].median() for pairs in tagged], scores.tags),
        references=by(pairing.pair_reference[pair], scores.references),
        pairs=by(pair, scores.pairs),
    )


LEVEL = Events()
