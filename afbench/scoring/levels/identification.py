"""The `identification` scoring level, which measures how often the true reference is among a matcher's top choices.

Each annotation is one "trial", and the matches that compete to identify it are its "candidates". The metrics `top1`,
`top3` and `top10` are the fractions of trials in which the true reference is among the best 1, 3 or 10 references. The
metrics `exact` and `near` count only the top-1 hits that also give the right position in the reference, to within
0.25 s and 0.5 s respectively.

As the threshold on the match score is lowered, matches are accepted one by one. The "gain" of a match is the change in
the results at the moment when that match is accepted (see `Level.gains`).
"""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.common.numbers import format_number
from afbench.scoring.level import Columns, Level, Ratio, Ratios
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import (
    TICKS,
    Floats,
    Ints,
    TimeRanges,
    keys_between,
    overlap_lengths,
    overlapping_rows,
    ratio,
    running_sums,
)

_RANKS = {"top1": 1, "top3": 3, "top10": 10}
_TOLERANCES = {"exact": 0.25, "near": 0.5}  # These are the largest position errors that count as hits, in seconds.
_MAX_DISTINCT_LENGTHS = 12  # If the annotations have more distinct lengths than this, the lengths are binned.
# These are the lower edges of the bins, in seconds.
_LENGTH_BINS = (0, 2, 3, 5, 10, 20)


class Identification(Level):
    """A scoring level that ranks the references in each trial, and checks how high the true reference ranks.

    A reference is ranked by its best candidate. Candidates are ordered by the matcher's rank column if there is one,
    and then by match score, or by row order if there are no scores. A tie earns partial credit. For example, if the
    true reference ties with one other reference for first place, the trial counts as half a top-1 hit.
    """

    title = "Identification results"
    needs = ()
    needs_exact_times = True
    reads_candidates = True
    row = "annotation"
    headline = (*_RANKS, *_TOLERANCES)
    main_rate = found_rate = "top1"
    has_counts = False

    def regroup(self, pairing: Pairing) -> Pairing:
        """Tag each annotation with its length in the query, so that results are broken down by length."""
        seconds = np.round(pairing.annotations.query.length * pairing.unit / TICKS, 1)
        distinct, code = np.unique(seconds, return_inverse=True)
        names = [format_number(length) for length in distinct]
        if len(distinct) > _MAX_DISTINCT_LENGTHS:
            code = np.digitize(seconds, _LENGTH_BINS) - 1
            names = [*map("{}-{}".format, _LENGTH_BINS, _LENGTH_BINS[1:]), f"{_LENGTH_BINS[-1]}+"]
        if not seconds.any():
            return pairing
        return replace(pairing, tags=pairing.tags.with_one_more(code, [f"length:{name}s" for name in names]))

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Return each trial's credit, from 0 to 1, for `top1`, `top3`, `top10` and each position tolerance."""
        trials = len(pairing.annotations)
        candidates = _candidates(pairing)
        if pairing.rank is not None:
            # Combine the rank and the score into one number that orders the candidates as the matcher did.
            candidates["precedence"] = -pairing.rank[candidates["match"]]
            candidates["score"] = candidates.groupby(["precedence", "score"]).ngroup()
        references = candidates.groupby(["trial", "reference"], as_index=False).agg(
            {"score": "max", "is_true": "first"}
        )
        true_score = np.full(trials, np.nan)
        true_score[references["trial"][references["is_true"]]] = references["score"][references["is_true"]]
        ahead = np.bincount(references["trial"], references["score"] > true_score[references["trial"]], trials)
        # This count of tied references includes the true reference itself.
        tied = np.bincount(references["trial"], references["score"] == true_score[references["trial"]], trials)

        best = candidates[candidates["is_true"] & (candidates["score"] == true_score[candidates["trial"]])]
        best_count = np.bincount(best["trial"], minlength=trials)
        right_position = {
            name: ratio(np.bincount(best["trial"], is_in_position, trials), best_count, 0)
            for name, is_in_position in _is_in_position(pairing, best, options).items()
        }
        return _hits(ahead, tied, right_position) | {"trials": np.ones(trials, np.int64)}

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Return how much each match changes the hit counts when the threshold is lowered enough to accept it.

        A trial is scored again whenever it gets another candidate, and the difference is credited to that candidate.
        """
        candidates = _candidates(pairing).sort_values(["trial", "match"])
        trial, match = candidates["trial"].to_numpy(), candidates["match"].to_numpy()
        candidates["rank"] = 1 if pairing.rank is None else pairing.rank[match]
        ahead, tied, is_best, period = np.fromiter(_standings(candidates), (np.int64, 4), len(candidates)).T
        best_count = running_sums(period, is_best)
        right_position = {
            name: ratio(running_sums(period, is_best * is_in_position), best_count, 0)
            for name, is_in_position in _is_in_position(pairing, candidates, options).items()
        }
        continues_a_trial = np.diff(trial, prepend=-1) == 0
        matches = len(pairing.matches)
        gains = {
            name: np.bincount(match, hits - continues_a_trial * np.roll(hits, 1), matches)
            for name, hits in _hits(ahead, tied, right_position).items()
        }
        return self.ratios(gains | {"trials": np.zeros(matches)})

    def ratios(self, counts: Columns) -> Ratios:
        return {name: Ratio(hits, counts["trials"]) for name, hits in counts.items() if name != "trials"}

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        return {"trials": sums["trials"]}

    def overall_scores(self, pairing: Pairing, options: ScoringOptions) -> dict[str, float]:
        """Compute the detection rate at the allowed false-accept rate, and the equal error rate.

        A trial is detected if its top candidate is correct and reaches the threshold. A negative query is falsely
        accepted if any of its matches reaches the threshold. The detection rate is the fraction of trials that are
        detected, at the lowest allowed threshold. A threshold is allowed if the fraction of negative queries that it
        falsely accepts is at most `options.false_accept`. The equal error rate is taken where the fraction of missed
        trials and the fraction of false accepts cross.

        The result is empty unless there are annotations, negative queries and match scores.
        """
        if not pairing.negative_queries or pairing.score is None or not len(pairing.annotations):
            return {}
        candidates = _candidates(pairing)
        match_query = pairing.pair_query[pairing.matches.pair]
        trial_scores = candidates.groupby("trial")["score"].max()
        is_right = self.count(pairing, options)["top1"][trial_scores.index]
        in_negative_query = ~np.isin(match_query, pairing.pair_query[pairing.annotations.pair])
        negative_scores = pd.Series(pairing.score[in_negative_query]).groupby(match_query[in_negative_query]).max()
        thresholds = np.unique([*trial_scores, *negative_scores, np.inf])

        def reaching(scores: pd.Series, weights: Floats | None) -> np.ndarray:
            """Return the weighted number of `scores` that reach each threshold."""
            return np.cumsum(np.bincount(np.searchsorted(thresholds, scores), weights, len(thresholds))[::-1])[::-1]

        detected = reaching(trial_scores, is_right) / len(pairing.annotations)
        false_accepts = reaching(negative_scores, None) / max(pairing.negative_queries, len(negative_scores))
        return {
            f"detection_rate@{options.false_accept:g}": float(detected[false_accepts <= options.false_accept].max()),
            "equal_error_rate": float(np.maximum(1 - detected, false_accepts).min()),
        }


def _hits(ahead: np.ndarray, tied: np.ndarray, right_position: Columns) -> dict[str, Floats]:
    """Compute each trial's credit, from 0 to 1, for `top1`, `top3`, `top10` and each position tolerance.

    `ahead` is the number of references that rank ahead of the true one. `tied` is the number that tie with the true
    one, including itself, and is 0 if the true reference was not reported.

    Several candidates for the true reference may share its best score. For each tolerance, `right_position` is the
    fraction of those candidates whose position is close enough.
    """
    hits = {name: ratio(rank - ahead, tied, 0).clip(0, 1) for name, rank in _RANKS.items()}
    return hits | {name: hits["top1"] * fraction for name, fraction in right_position.items()}


def _is_in_position(pairing: Pairing, candidates: pd.DataFrame, options: ScoringOptions) -> Columns:
    """For each tolerance, return a mask of the candidates whose position error is within that tolerance."""
    errors = _position_errors(pairing, candidates["trial"].to_numpy(), candidates["match"].to_numpy())
    tolerances = _TOLERANCES | {f"within@{seconds}": seconds for seconds in options.tolerances}
    return {name: errors <= seconds + 1e-6 for name, seconds in tolerances.items()}


def _standings(candidates: pd.DataFrame) -> Iterator[tuple[int, int, bool, int]]:
    """Add each trial's candidates one at a time, and yield the standing of the true reference after each.

    A standing has four values:

    - The number of references that rank ahead of the true reference.
    - The number of references that tie with it, including itself.
    - Whether the new candidate is one of the true reference's best candidates so far.
    - A counter, `period`, which increases at each new trial and whenever the true reference gets a better candidate.
      The caller counts the best candidates from zero again whenever this counter changes.
    """
    columns = (candidates[name].tolist() for name in ("trial", "reference", "is_true", "rank", "score"))
    current_trial, period = None, 0
    for trial, reference, is_true, rank, score in zip(*columns, strict=True):
        if trial != current_trial:
            current_trial = trial
            period += 1
            true_key = None
            best_keys: dict[int, tuple[int, float]] = {}
            sorted_keys: list[tuple[int, float]] = []
        key = (rank, -score)
        previous = best_keys.get(reference)
        if previous is None or key < previous:
            if previous is not None:
                del sorted_keys[bisect_left(sorted_keys, previous)]
            insort(sorted_keys, key)
            best_keys[reference] = key
            if is_true:
                true_key = key
                period += 1
        if true_key is None:
            yield 0, 0, False, period
        else:
            ahead = bisect_left(sorted_keys, true_key)
            yield ahead, bisect_right(sorted_keys, true_key) - ahead, is_true and key == true_key, period


def _candidates(pairing: Pairing) -> pd.DataFrame:
    """Assign matches to trials, and return a table with a row for each trial and each of its candidates.

    If both the annotations and the matches have query times, a match is a candidate only for the trial that it overlaps
    most. Without times, a match competes in every trial of its query. The exception is a match to another reference
    that is really in the query. For example, if a query contains the references A and B, a match to A is not a
    candidate in B's trial.
    """
    annotations, matches = pairing.annotations, pairing.matches
    trial_query, match_query = pairing.pair_query[annotations.pair], pairing.pair_query[matches.pair]
    if annotations.query.length.any() and matches.query.length.any():
        trial_times = TimeRanges(trial_query, annotations.query.begin, annotations.query.end)
        match_times = TimeRanges(match_query, matches.query.begin, matches.query.end)
        trial, match = overlapping_rows(trial_times, match_times)
        is_true = annotations.pair[trial] == matches.pair[match]
        by_overlap = np.lexsort((trial, ~is_true, -overlap_lengths(trial_times[trial], match_times[match]), match))
        selected = by_overlap[np.diff(match[by_overlap], prepend=-1) != 0]
    else:
        trial, match = keys_between(match_query, trial_query, trial_query + 1)
        is_true = annotations.pair[trial] == matches.pair[match]
        is_annotated_pair = np.isin(matches.pair[match], annotations.pair)
        selected = np.flatnonzero(is_true | ~is_annotated_pair)
    scores = -matches.row.astype(float) if pairing.score is None else pairing.score
    match = match[selected]
    return pd.DataFrame(
        {
            "trial": trial[selected],
            "match": match,
            "reference": matches.pair[match],
            "score": scores[match],
            "is_true": is_true[selected],
        }
    )


def _position_errors(pairing: Pairing, trial: Ints, match: Ints) -> Floats:
    """Return the error, in seconds, of the position in the reference that each match gives for its trial.

    The error is measured at the middle of the query time that the annotation and the match have in common. The
    annotation and the match each imply a position in the reference for that moment, and the error is the distance
    between the two positions. The error is NaN if the annotation or the match has no times in the reference.
    """
    true_query, found_query = pairing.annotations.query[trial], pairing.matches.query[match]
    has_extent = found_query.length > 0
    begin = np.where(has_extent, np.maximum(true_query.begin, found_query.begin), true_query.begin)
    end = np.where(has_extent, np.minimum(true_query.end, found_query.end), true_query.end)
    middle = (begin + end) / 2

    def position(query: TimeRanges, reference: TimeRanges) -> Floats:
        speed = ratio(reference.length, query.length, np.nan)
        return np.where(reference.length > 0, reference.begin + speed * (middle - query.begin), np.nan)

    found = position(found_query, pairing.matches.reference[match])
    if pairing.offset is not None:
        found = pairing.offset[match] * TICKS / pairing.unit + middle
    return np.abs(found - position(true_query, pairing.annotations.reference[trial])) * pairing.unit / TICKS


LEVEL = Identification()
