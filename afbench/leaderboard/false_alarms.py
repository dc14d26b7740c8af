"""Count a matcher's false alarms in the negative queries of a run.

A negative query is cut from a track that is not in the catalogue, so a match in it is normally a false alarm. So is a
match in the unannotated time of a long recording. A match is excused, which means that it is not counted, in two cases:

- The query's track really shares audio with the matched reference, as when both tracks contain the same drum loop.
  afbench checks this by comparing the audio.
- The user has listed the two tracks as related, with `--related`.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from afbench.audio.shared import shares_audio
from afbench.common.cache import content_hash, key_of
from afbench.common.names import id_of
from afbench.common.store import Store
from afbench.common.version import VERSION
from afbench.evaluation.shared_audio import MOST_STRONGEST, listed_alarms
from afbench.evaluation.unannotated import piece_at
from afbench.formats.reading import read_output
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.negative_audio import (
    all_spans,
    distinct_hours,
    in_negative_audio,
    longest_pause,
    negative_hours,
)
from afbench.leaderboard.results import FalseAlarm
from afbench.scoring.alarms import LONGEST_PAUSE
from afbench.scoring.budget import Alarms, joining_scores
from afbench.scoring.ranges import Floats
from afbench.tables.ids import as_known_ids

# Checking a match for shared audio is slow, so the matches are checked from the highest score downwards, and the check
# stops early. It normally stops after confirming twice as many false alarms as the budget allows, plus ten. The
# remaining matches score too low to affect the threshold. However large the budget is, the check stops after at most
# this many confirmed false alarms.
_MOST_CHECKED = 200
# The results list at most this many excused matches.
_MOST_LISTED = 100


@dataclass(frozen=True)
class Negatives:
    """The results of one setting of a matcher on the negative queries.

    Attributes:
        alarms: The matches that are counted as false alarms if their score reaches the threshold. If the matcher
            reports no match scores, every match is given a score of 0.
        has_scores: Whether the matcher reports match scores.
        threshold: The lowest threshold at which the matcher stays within the false-alarm budget. It is None if no
            threshold is needed, or if the matcher reports no match scores.
        is_within_budget: Whether the matcher can stay within the budget. This is always true for a matcher that reports
            match scores, because its threshold can be raised.
        pair_scores: One score for each query-reference pair that has a false alarm. It is the highest match score of
            that pair.
        strongest: The false alarms with the highest match scores.
        shared: The excused matches with the highest match scores.
        excused: The pairs of ids whose matches are excused. In each pair, the first id is a track outside the
            catalogue, and the second is a reference.
    """

    alarms: Alarms
    has_scores: bool
    threshold: float | None
    is_within_budget: bool
    pair_scores: np.ndarray
    strongest: list[FalseAlarm]
    shared: list[FalseAlarm]
    excused: frozenset[tuple[str, str]]

    def without_excused(self, matches: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
        """Return the `matches` on a `dataset` without the excused ones, which would otherwise be false positives.

        Only programmes and a condition that includes negative queries can have excused matches. For any other dataset,
        `matches` is returned unchanged.
        """
        if self.excused and dataset.condition.is_programme:
            sourced = in_negative_audio(matches, dataset)
            is_excused = [pair in self.excused for pair in zip(sourced["track"], sourced["reference_id"], strict=True)]
            return matches[~np.isin(np.arange(len(matches)), sourced["row"][np.array(is_excused, bool)])]
        if not (self.excused and dataset.condition.negatives and len(matches)):
            return matches
        excused_pairs = pd.DataFrame(sorted(self.excused), columns=["track", "reference_id"]).merge(dataset.chunks)
        reference_ids = as_known_ids(matches["reference_id"], dataset.audio.references.files)
        matched_pairs = pd.MultiIndex.from_arrays([matches["query_id"].astype(object), reference_ids])
        return matches[~matched_pairs.isin(pd.MultiIndex.from_frame(excused_pairs[["query_id", "reference_id"]]))]


class BudgetThresholds(NamedTuple):
    """Two lists of extra thresholds, at which a matcher is measured if the run has a false-alarm budget.

    The matcher is still ranked at a single threshold. A threshold of minus infinity accepts every match.

    Attributes:
        negatives: The matcher's results on the negative queries, from which the thresholds are derived.
        resampled: The thresholds that would have been chosen if the negative queries had been cut from other tracks, as
            estimated by a bootstrap. The F1 varies between these thresholds, and its confidence interval is widened to
            include that variation.
        curve: The thresholds for the plot of recall against false alarms.
    """

    negatives: Negatives
    resampled: Floats
    curve: Floats

    @classmethod
    def of(cls, negatives: Negatives, budget: Budget, best_threshold: float | None) -> Self:
        """Compute both lists of thresholds for a matcher.

        `best_threshold` is the threshold that tuning chose to maximise F1, ignoring the budget. The matcher's threshold
        is never lower than `best_threshold`, so the same limit is applied to the resampled thresholds.
        """
        resampled = negatives.alarms.resampled_thresholds(budget.per_hour)
        if not negatives.has_scores:
            return cls(negatives, np.full_like(resampled, -np.inf), np.array([-np.inf]))
        curve = [-np.inf if threshold is None else threshold for threshold in negatives.alarms.thresholds_of_a_curve()]
        if best_threshold is not None:
            resampled = resampled.clip(min=best_threshold)
        return cls(negatives, resampled, np.array(curve))


def count_false_alarms(outputs: Mapping[Dataset, Path], budget: Budget, out: Path) -> Negatives:
    """Count the false alarms of one setting, and find the threshold that keeps them within the budget.

    `outputs` maps each dataset of negative queries to its matches file. The checks for shared audio are cached in the
    run folder `out`.
    """
    datasets = list(outputs)
    tracks = pd.Index(sorted(set(all_spans(datasets)["track"])))
    hours = negative_hours(datasets)
    matches, has_scores = _read_negative_matches(outputs)
    candidates, candidate_of_match = _candidates(matches)
    is_shared = _find_shared(candidates, datasets, budget, hours, out)
    excused_rows = matches["row"][is_shared[candidate_of_match]]
    false_matches = matches[matches["is_first"] & ~matches["row"].isin(excused_rows)]

    pair_of_match = (
        false_matches.groupby(["dataset", "query_id", "reference_id"], sort=False).ngroup().to_numpy().astype(np.int64)
    )
    begin, end, score = (false_matches[column].to_numpy(float) for column in ("query_begin", "query_end", "score"))
    # Matches that overlap or nearly touch count as one false alarm. `joined_at` is the highest threshold at which each
    # match is merged into an earlier one.
    extra_pause = np.array([longest_pause(dataset) - LONGEST_PAUSE for dataset in datasets])
    joined_at = joining_scores(pair_of_match, begin, end + extra_pause[false_matches["dataset"].to_numpy(int)], score)
    # This is how many times, on average, each second of source audio occurs in the queries.
    repeats = max(hours / distinct_hours(datasets), 1)
    alarms = Alarms(
        score,
        joined_at,
        tracks.get_indexer(pd.Index(false_matches["track"])),
        len(tracks),
        hours,
        repeats,
    )
    threshold = alarms.threshold_for(budget.per_hour)
    strongest = false_matches.drop_duplicates(["track", "reference_id"])[:MOST_STRONGEST]
    references = {name for dataset in datasets for name in dataset.audio.references.files}
    excused = set(zip(candidates["track"][is_shared], candidates["reference_id"][is_shared], strict=True))
    for related_ids in budget.related:
        outside_catalogue = [track for track in related_ids if track not in references]
        excused.update(itertools.product(outside_catalogue, related_ids))
    _, best_match_of_pair = np.unique(pair_of_match, return_index=True)
    return Negatives(
        alarms=alarms,
        has_scores=has_scores,
        threshold=threshold if has_scores else None,
        is_within_budget=has_scores or threshold is None,
        pair_scores=score[best_match_of_pair],
        strongest=_records(strongest, datasets, has_scores=has_scores),
        shared=_records(candidates[is_shared][:_MOST_LISTED], datasets, has_scores=has_scores),
        excused=frozenset(excused),
    )


def with_shared_audio_in(outputs: Mapping[Dataset, Path], negatives: Negatives, budget: Budget, out: Path) -> Negatives:
    """Return a copy of `negatives` that also excuses the shared audio in the test programmes among `outputs`.

    The test programmes play other unknown music than the tuning programmes, so their matches need their own checks.
    """
    outputs = {dataset: output for dataset, output in outputs.items() if dataset.condition.is_programme}
    if not outputs:
        return negatives
    datasets = list(outputs)
    matches, has_scores = _read_negative_matches(outputs)
    candidates, _ = _candidates(matches)
    shared = candidates[_find_shared(candidates, datasets, budget, negative_hours(datasets), out)]
    return replace(
        negatives,
        shared=negatives.shared + _records(shared[:_MOST_LISTED], datasets, has_scores=has_scores),
        excused=negatives.excused.union(zip(shared["track"], shared["reference_id"], strict=True)),
    )


def _read_negative_matches(outputs: Mapping[Dataset, Path]) -> tuple[pd.DataFrame, bool]:
    """Read the matches in the negative audio of several datasets, and return them with whether they have scores.

    The matches are sorted by descending score. The column `dataset` holds each dataset's position in `outputs`.
    """
    tables = []
    has_scores = True
    rows_so_far = 0
    for number, (dataset, output) in enumerate(outputs.items()):
        table = read_output(output, "csv", references=dataset.audio.references.files)
        has_scores &= "score" in table or not len(table)
        sourced = in_negative_audio(table, dataset)
        tables.append(sourced.assign(dataset=number, row=sourced["row"] + rows_so_far))
        rows_so_far += len(table)
    matches = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    has_scores &= not matches["score"].isna().any()
    matches = matches if has_scores else matches.assign(score=0.0)
    matches = matches.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    # A match that could come from several chunks has been copied for each of them. Only the first copy may count as a
    # false alarm, so that the match is not counted several times.
    return matches.assign(is_first=~matches["row"].duplicated()), has_scores


def _candidates(matches: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Choose the matches to check for shared audio, and return them with the position among them of each match.

    Matches that have the same source and the same reference need only one check, which uses the one with the highest
    score.
    """
    candidate_of_match = (
        matches.groupby(["dataset", "query_id", "slot", "reference_id"], sort=False).ngroup().to_numpy()
    )
    return matches[~pd.Series(candidate_of_match).duplicated().to_numpy()], candidate_of_match


def _find_shared(
    candidates: pd.DataFrame, datasets: list[Dataset], budget: Budget, hours: float, out: Path
) -> np.ndarray:
    """Return a mask that is true for the `candidates` to excuse, because their tracks are related or share audio.

    The candidates are matches, and must be sorted by descending match score. Audio is compared only until enough false
    alarms have been confirmed for `hours` of audio. The remaining candidates are assumed not to share audio.
    """
    alarms_to_confirm = min(2 * budget.per_hour * hours + 10, _MOST_CHECKED)
    pairs = zip(candidates["track"], candidates["reference_id"], strict=True)
    is_shared = np.array([frozenset(pair) in budget.related for pair in pairs], bool)
    cache = Store(out / ".done" / "shared-audio", out)
    confirmed_alarms = 0
    for position in np.flatnonzero(~is_shared):
        if confirmed_alarms >= alarms_to_confirm:
            break
        match = candidates.iloc[position]
        is_shared[position] = _is_shared(match, datasets[match["dataset"]], cache)
        confirmed_alarms += bool(match["is_first"] and not is_shared[position])
    return is_shared


def _is_shared(match: pd.Series, dataset: Dataset, cache: Store) -> bool:
    """Return whether the audio that a match points to really occurs in the matched reference.

    The comparison uses the track that the query was cut from, because that track is undistorted. The result is stored
    in `cache`.
    """
    references = dataset.audio.references.files
    reference = references.get(match["reference_id"]) or references.get(id_of(match["reference_id"]))
    if reference is None or not match["file"]:
        return False

    # Find the part of the source track that corresponds to the matched part of the query. If the match lies outside the
    # chunk, use the chunk's whole excerpt.
    if pieces := dataset.pieces.get((match["query_id"], match["slot"])):
        first, last, source_begin, source_end = piece_at(pieces, match["query_begin"], match["query_end"])
        match = match.copy()
        match["chunk_begin"], match["chunk_end"] = first, last
        match["source_begin"], match["source_length"] = source_begin, source_end - source_begin
    chunk_seconds = match["chunk_end"] - match["chunk_begin"]
    span = np.clip([match["query_begin"], match["query_end"]], match["chunk_begin"], match["chunk_end"])
    fractions = (span - match["chunk_begin"]) / chunk_seconds if span[1] > span[0] else np.array([0, 1])
    begin, end = (match["source_begin"] + fractions * match["source_length"]).round(1).tolist()

    # The source track may be a faster or slower version of the reference. Estimate that speed from the match's times,
    # after undoing any change of tempo in the chunk. The estimate is NaN if the match has no reference times.
    query_seconds = max(match["query_end"] - match["query_begin"], 0.1)
    query_speed = (match["reference_end"] - match["reference_begin"]) / query_seconds
    speed = round(float(query_speed * chunk_seconds / match["source_length"]), 2)
    speeds = [speed] if np.isfinite(speed) else []
    source = dataset.folder / match["file"]

    def check(folder: Path) -> None:
        (folder / "finding").write_text("shared" if shares_audio(source, begin, end, reference, speeds) else "false")

    name = key_of(content_hash(source), content_hash(reference), begin, end, speeds)[:24]
    return (cache.get_or_make(name, {"afbench": VERSION}, check) / "finding").read_text() == "shared"


def _records(matches: pd.DataFrame, datasets: list[Dataset], *, has_scores: bool) -> list[FalseAlarm]:
    """Convert a table of matches to the records that `results.json` lists."""
    records = listed_alarms(matches if has_scores else matches.assign(score=np.nan))
    return [
        {"dataset": f"datasets/{datasets[number].folder.name}", **record}
        for number, record in zip(matches["dataset"], records, strict=True)
    ]
