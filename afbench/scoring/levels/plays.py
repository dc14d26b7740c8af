"""The `plays` scoring level, which counts the plays that were found in long recordings, as broadcast monitoring does.

A *play* is one annotation. A *report* is a run of a matcher's rows that name the same reference, with gaps of at most
`ScoringOptions.join` seconds. `afbench.scoring.reports` compares the two.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from afbench.scoring.level import Columns, Level, Ratios, recall_and_precision
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Floats, ratio
from afbench.scoring.reports import PlayReports


class Plays(Level):
    """A scoring level in which a found play is a TP, a missed play is an FN and a false report is an FP.

    A play is found if a report overlaps it. A report that overlaps no play is false. A report that overhangs a play by
    more than the join time finds that play, but also counts as a false report. It does so for each play that it
    overhangs, so one report of a whole recording cannot reach a precision above one half.
    """

    title = "Play results"
    row = "segment"

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Count the plays in the annotations' rows, and each stray report in the row of its first match."""
        compared = PlayReports(pairing, options.join)
        matches = len(pairing.matches)
        first_match = np.searchsorted(compared.report_of_row, np.flatnonzero(compared.is_stray))
        stray_lengths = np.bincount(first_match, compared.reports.length[compared.is_stray], matches)
        seconds = pairing.unit / TICKS

        def column(for_plays: np.ndarray, for_matches: np.ndarray | None = None) -> np.ndarray:
            return np.concatenate([for_plays, np.zeros(matches, np.int64) if for_matches is None else for_matches])

        return {
            "tp": column(compared.is_found),
            "fp": column(compared.is_overhung, np.bincount(first_match, minlength=matches)),
            "fn": column(~compared.is_found),
            "seconds_played": column(compared.plays.length) * seconds,
            "seconds_over": column(compared.excess_length, stray_lengths) * seconds,
            "seconds_under": column(compared.plays.length - compared.covered_length) * seconds,
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count the plays that each match finds, and the false reports that it adds or removes."""
        tp, fp = PlayReports(pairing, options.join).changes_by_match()
        return recall_and_precision(tp, fp, fn=-tp)

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        """Give the seconds that were wrongly reported and left unreported, and the fraction of seconds found."""
        played, under = sums["seconds_played"], sums["seconds_under"]
        return {
            "seconds_recall": ratio(played - under, played, 0),
            "seconds_over": sums["seconds_over"].round(6),
            "seconds_under": under.round(6),
        }

    def overall_scores(self, pairing: Pairing, options: ScoringOptions) -> dict[str, Any]:
        """Give the false reports per hour of recording, and the errors in the durations of the found plays."""
        compared = PlayReports(pairing, options.join)
        false_reports = int(compared.is_stray.sum() + compared.is_overhung.sum())
        return {
            "false_reports_per_hour": false_reports / pairing.hours if pairing.hours else None,
            **_error_quantiles(compared.duration_error[compared.is_found] * pairing.unit / TICKS),
        }

    def finish(self, scores: LevelScores, pairing: Pairing, options: ScoringOptions) -> LevelScores:
        """Add the errors in the durations to the table of tags."""
        compared = PlayReports(pairing, options.join)
        errors = compared.duration_error * pairing.unit / TICKS
        found_by_tag = (compared.is_found & (has_tag[pairing.tags.codes] > 0) for has_tag in pairing.tags.membership)
        by_tag = [_error_quantiles(errors[is_found]) for is_found in found_by_tag]
        columns = {name: np.array([row[name] for row in by_tag], object) for name in _error_quantiles(errors)}
        return replace(scores, tags=scores.tags.assign(**columns))


def _error_quantiles(errors: Floats) -> dict[str, float | None]:
    """Return the median of the signed `errors`, and the error that begins their worst tenth by absolute size.

    For example, the worst tenth of 30 errors is the three largest, and the third largest is returned with its sign.
    Both values are None if there are no errors.
    """
    if not len(errors):
        return {"duration_error_median": None, "duration_error_worst_tenth": None}
    largest_first = errors[np.lexsort((-errors, -np.abs(errors)))]
    return {
        "duration_error_median": round(float(np.median(errors)), 6),
        "duration_error_worst_tenth": round(float(largest_first[(len(errors) - 1) // 10]), 6),
    }


LEVEL = Plays()
