"""The events level, which checks that each occurrence of a reference is reported once, with the right boundaries.

An "event" is one annotation or one match, and its "boundaries" are its begin and end times in the query. An
annotation's boundary counts as found if a match has a boundary close enough to it. The allowed distance, such as 0.5
seconds, is called the tolerance window.

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. The "gain"
of a match is the change in the counts when the threshold is lowered just enough to accept that match (see
`Level.gains`).
"""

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
    """A scoring level that assigns matches to annotations one to one, by their intersection over union in query time.

    It also measures how close the begin and end times of the matches are to those of the annotations.
    """

    title = "Event results"

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Count each pair's TP, FP and FN events, and the boundaries that are found within each tolerance window."""
        annotations, matches = pairing.annotations.query, pairing.matches.query
        counts = dict(event_counts(annotations, matches, options.min_iou, pairing.pairs))
        for window in options.windows:
            found = hits(_boundaries(annotations), _boundaries(matches), round(window * TICKS) // pairing.unit)
            counts[f"hits@{window}"] = np.bincount(np.tile(annotations.group, 2)[found], minlength=pairing.pairs)
        return counts

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count each match as a TP if accepting it lets one more annotation get a match, and otherwise as an FP."""
        assert pairing.score is not None
        return event_gains(pairing.annotations.query, pairing.matches.query, pairing.score, options.min_iou)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Compute the recall, precision and F-score of the boundaries for each tolerance window."""
        annotated_boundaries, matched_boundaries = 2 * (sums["tp"] + sums["fn"]), 2 * (sums["tp"] + sums["fp"])
        scores: dict[str, Floats] = {}
        for window in options.windows:
            hit = sums[f"hits@{window}"]
            ratios = recall_and_precision(tp=hit, fp=matched_boundaries - hit, fn=annotated_boundaries - hit)
            scores |= {f"boundary_{rate}@{window}": values for rate, values in self.rates(ratios).items()}
        return scores

    def finish(self, scores: LevelScores, pairing: Pairing, options: ScoringOptions) -> LevelScores:
        """Add two medians that measure how far the boundaries of the matches are from those of the annotations.

        `deviation_to_match` is measured from each boundary of an annotation to the nearest boundary of a match, and
        `deviation_to_annotation` is measured the other way round. Only query-reference pairs that have both annotations
        and matches contribute. A median is None if there is no such pair.
        """
        annotated, matched = _boundaries(pairing.annotations.query), _boundaries(pairing.matches.query)
        scores = _with_medians(scores, pairing, "deviation_to_match", annotated, matched)
        return _with_medians(scores, pairing, "deviation_to_annotation", matched, annotated)


def _boundaries(ranges: TimeRanges) -> Points:
    """Return the begin and end times of the ranges as points.

    A point is a group number and a time. Each query-reference pair has one group for its begin times and another for
    its end times, so that a begin time is never compared with an end time.
    """
    return np.concatenate([2 * ranges.group, 2 * ranges.group + 1]), np.concatenate([ranges.begin, ranges.end])


def _with_medians(scores: LevelScores, pairing: Pairing, name: str, points: Points, targets: Points) -> LevelScores:
    """Add a column `name` to every table, with the median seconds from each of `points` to the nearest target."""
    seconds = pd.Series(distances(points, targets) * pairing.unit / TICKS, index=points[0] // 2).loc[np.isfinite]
    pair = seconds.index.to_numpy()

    def with_column(medians: Sequence[float], rows: pd.DataFrame) -> pd.DataFrame:
        values = [None if np.isnan(median) else round(median, 6) for median in medians]
        return rows.assign(**{name: pd.Series(values, index=rows.index, dtype=object)})

    def with_group_medians(groups: Ints, rows: pd.DataFrame) -> pd.DataFrame:
        return with_column(seconds.groupby(groups).median().reindex(range(len(rows))).tolist(), rows)

    pairs_by_tag = (
        pairing.annotations.pair[set_has_tag[pairing.tags.codes] > 0] for set_has_tag in pairing.tags.membership
    )
    return replace(
        scores,
        total={**scores.total, name: round(float(seconds.median()), 6) if len(seconds) else None},
        tags=with_column([seconds[np.isin(pair, pairs)].median() for pairs in pairs_by_tag], scores.tags),
        references=with_group_medians(pairing.pair_reference[pair], scores.references),
        pairs=with_group_medians(pair, scores.pairs),
    )


LEVEL = Events()
