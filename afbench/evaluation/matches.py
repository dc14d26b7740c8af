"""Read a matcher's output, and check it against the annotations for common mistakes.

The checks look for swapped columns, ids from a different dataset, times in the wrong unit, and match scores that are
worse for correct matches than for wrong ones.
"""

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, note
from afbench.evaluation.truth import Truth
from afbench.formats.reading import read_output
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TimeRanges, overlapping_rows, ticks
from afbench.scoring.tally import LONG_RECORDING
from afbench.tables.columns import IDS, QUERY_RANGE, RANK, TIMES
from afbench.tables.ids import unify_ids
from afbench.tables.reader import Source

# To stay fast on large tables, the check of the times reads at most this many matches, and four times as many
# annotations. The check of the match scores reads at most four times this many matches.
_SAMPLE_ROWS = 500


def load_matches(truth: Truth, source: Source, options: ScoringOptions, *, times: bool) -> pd.DataFrame:
    """Read a matcher's output, and prepare it for scoring.

    If the output and the annotations spell an id differently, both tables are given the same spelling. If lower match
    scores are better, the scores are negated, so that higher is always better.
    """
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
    """Return the match scores, lowered where necessary so that no candidate outscores a better-ranked one.

    Some matchers report a ranked list of candidates for each query. Without this cap, a threshold could reject the
    matcher's first choice and still accept its second.
    """
    list_key = ["query_id", *(column for column in QUERY_RANGE if column in matches)]
    best_at_each_rank = matches.groupby([*list_key, RANK], observed=True)["score"].max()
    caps = best_at_each_rank.groupby(list_key, observed=True).cummin().rename("cap")
    return matches.join(caps, on=[*list_key, RANK])[["score", "cap"]].min(axis=1)


def _check_direction(annotations: pd.DataFrame, matches: pd.DataFrame, options: ScoringOptions) -> None:
    """Warn if correct matches have clearly worse scores than incorrect ones, according to a Mann-Whitney U test.

    That usually means that `--lower-is-better` is missing, or is set by mistake. A match is taken as correct if its
    query-reference pair has an annotation. In a long recording, most chance matches to a reference are far from its
    plays, so the match must also overlap one of those annotations.
    """
    sample = matches.iloc[:: 1 + len(matches) // (4 * _SAMPLE_ROWS)]
    relevant = annotations[annotations["query_id"].isin(sample["query_id"].unique())]
    annotated = set(zip(relevant["reference_id"], relevant["query_id"], strict=True))
    is_right = np.array(
        [pair in annotated for pair in zip(sample["reference_id"], sample["query_id"], strict=True)], bool
    )
    if "query_end" in sample and "query_end" in relevant and (relevant["query_end"] > LONG_RECORDING).any():
        pairs = pd.MultiIndex.from_frame(pd.concat([table[list(IDS)].astype(object) for table in (sample, relevant)]))
        times = (ticks(pd.concat([sample[column], relevant[column]])) for column in QUERY_RANGE)
        ranges, rows = TimeRanges(pairs.factorize()[0], *times), np.arange(len(pairs))
        overlapping = overlapping_rows(ranges[rows[: len(sample)]], ranges[rows[len(sample) :]])[0]
        is_right = np.isin(rows[: len(sample)], overlapping)
    right, wrong = int(is_right.sum()), int((~is_right).sum())
    if not right or not wrong:
        return
    # The AUC is the probability that a correct match outscores an incorrect one.
    auc = (sample["score"].rank().to_numpy()[is_right].mean() - (right + 1) / 2) / wrong
    standard_error = ((right + wrong + 1) / (12 * right * wrong)) ** 0.5
    if auc < min(0.4, 0.5 - 2.5 * standard_error):
        if options.lower_is_better:
            direction = "higher"
            advice = "Leave out --lower-is-better. For afbench run, remove lower_is_better from the matcher file."
        else:
            direction = "lower"
            advice = (
                "If the score is a distance, add --lower-is-better. "
                "For afbench run, set lower_is_better = true in the matcher file instead."
            )
        note(f"{matches.attrs['name']}: correct matches have {direction} scores than wrong ones. {advice}")


def _reconcile(annotations: pd.DataFrame, matches: pd.DataFrame) -> None:
    """Make both tables spell each id in the same way, and warn or raise if they do not seem to belong together."""
    for column in IDS:
        unify_ids(annotations, matches, column)
    if annotations.empty or matches.empty:
        return
    name, annotations_name = matches.attrs["name"], annotations.attrs["name"]

    def have_common_ids(annotation_column: str, match_column: str) -> bool:
        return not set(annotations[annotation_column].cat.categories).isdisjoint(matches[match_column].cat.categories)

    disjoint_columns = [column for column in IDS if not have_common_ids(column, column)]
    if len(disjoint_columns) == len(IDS) and have_common_ids(*IDS) and have_common_ids(*reversed(IDS)):
        raise AfbenchError(
            f"{name}: query_id and reference_id look swapped compared with {annotations_name}; swap the two headers."
        )
    for column in disjoint_columns:
        examples = f"{matches[column].iloc[0]!r} versus {annotations[column].iloc[0]!r}"
        note(
            f"{name} shares no {column} with {annotations_name} ({examples}), so nothing can match. "
            "Are the two files from the same dataset?"
        )
    if not disjoint_columns and all(column in frame for column in TIMES for frame in (annotations, matches)):
        _check_times(annotations, matches)


def _check_times(annotations: pd.DataFrame, matches: pd.DataFrame) -> None:
    """Warn if the matches' times seem not to be in seconds, or if the query and reference times seem swapped."""
    name = matches.attrs["name"]
    if matches["query_end"].median() > 20 * annotations["query_end"].max() > 0:
        note(f"{name}: the times lie far beyond every annotation. They must be seconds, not milliseconds or samples.")
    sample = matches.head(_SAMPLE_ROWS).astype(dict.fromkeys(IDS, object))
    relevant = annotations[annotations["query_id"].isin(sample["query_id"].unique())].head(4 * _SAMPLE_ROWS)
    joined = sample.merge(
        relevant[[*IDS, *TIMES]].astype(dict.fromkeys(IDS, object)), on=list(IDS), suffixes=("", "_true")
    )

    def overlap(found: str, true: str) -> pd.Series:
        return (joined[f"{found}_begin"] < joined[f"{true}_end_true"]) & (
            joined[f"{found}_end"] > joined[f"{true}_begin_true"]
        )

    overlaps_as_is = (overlap("query", "query") & overlap("reference", "reference")).sum()
    overlaps_if_swapped = (overlap("query", "reference") & overlap("reference", "query")).sum()
    if overlaps_if_swapped >= max(3, 2 * overlaps_as_is):
        note(
            f"{name}: the query and reference times look swapped; they fit the annotations better the other way round."
        )
