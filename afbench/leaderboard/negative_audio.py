"""Find the audio of a dataset in which a match is a false alarm, and the source of each match in that audio.

In a dataset of negative queries, that audio is the whole of every query. In programmes and in the user's own
recordings, it is the unannotated time between the plays. Either way, it is divided into *spans*, each of which has one
source. A source is a track outside the catalogue or, where no track is known, a block of five minutes of a recording.
Confidence intervals treat the sources as independent.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from afbench.common.errors import capture_notes
from afbench.common.names import id_of
from afbench.dataset.layout import REFERENCES
from afbench.evaluation.unannotated import MARGIN, find_unannotated
from afbench.leaderboard.counting import load_ground_truth, with_ranges
from afbench.leaderboard.datasets import CHUNK_COLUMNS, Dataset
from afbench.scoring.alarms import LONGEST_PAUSE
from afbench.scoring.budget import distinct_fraction
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TICKS, TimeRanges, overlap_lengths, overlapping_rows, ticks
from afbench.scoring.tally import BLOCK_SECONDS
from afbench.tables.ids import as_known_ids
from afbench.tables.segments import is_top_ranked


def negative_spans(dataset: Dataset) -> pd.DataFrame:
    """Return the spans of a dataset, with the columns of `Dataset.chunks`. A block's `file` is empty."""
    return _spans_and_plays(dataset)[0] if dataset.condition.uses_unannotated_time else dataset.chunks


@functools.lru_cache(maxsize=16)  # Datasets are compared by identity, so one run never gets the tables of another.
def _spans_and_plays(dataset: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the spans of a dataset's unannotated time, and its annotations. Callers must not modify the tables."""
    with capture_notes():  # Scoring the dataset repeats these warnings, so they are dropped here.
        benchmark = load_ground_truth(dataset)
        audio = find_unannotated(benchmark, dataset.folder)
    music: dict[Any, list[Any]] = {}
    if dataset.condition.is_programme:
        for chunk in dataset.chunks[~dataset.chunks["file"].str.startswith(REFERENCES)].itertuples():
            music.setdefault(chunk.query_id, []).append(chunk)
    rows: list[tuple[object, ...]] = []
    stretches = audio.stretches
    for query, first, last in zip(
        audio.queries[stretches.group], stretches.begin / TICKS, stretches.end / TICKS, strict=True
    ):
        chunks = music.get(query, [])
        edges = [time for chunk in chunks for time in (chunk.chunk_begin, chunk.chunk_end)]
        cuts = np.unique(np.clip([first, last, *edges, *range(0, int(last) + 1, BLOCK_SECONDS)], first, last)).tolist()
        for begin, end in itertools.pairwise(cuts):
            if song := next((chunk for chunk in chunks if chunk.chunk_begin <= begin < chunk.chunk_end), None):
                speed = song.source_length / (song.chunk_end - song.chunk_begin)
                source_begin = song.source_begin + (begin - song.chunk_begin) * speed
                rows.append((query, len(rows), song.track, song.file, begin, end, source_begin, (end - begin) * speed))
            else:
                block = (
                    f"{dataset.condition.name}, {query} from {int(begin // BLOCK_SECONDS) * BLOCK_SECONDS // 60} min"
                )
                rows.append((query, len(rows), block, "", begin, end, begin, end - begin))
    spans = pd.DataFrame(rows, columns=CHUNK_COLUMNS).astype({"query_id": object, "file": object})
    return spans, benchmark.truth.annotations


def negative_hours(datasets: Sequence[Dataset]) -> float:
    """Return the hours of audio in `datasets` in which false alarms are counted."""
    seconds = 0.0
    for dataset in datasets:
        if dataset.condition.uses_unannotated_time:
            spans = negative_spans(dataset)
            seconds += (spans["chunk_end"] - spans["chunk_begin"]).sum()
        else:
            seconds += sum(dataset.seconds.values())
    return float(seconds / 3600)


def distinct_hours(datasets: Sequence[Dataset]) -> float:
    """Return `negative_hours`, but counting any repeated part of a track only once."""
    spans = all_spans(datasets)
    return distinct_fraction(spans["track"], spans["source_begin"], spans["source_length"]) * negative_hours(datasets)


def all_spans(datasets: Sequence[Dataset]) -> pd.DataFrame:
    """Return the spans of all `datasets` in one table."""
    tables = list(map(negative_spans, datasets))
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def longest_pause(dataset: Dataset) -> float:
    """Return the longest gap, in seconds, between two matches that belong to one false alarm."""
    return ScoringOptions().join if dataset.condition.scored_at == "plays" else LONGEST_PAUSE


def in_negative_audio(matches: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Return the matches that lie in a dataset's negative audio, each joined to the span that it overlaps most.

    The result has the same columns for every matcher. A match without query times is taken to cover the whole query,
    and missing reference times and scores become NaN. The column `row` holds each match's position in `matches`.
    A match can give several rows: in a mash-up, for example, it gives one row for each of the two tracks.
    """
    has_times = "query_end" in matches
    # A runner-up candidate is not the matcher's answer. It earns nothing in the F1, so it is not a false alarm either.
    is_answer = is_top_ranked(matches)
    matches = with_ranges(matches, dataset.seconds).astype({"query_id": object, "reference_id": object})
    whole_query = {"query_begin": 0.0, "query_end": matches["query_id"].map(dataset.seconds).astype(float)}
    defaults: dict[str, Any] = whole_query | dict.fromkeys(("reference_begin", "reference_end", "score"), np.nan)
    matches = matches[["query_id", "reference_id"]].assign(
        **{column: matches.get(column, default) for column, default in defaults.items()}, row=np.arange(len(matches))
    )
    # As in scoring, a matcher may spell an id differently, such as `7` for `007`.
    known_ids = as_known_ids(matches["reference_id"], dataset.audio.references.files)
    matches = matches.assign(reference_id=np.array(known_ids, object))[is_answer]
    if dataset.condition.uses_unannotated_time:
        return _in_unannotated_time(matches, dataset)
    # In a negative query, a match that overlaps no chunk gets the nearest chunk. A match is repeated for any further
    # chunk that covers at least half of it, as in a mash-up, because any of those chunks may contain shared audio. For
    # the same reason, a match without times is repeated for every chunk of its query.
    combinations = matches.merge(dataset.chunks, on="query_id")
    overlap = np.minimum(combinations["query_end"], combinations["chunk_end"]) - np.maximum(
        combinations["query_begin"], combinations["chunk_begin"]
    )
    order = np.lexsort((-overlap, combinations["row"]))
    covers_half = (2 * overlap >= combinations["query_end"] - combinations["query_begin"]).to_numpy()[order]
    combinations = combinations.iloc[order]
    return combinations[~combinations["row"].duplicated() | covers_half] if has_times else combinations


def _in_unannotated_time(matches: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Return the matches that overlap a span, except those at or near a play of the reference that they name."""
    spans, annotations = _spans_and_plays(dataset)
    queries = pd.Index(sorted(dataset.seconds), dtype=object)
    begin = ticks(matches["query_begin"])
    matched = TimeRanges(
        queries.get_indexer(pd.Index(matches["query_id"])), begin, np.maximum(ticks(matches["query_end"]), begin + 1)
    )

    played_ids = as_known_ids(annotations["reference_id"], dataset.audio.references.files)
    pairs = [
        f"{id_of(query)}/{reference}"
        for table, references in ((matches, matches["reference_id"]), (annotations, played_ids))
        for query, reference in zip(table["query_id"], references, strict=True)
    ]
    match_pair, play_pair = np.split(pd.factorize(np.array(pairs, object))[0], [len(matches)])
    margin = max(longest_pause(dataset), MARGIN)
    if "query_end" in annotations:
        plays = TimeRanges(
            play_pair, ticks(annotations["query_begin"] - margin), ticks(annotations["query_end"] + margin)
        )
        at_own_play = overlapping_rows(TimeRanges(match_pair, matched.begin, matched.end), plays)[0]
    else:
        at_own_play = np.zeros(0, np.int64)  # Without annotated times, only the negative queries have spans.

    span_times = TimeRanges(
        queries.get_indexer(pd.Index(spans["query_id"])), ticks(spans["chunk_begin"]), ticks(spans["chunk_end"])
    )
    # As in `compare`, a match that begins after its recording has ended is moved to the recording's last tick.
    last_ticks = np.append(ticks([dataset.seconds[query] for query in queries]), 1) - 1
    matched = replace(matched, begin=np.minimum(matched.begin, last_ticks[matched.group]))
    match, span = overlapping_rows(matched, span_times)
    order = np.lexsort((span, -overlap_lengths(matched[match], span_times[span]), match))
    best = order[np.unique(match[order], return_index=True)[1]]
    best = best[~np.isin(match[best], at_own_play)]
    sources = spans.drop(columns="query_id").iloc[span[best]].reset_index(drop=True)
    return matches.iloc[match[best]].reset_index(drop=True).join(sources)
