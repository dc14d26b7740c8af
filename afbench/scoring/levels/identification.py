"""The identification level: for each annotation, a trial, is the true track the matcher's first choice?"""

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
_TOLERANCES = {"exact": 0.25, "near": 0.5}  # seconds
_MOST_LENGTHS = 12  # with more different lengths, they are binned
_LENGTH_BINS = (0, 2, 3, 5, 10, 20)


class Identification(Level):
    """Tracks are ranked by their best candidate's rank, then its score or else its row. A tie earns its chance."""

    title = "Identification results"
    needs = ()
    needs_exact_times = True
    reads_candidates = True
    row = "annotation"
    headline = (*_RANKS, *_TOLERANCES)
    main_rate = found_rate = "top1"
    has_counts = False

    def regroup(self, pairing: Pairing) -> Pairing:
        """Add a tag for each length of chunk."""
        seconds = np.round(pairing.annotations.query.length * pairing.unit / TICKS, 1)
        distinct, code = np.unique(seconds, return_inverse=True)
        names = [format_number(length) for length in distinct]
        if len(distinct) > _MOST_LENGTHS:
            code = np.digitize(seconds, _LENGTH_BINS) - 1
            names = [*map("{}-{}".format, _LENGTH_BINS, _LENGTH_BINS[1:]), f"{_LENGTH_BINS[-1]}+"]
        return (
            replace(pairing, tags=pairing.tags.with_one_more(code, [f"length:{name}s" for name in names]))
            if seconds.any()
            else pairing
        )

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        trials, candidates = len(pairing.annotations), _candidates(pairing)
        if pairing.rank is not None:  # one number that orders them as the matcher did
            candidates["precedence"] = -pairing.rank[candidates["match"]]
            candidates["score"] = candidates.groupby(["precedence", "score"]).ngroup()
        tracks = candidates.groupby(["trial", "reference"], as_index=False).agg({"score": "max", "is_true": "first"})
        true_score = np.full(trials, np.nan)
        true_score[tracks["trial"][tracks["is_true"]]] = tracks["score"][tracks["is_true"]]
        ahead = np.bincount(tracks["trial"], tracks["score"] > true_score[tracks["trial"]], trials)
        level_with = np.bincount(tracks["trial"], tracks["score"] == true_score[tracks["trial"]], trials)  # and itself

        best = candidates[candidates["is_true"] & (candidates["score"] == true_score[candidates["trial"]])]
        best_count = np.bincount(best["trial"], minlength=trials)
        in_place = {
            name: ratio(np.bincount(best["trial"], is_in_place, trials), best_count, 0)
            for name, is_in_place in _is_in_place(pairing, best, options).items()
        }
        return _hits(ahead, level_with, in_place) | {"trials": np.ones(trials, np.int64)}

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count each trial after each of its candidates, and take the differences."""
        candidates = _candidates(pairing).sort_values(["trial", "match"])
        trial, match = candidates["trial"].to_numpy(), candidates["match"].to_numpy()
        candidates["rank"] = 1 if pairing.rank is None else pairing.rank[match]
        ahead, level_with, is_best, period = np.fromiter(_standings(candidates), (np.int64, 4), len(candidates)).T
        best_count = running_sums(period, is_best)
        in_place = {
            name: ratio(running_sums(period, is_best * is_in_place), best_count, 0)
            for name, is_in_place in _is_in_place(pairing, candidates, options).items()
        }
        continues_a_trial, matches = np.diff(trial, prepend=-1) == 0, len(pairing.matches)
        gains = {
            name: np.bincount(match, hits - continues_a_trial * np.roll(hits, 1), matches)
            for name, hits in _hits(ahead, level_with, in_place).items()
        }
        return self.ratios(gains | {"trials": np.zeros(matches)})

    def ratios(self, counts: Columns) -> Ratios:
        return {name: Ratio(hits, counts["trials"]) for name, hits in counts.items() if name != "trials"}

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        return {"trials": sums["trials"]}

    def overall_scores(self, pairing: Pairing, options: ScoringOptions) -> dict[str, float]:
        """With negatives and scores: the share of trials that are right and accepted, against false accepts.

        A negative is falsely accepted if its best match reaches the threshold.
        """
        if not pairing.negative_queries or pairing.score is None or not len(pairing.annotations):
            return {}
        candidates, match_query = _candidates(pairing), pairing.pair_query[pairing.matches.pair]
        trial_scores = candidates.groupby("trial")["score"].max()
        is_right = self.count(pairing, options)["top1"][trial_scores.index]
        of_a_negative = ~np.isin(match_query, pairing.pair_query[pairing.annotations.pair])
        negative_scores = pd.Series(pairing.score[of_a_negative]).groupby(match_query[of_a_negative]).max()
        thresholds = np.unique([*trial_scores, *negative_scores, np.inf])

        def reaching(scores: pd.Series, weights: Floats | None) -> np.ndarray:
            return np.cumsum(np.bincount(np.searchsorted(thresholds, scores), weights, len(thresholds))[::-1])[::-1]

        detected = reaching(trial_scores, is_right) / len(pairing.annotations)
        false_accepts = reaching(negative_scores, None) / max(pairing.negative_queries, len(negative_scores))
        return {
            f"detection_rate@{options.false_accept:g}": float(detected[false_accepts <= options.false_accept].max()),
            "equal_error_rate": float(np.maximum(1 - detected, false_accepts).min()),
        }


def _hits(ahead: np.ndarray, level_with: np.ndarray, in_place: Columns) -> dict[str, Floats]:
    """Compute each kind of hit from the numbers of tracks that are ahead of the true track and level with it.

    `in_place` gives, for each tolerance, the fraction of the true track's best candidates that lie within it.
    """
    hits = {name: ratio(rank - ahead, level_with, 0).clip(0, 1) for name, rank in _RANKS.items()}
    return hits | {name: hits["top1"] * fraction for name, fraction in in_place.items()}


def _is_in_place(pairing: Pairing, candidates: pd.DataFrame, options: ScoringOptions) -> Columns:
    """Test each candidate's place in the reference against each tolerance."""
    errors = _place_errors(pairing, candidates["trial"].to_numpy(), candidates["match"].to_numpy())
    tolerances = _TOLERANCES | {f"within@{seconds}": seconds for seconds in options.tolerances}
    return {name: errors <= seconds + 1e-6 for name, seconds in tolerances.items()}


def _standings(candidates: pd.DataFrame) -> Iterator[tuple[int, int, bool, int]]:
    """Add each trial's candidates one at a time, and yield the standing of the true track after each.

    A standing is the number of tracks ahead of the true track; the number level with it, itself included; whether the
    candidate is one of its best so far; and a period, which advances whenever its best candidates are replaced.
    """
    columns = (candidates[name].tolist() for name in ("trial", "reference", "is_true", "rank", "score"))
    current_trial, period = None, 0
    for trial, track, is_true, rank, score in zip(*columns, strict=True):
        if trial != current_trial:
            current_trial, period, true_key = trial, period + 1, None
            best_keys: dict[int, tuple[int, float]] = {}
            sorted_keys: list[tuple[int, float]] = []
        key, previous = (rank, -score), best_keys.get(track)
        if previous is None or key < previous:
            if previous is not None:
                del sorted_keys[bisect_left(sorted_keys, previous)]
            insort(sorted_keys, key)
            best_keys[track] = key
            if is_true:
                true_key, period = key, period + 1
        if true_key is None:
            yield 0, 0, False, period
        else:
            ahead = bisect_left(sorted_keys, true_key)
            yield ahead, bisect_right(sorted_keys, true_key) - ahead, is_true and key == true_key, period


def _candidates(pairing: Pairing) -> pd.DataFrame:
    """A row for each trial and each match that is a candidate for it."""
    annotations, matches = pairing.annotations, pairing.matches
    trial_query, match_query = pairing.pair_query[annotations.pair], pairing.pair_query[matches.pair]
    if annotations.query.length.any() and matches.query.length.any():
        trial_times = TimeRanges(trial_query, annotations.query.begin, annotations.query.end)
        match_times = TimeRanges(match_query, matches.query.begin, matches.query.end)
        trial, match = overlapping_rows(trial_times, match_times)
        is_true = annotations.pair[trial] == matches.pair[match]
        most_first = np.lexsort((trial, ~is_true, -overlap_lengths(trial_times[trial], match_times[match]), match))
        kept = most_first[np.diff(match[most_first], prepend=-1) != 0]
    else:
        trial, match = keys_between(match_query, trial_query, trial_query + 1)
        is_true = annotations.pair[trial] == matches.pair[match]
        answers_another_trial = np.isin(matches.pair[match], annotations.pair)
        kept = np.flatnonzero(is_true | ~answers_another_trial)
    scores = -matches.row.astype(float) if pairing.score is None else pairing.score
    match = match[kept]
    return pd.DataFrame(
        {
            "trial": trial[kept],
            "match": match,
            "reference": matches.pair[match],
            "score": scores[match],
            "is_true": is_true[kept],
        }
    )


def _place_errors(pairing: Pairing, trial: Ints, match: Ints) -> Floats:
    """In seconds, how far apart the reference times are that the two give to the middle of their overlap in the query.

    NaN where either gives no place.
    """
    true_query, found_query = pairing.annotations.query[trial], pairing.matches.query[match]
    has_extent = found_query.length > 0
    begin = np.where(has_extent, np.maximum(true_query.begin, found_query.begin), true_query.begin)
    end = np.where(has_extent, np.minimum(true_query.end, found_query.end), true_query.end)
    middle = (begin + end) / 2

    def place(query: TimeRanges, reference: TimeRanges) -> Floats:
        speed = ratio(reference.length, query.length, np.nan)
        return np.where(reference.length > 0, reference.begin + speed * (middle - query.begin), np.nan)

    found = place(found_query, pairing.matches.reference[match])
    if pairing.offset is not None:
        found = pairing.offset[match] * TICKS / pairing.unit + middle
    return np.abs(found - place(true_query, pairing.annotations.reference[trial])) * pairing.unit / TICKS


LEVEL = Identification()
