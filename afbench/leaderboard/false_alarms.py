"""What a matcher claims in audio that has no answer, less the claims that turn out to be true."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from afbench.audio.shared import shares_audio
from afbench.common.cache import content_hash, key_of
from afbench.common.names import id_of
from afbench.common.store import Store
from afbench.common.version import VERSION
from afbench.evaluation.shared_audio import MOST_STRONGEST
from afbench.formats.reading import read_output
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.counting import with_ranges
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.results import FalseAlarm
from afbench.scoring.budget import Alarms, distinct_fraction, joining_scores
from afbench.scoring.ranges import Floats

# The check for shared audio goes down the scores until it has found twice the false alarms that the budget allows and
# ten more, which is as far as a resampled threshold reaches. It stops at this many in any case.
_MOST_CHECKED = 200
_MOST_LISTED = 100


@dataclass(frozen=True)
class Negatives:
    """One setting's answers to the negatives.

    Attributes:
        alarms: Its matches there, but for those in shared audio. Without scores they all have a score of 0.
        threshold: The lowest that keeps it within the budget. It is None if none is needed, or if it gives no scores.
        is_within_budget: False only for a matcher that gives no scores.
        pair_scores: The best score of each false pair of a query and a reference.
        strongest, shared: The strongest false alarms that remain, and the strongest matches in shared audio.
        excused: Each track outside the catalogue, with each reference that it shares audio with or is related to.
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
        """Drop the excused matches from a condition that has negatives of its own, since they are not false."""
        if not (self.excused and dataset.condition.negatives and len(matches)):
            return matches
        pairs = pd.DataFrame(sorted(self.excused), columns=["track", "reference_id"]).merge(dataset.chunks)
        claimed = pd.MultiIndex.from_frame(matches[["query_id", "reference_id"]].astype(object))
        return matches[~claimed.isin(pd.MultiIndex.from_frame(pairs[["query_id", "reference_id"]]))]


class BudgetThresholds(NamedTuple):
    """The further thresholds at which a matcher is measured under a budget. Minus infinity keeps every match.

    Attributes:
        negatives: The matcher's answers to the negatives, from which the thresholds were read.
        resampled: The thresholds that other tracks might have given, for the score's interval.
        curve: The thresholds on the plot of recall against false alarms.
    """

    negatives: Negatives
    resampled: Floats
    curve: Floats

    @classmethod
    def of(cls, negatives: Negatives, budget: Budget, best_threshold: float | None) -> Self:
        """Choose the thresholds for a matcher whose tuning for F1 gave `best_threshold`."""
        resampled = negatives.alarms.resampled_thresholds(budget.per_hour)
        if not negatives.has_scores:
            return cls(negatives, np.full_like(resampled, -np.inf), np.array([-np.inf]))
        curve = [-np.inf if threshold is None else threshold for threshold in negatives.alarms.thresholds_of_a_curve()]
        return cls(negatives, resampled if best_threshold is None else resampled.clip(best_threshold), np.array(curve))


def count_false_alarms(outputs: Mapping[Dataset, Path], budget: Budget, out: Path) -> Negatives:
    """Count the false alarms in `outputs`, which has the matches for each dataset of negatives in the run `out`."""
    datasets = list(outputs)
    chunks = pd.concat([dataset.chunks.assign(dataset=number) for number, dataset in enumerate(datasets)])
    tracks = pd.Index(sorted(set(chunks["track"])))
    tables = [_matches(dataset, outputs[dataset]).assign(dataset=number) for number, dataset in enumerate(datasets)]
    matches = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    has_scores = not matches["score"].isna().any()
    matches = _with_sources(matches if has_scores else matches.assign(score=0.0), chunks)
    matches = matches.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    matches["is_first"] = ~matches["row"].duplicated()

    hours = sum(sum(dataset.seconds.values()) for dataset in datasets) / 3600
    claim = matches.groupby(["dataset", "query_id", "slot", "reference_id"], sort=False).ngroup().to_numpy()
    claims = matches[~pd.Series(claim).duplicated().to_numpy()]  # the best of each, in the order of their numbers
    is_shared = _find_shared(claims, datasets, budget, min(2 * budget.per_hour * hours + 10, _MOST_CHECKED), out)
    false = matches[matches["is_first"] & ~matches["row"].isin(matches["row"][is_shared[claim]])]

    pair = false.groupby(["dataset", "query_id", "reference_id"], sort=False).ngroup().to_numpy().astype(np.int64)
    begin, end, score = (false[column].to_numpy(float) for column in ("query_begin", "query_end", "score"))
    joined_at = joining_scores(pair, begin, end, score)
    alarms = Alarms(
        score,
        joined_at,
        tracks.get_indexer(pd.Index(false["track"])),
        len(tracks),
        hours,
        max(hours / distinct_hours(datasets), 1),
    )
    threshold = alarms.threshold_for(budget.per_hour)
    strongest = false.drop_duplicates(["track", "reference_id"])[:MOST_STRONGEST]
    references = datasets[0].audio.references.files
    excused = set(zip(claims["track"][is_shared], claims["reference_id"][is_shared], strict=True))
    excused |= {(one, other) for pair in budget.related for one in pair for other in pair if one not in references}
    return Negatives(
        alarms,
        has_scores,
        threshold if has_scores else None,
        has_scores or threshold is None,
        score[np.unique(pair, return_index=True)[1]],
        _records(strongest, datasets, has_scores=has_scores),
        _records(claims[is_shared][:_MOST_LISTED], datasets, has_scores=has_scores),
        frozenset(excused),
    )


def distinct_hours(datasets: Sequence[Dataset]) -> float:
    """Return the hours of the queries of `datasets`, less the share that repeats a part of a track."""
    chunks = pd.concat([dataset.chunks for dataset in datasets], ignore_index=True)
    fraction = distinct_fraction(chunks["track"], chunks["source_begin"], chunks["source_length"])
    return fraction * sum(sum(dataset.seconds.values()) for dataset in datasets) / 3600


def _matches(dataset: Dataset, output: Path) -> pd.DataFrame:
    """Read matches into the same columns for every matcher. One that gives no times claims the whole query."""
    matches = read_output(output, "csv", references=dataset.audio.references.files)
    has_times = "query_end" in matches
    matches = with_ranges(matches, dataset.seconds).astype({"query_id": object, "reference_id": object})
    whole = {"query_begin": 0.0, "query_end": matches["query_id"].map(dataset.seconds).astype(float)}
    defaults: dict[str, Any] = whole | dict.fromkeys(("reference_begin", "reference_end", "score"), np.nan)
    return matches[["query_id", "reference_id"]].assign(
        **{column: matches.get(column, default) for column, default in defaults.items()}, has_times=has_times
    )


def _with_sources(matches: pd.DataFrame, chunks: pd.DataFrame) -> pd.DataFrame:
    """Give each match the columns of the chunk that it overlaps most, or else lies nearest to.

    A match without times is then repeated for each other chunk of its query, since any of them may be shared audio.
    """
    both = matches.assign(row=np.arange(len(matches))).merge(chunks, on=["dataset", "query_id"])
    overlap = np.minimum(both["query_end"], both["chunk_end"]) - np.maximum(both["query_begin"], both["chunk_begin"])
    both = both.iloc[np.lexsort((-overlap, both["row"]))]
    return both[~both["row"].duplicated() | ~both["has_times"]]


def _find_shared(claims: pd.DataFrame, datasets: list[Dataset], budget: Budget, enough: float, out: Path) -> np.ndarray:
    """Return which `claims`, the strongest first, are of related tracks or are found to be shared audio."""
    pairs = zip(claims["track"], claims["reference_id"], strict=True)
    is_shared = np.array([frozenset(pair) in budget.related for pair in pairs], bool)
    checks, false = Store(out / ".done" / "shared-audio", out), 0
    for position in np.flatnonzero(~is_shared):
        if false >= enough:
            break
        claim = claims.iloc[position]
        is_shared[position] = _is_shared(claim, datasets[claim["dataset"]], checks)
        false += bool(claim["is_first"] and not is_shared[position])
    return is_shared


def _is_shared(claim: pd.Series, dataset: Dataset, checks: Store) -> bool:
    """Compare the undistorted source of the claimed stretch with the reference. The finding is kept in `checks`."""
    references = dataset.audio.references.files
    if (reference := references.get(claim["reference_id"]) or references.get(id_of(claim["reference_id"]))) is None:
        return False
    seconds = claim["chunk_end"] - claim["chunk_begin"]
    within = np.clip([claim["query_begin"], claim["query_end"]], claim["chunk_begin"], claim["chunk_end"])
    shares = (within - claim["chunk_begin"]) / seconds if within[1] > within[0] else np.array([0, 1])
    begin, end = (claim["source_begin"] + shares * claim["source_length"]).round(1).tolist()
    claimed = (claim["reference_end"] - claim["reference_begin"]) / max(claim["query_end"] - claim["query_begin"], 0.1)
    speed = round(float(claimed * seconds / claim["source_length"]), 2)
    speeds = [speed] if np.isfinite(speed) else []
    source = dataset.folder / claim["file"]

    def check(folder: Path) -> None:
        (folder / "finding").write_text("shared" if shares_audio(source, begin, end, reference, speeds) else "false")

    name = key_of(content_hash(source), content_hash(reference), begin, end, speeds)[:24]
    return (checks.get_or_make(name, {"afbench": VERSION}, check) / "finding").read_text() == "shared"


def _records(claims: pd.DataFrame, datasets: list[Dataset], *, has_scores: bool) -> list[FalseAlarm]:
    return [
        FalseAlarm(
            dataset=f"datasets/{datasets[row['dataset']].folder.name}",
            query=row["query_id"],
            track=row["track"],
            reference=row["reference_id"],
            score=row["score"] if has_scores else None,
            query_begin=round(row["query_begin"], 3),
            query_end=round(row["query_end"], 3),
            reference_begin=None if np.isnan(row["reference_begin"]) else round(row["reference_begin"], 3),
        )
        for row in cast(list[dict[str, Any]], claims.to_dict("records"))
    ]
