"""Annotations and matches, read and checked against each other."""

import pandas as pd

from afbench.common.errors import AfbenchError, note
from afbench.matchers.outputs import read_output
from afbench.tables.columns import IDS, TIMES
from afbench.tables.ids import unify
from afbench.tables.reader import Source

_SAMPLE = 500


def load_matches(annotations: pd.DataFrame, source: Source, *, times: bool = True) -> pd.DataFrame:
    matches = read_output(source, times=times)
    _reconcile(annotations, matches)
    return matches


def _reconcile(annotations: pd.DataFrame, matches: pd.DataFrame) -> None:
    """Give both tables the same spelling of each id, and speak up if they seem not to belong together."""
    for column in IDS:
        unify(annotations, matches, column)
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
