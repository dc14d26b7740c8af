"""A matcher's output, read and checked against the annotations."""

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, note
from afbench.evaluation.truth import Truth
from afbench.formats.reading import read_output
from afbench.scoring.options import ScoringOptions
from afbench.tables.columns import IDS, QUERY_RANGE, RANK, TIMES
from afbench.tables.ids import unify_ids
from afbench.tables.reader import Source

_SAMPLE = 500


def load_matches(truth: Truth, source: Source, options: ScoringOptions, *, times: bool) -> pd.DataFrame:
    """A matcher's output, with its ids spelt as the truth's are, and with higher scores the better ones."""
    references = truth.reference_ids.union(truth.annotations["reference_id"].cat.categories)
    matches = read_output(source, times=times, references=references)
    _reconcile(truth.annotations, matches)
    if "score" in matches:
        matches["score"] *= options.sign
        _check_direction(truth.annotations, matches, options)
        if RANK in matches:
            matches["score"] = _capped_by_rank(matches)
    elif len(matches) and options.min_score is not None:
        raise AfbenchError(f"{matches.attrs['name']} has no score column; add one, or leave out --min-score.")
    return matches


def _capped_by_rank(matches: pd.DataFrame) -> pd.Series:
    """No candidate scores above those ranked before it, or a threshold could drop the first and leave the second."""
    answer = ["query_id", *(column for column in QUERY_RANGE if column in matches)]
    best_at_each_rank = matches.groupby([*answer, RANK], observed=True)["score"].max()
    caps = best_at_each_rank.groupby(answer, observed=True).cummin().rename("cap")
    return matches.join(caps, on=[*answer, RANK])[["score", "cap"]].min(axis=1)


def _check_direction(annotations: pd.DataFrame, matches: pd.DataFrame, options: ScoringOptions) -> None:
    """Speak up if matches of annotated pairs have clearly worse scores than the others, by the Mann-Whitney test."""
    sample = matches.iloc[:: 1 + len(matches) // (4 * _SAMPLE)]
    nearby = annotations[annotations["query_id"].isin(sample["query_id"].unique())]
    annotated = set(zip(nearby["reference_id"], nearby["query_id"], strict=True))
    is_right = np.array(
        [pair in annotated for pair in zip(sample["reference_id"], sample["query_id"], strict=True)], bool
    )
    right, wrong = int(is_right.sum()), int((~is_right).sum())
    if not right or not wrong:
        return
    chance_that_right_is_higher = (sample["score"].rank().to_numpy()[is_right].mean() - (right + 1) / 2) / wrong
    standard_error = ((right + wrong + 1) / (12 * right * wrong)) ** 0.5
    if chance_that_right_is_higher < min(0.4, 0.5 - 2.5 * standard_error):
        cure = "leave out" if options.lower_is_better else "if it is a distance, add"
        direction = "higher" if options.lower_is_better else "lower"
        note(
            f"{matches.attrs['name']}: the score is {direction} for right "
            f"matches than for wrong ones; {cure} --lower-is-better (for run, lower_is_better in its file)."
        )


def _reconcile(annotations: pd.DataFrame, matches: pd.DataFrame) -> None:
    """Give both tables the same spelling of each id, and speak up if they seem not to belong together."""
    for column in IDS:
        unify_ids(annotations, matches, column)
    if annotations.empty or matches.empty:
        return
    name, other = matches.attrs["name"], annotations.attrs["name"]

    def share(annotated: str, matched: str) -> bool:
        return not set(annotations[annotated].cat.categories).isdisjoint(matches[matched].cat.categories)

    strange = [column for column in IDS if not share(column, column)]
    if len(strange) == len(IDS) and share(*IDS) and share(*reversed(IDS)):
        raise AfbenchError(f"{name}: query_id and reference_id look swapped against {other}; swap the two headers.")
    for column in strange:
        examples = f"{matches[column].iloc[0]!r} against {annotations[column].iloc[0]!r}"
        note(f"{name} shares no {column} with {other} ({examples}), so nothing can match. Are they from one dataset?")
    if not strange and all(column in frame for column in TIMES for frame in (annotations, matches)):
        _check_times(annotations, matches)


def _check_times(annotations: pd.DataFrame, matches: pd.DataFrame) -> None:
    name = matches.attrs["name"]
    if matches["query_end"].median() > 20 * annotations["query_end"].max() > 0:
        note(f"{name}: the times lie far beyond every annotation. They must be seconds, not milliseconds or samples.")
    sample = matches.head(_SAMPLE).astype(dict.fromkeys(IDS, object))
    nearby = annotations[annotations["query_id"].isin(sample["query_id"].unique())].head(4 * _SAMPLE)
    both = sample.merge(nearby[[*IDS, *TIMES]].astype(dict.fromkeys(IDS, object)), on=list(IDS), suffixes=("", "_true"))

    def overlap(found: str, true: str) -> pd.Series:
        return (both[f"{found}_begin"] < both[f"{true}_end_true"]) & (both[f"{found}_end"] > both[f"{true}_begin_true"])

    straight = (overlap("query", "query") & overlap("reference", "reference")).sum()
    crossed = (overlap("query", "reference") & overlap("reference", "query")).sum()
    if crossed >= max(3, 2 * straight):
        note(
            f"{name}: the query and reference times look swapped; they fit the annotations better the other way round."
        )
