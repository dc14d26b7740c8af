"""Remove matches that only appear to be false alarms, and list the highest-scoring real false alarms.

A query that is cut from a track outside the catalogue should have no matches. However, that track may contain some of
the same recorded audio as a reference ("shared audio"), or the user may have marked the two as related. Matches between
such tracks are "excused": they are removed from every matcher's output before it is scored.

A "suspect" is a match that looks like a false alarm and has not been reviewed yet. The "strongest" false alarms are
those with the highest match scores. A "stretch" is a span of query audio that has no annotation.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.archive import audio_ids, open_dataset
from afbench.dataset.layout import HELD_OUT, audio_by_id
from afbench.evaluation.alarm_curves import accepted_matches, pair_accepted_matches
from afbench.evaluation.related import RelatedPairs, note_unknown_ids
from afbench.evaluation.results import ListedAlarm, SharedAudio
from afbench.evaluation.systems import Benchmark, System
from afbench.evaluation.unannotated import SourceChunk, Unannotated, piece_at
from afbench.scoring.ranges import TICKS, ratio
from afbench.tables.ids import as_known_ids

CHECKED_PAIRS = 20  # For each matcher, the audio of at most this many (source track, reference) pairs is compared.
MOST_STRONGEST = 5  # At most this many false alarms are listed for each matcher.
_PAIR = ["track", "reference_id"]


class _Check(NamedTuple):
    """A span of a source file, in seconds, to search for in a reference.

    `speeds` holds one number: the match's length in the reference divided by its length in the source file. The tuple
    is empty if the match lacks the times to compute that ratio.
    """

    file: str
    reference: str
    begin: float
    end: float
    speeds: tuple[float, ...]


class Review(NamedTuple):
    """The result of reviewing the false alarms.

    Attributes:
        benchmark: The benchmark without the excused matches.
        shared: The (source track, reference) pairs whose matches were excused.
        strongest: The strongest remaining false alarms of each matcher, keyed by the matcher's name.
    """

    benchmark: Benchmark
    shared: list[SharedAudio]
    strongest: dict[str, list[ListedAlarm]]


def review_false_alarms(
    benchmark: Benchmark, audio: Unannotated, dataset: PathLike, related: RelatedPairs, threads: int | None
) -> Review:
    """Remove each apparent false alarm whose source track and reference are `related`, or turn out to share audio."""
    references = audio_ids(dataset, "references")
    suspects = {
        system: _suspects(benchmark, system, audio.available_to(system), references) for system in benchmark.systems
    }
    best = {system: table.drop_duplicates(_PAIR) for system, table in suspects.items()}
    matched_pairs = {
        pair for table in best.values() for pair in zip(table["track"], table["reference_id"], strict=True)
    }
    if related:
        annotated = benchmark.truth.annotations["reference_id"].cat.categories
        known = {*references, *annotated, *audio.tracks(), *(name for pair in matched_pairs for name in pair)}
        note_unknown_ids(related, known, "this dataset")
    excused_pairs = {pair for pair in matched_pairs if frozenset(pair) in related}
    checks: set[_Check] = set()
    for table in best.values():
        checks.update(_checks(table[~_is_among(table, excused_pairs)], audio.chunks))
    excused_pairs |= _shared_pairs(sorted(checks), dataset, threads)

    shared = [
        SharedAudio(track=track, reference_id=reference, matches={}) for track, reference in sorted(excused_pairs)
    ]
    systems, strongest = [], {}
    for system, table in suspects.items():
        excused = table[_is_among(table, excused_pairs)].drop_duplicates("label")
        counts = Counter(zip(excused["track"], excused["reference_id"], strict=True))
        for record in shared:
            record["matches"][system.name] = counts[record["track"], record["reference_id"]]
        systems.append(replace(system, matches=system.matches.drop(index=excused["label"].tolist())))
        remaining = table[~table["label"].isin(excused["label"])].drop_duplicates("label").drop_duplicates(_PAIR)
        strongest[system.name] = listed_alarms(remaining.head(MOST_STRONGEST), benchmark.options.sign)
    return Review(replace(benchmark, systems=systems), shared, strongest)


def _is_among(suspects: pd.DataFrame, pairs: Collection[tuple[str, str]]) -> np.ndarray:
    """Return a mask of the rows whose (track, reference) pair is one of `pairs`."""
    return np.array([pair in pairs for pair in zip(suspects["track"], suspects["reference_id"], strict=True)], bool)


def _suspects(benchmark: Benchmark, system: System, audio: Unannotated, references: Collection[str]) -> pd.DataFrame:
    """Return a table of a matcher's apparent false alarms, with ids spelt as they are in the dataset.

    The rows are sorted by descending match score, or by descending length if there are no scores. The `label` column is
    the match's index label in `system.matches`. A match with no times is taken to cover its whole query, and gets one
    row for each chunk of that query. Any other match gets one row for each chunk that covers at least half of it, as
    both tracks of a mash-up do.
    """
    pairing = pair_accepted_matches(benchmark, system)
    match, times, chunk = audio.false_matches(pairing)
    if "query_end" not in system.matches:
        matched_queries = pd.DataFrame({"query": audio.queries[audio.stretches.group[times.group]]}).reset_index(
            names="row"
        )
        sources = pd.DataFrame({"query": [source.query for source in audio.chunks]}, dtype=object)
        joined = matched_queries.merge(sources.reset_index(names="chunk"), how="left").fillna(
            {"chunk": len(audio.chunks)}
        )
        row, chunk = (joined[column].to_numpy(np.int64) for column in ("row", "chunk"))
        match, times = match[row], times[row]
    else:
        other_row, other_chunk = audio.chunks_covering(times)
        is_new = other_chunk != chunk[other_row]
        row = np.concatenate([np.arange(len(match)), other_row[is_new]])
        match, times, chunk = match[row], times[row], np.concatenate([chunk, other_chunk[is_new]])
    in_query, in_reference = pairing.matches.query[match], pairing.matches.reference[match]
    stretches = audio.stretches[times.group]
    speed = ratio(in_reference.length, in_query.length, 0)
    query = audio.queries.to_numpy()[stretches.group]
    track = np.array([*(id_of(source.file) for source in audio.chunks), ""], object)[chunk]
    reference_ids = np.array(as_known_ids(pairing.reference_ids, references), object)
    reference_begin = np.full(len(match), np.nan)
    if "reference_begin" in system.matches:
        # The match may have been clipped to its unannotated stretch, so shift the reference time accordingly.
        reference_begin = (in_reference.begin + speed * (times.begin - in_query.begin)) / TICKS
    elif pairing.offset is not None:
        reference_begin = pairing.offset[match] + times.begin / TICKS
    columns = {
        "label": accepted_matches(benchmark, system).index.to_numpy()[pairing.matches.row[match]],
        "chunk": chunk,
        "query_id": query,
        "track": np.where(chunk < len(audio.chunks), track, query),
        "reference_id": reference_ids[pairing.pair_reference[pairing.matches.pair[match]]],
        "query_begin": times.begin / TICKS,
        "query_end": (times.end if "query_end" in system.matches else stretches.end) / TICKS,
        "reference_begin": np.maximum(reference_begin, 0),
        "speed": speed,
        "score": np.full(len(match), np.nan) if pairing.score is None else pairing.score[match],
    }
    strength = times.length if pairing.score is None else pairing.score[match]
    return pd.DataFrame(columns).iloc[np.argsort(-strength, kind="stable")]


def listed_alarms(alarms: pd.DataFrame, sign: float = 1) -> list[ListedAlarm]:
    """Convert false alarms to records for the JSON output, with match scores on the matcher's original scale.

    `alarms` is a table of matches with the additional column `track`. A missing score or reference time is NaN.
    If lower scores are better, the scores were negated on reading. `sign` is then -1, which undoes the negation.
    """
    return [
        ListedAlarm(
            query=row["query_id"],
            track=row["track"],
            reference=row["reference_id"],
            score=None if np.isnan(row["score"]) else sign * row["score"],
            query_begin=round(row["query_begin"], 3),
            query_end=round(row["query_end"], 3),
            reference_begin=None if np.isnan(row["reference_begin"]) else round(row["reference_begin"], 3),
        )
        for row in alarms.to_dict("records")
    ]


def _checks(best: pd.DataFrame, chunks: list[SourceChunk]) -> list[_Check]:
    """Return the audio comparisons to run for the strongest false alarms whose source track is known.

    `best` has the strongest match of each (track, reference) pair. Each match's query times are converted to times in
    its source file.
    """
    checks = []
    for row in best[best["chunk"] < len(chunks)].head(CHECKED_PAIRS).to_dict("records"):
        chunk = chunks[row["chunk"]]
        if chunk.pieces:
            piece = piece_at(chunk.pieces, row["query_begin"], row["query_end"])
            chunk = SourceChunk(chunk.query, *piece[:2], chunk.file, *piece[2:])
        in_query, in_source = (chunk.begin, chunk.end), (chunk.source_begin, chunk.source_end)
        begin, end = np.interp([row["query_begin"], row["query_end"]], in_query, in_source).tolist()
        if end - begin < 0.01:  # The match has no length in this chunk, so the whole chunk is checked.
            begin, end = in_source
        chunk_speed = (chunk.source_end - chunk.source_begin) / (chunk.end - chunk.begin)
        speeds = (row["speed"] / chunk_speed,) if row["speed"] else ()
        checks.append(_Check(chunk.file, row["reference_id"], begin, end, speeds))
    return checks


def _shared_pairs(checks: list[_Check], dataset: PathLike, threads: int | None) -> set[tuple[str, str]]:
    """Run the audio comparisons, and return the (source track, reference) pairs that share audio.

    A pair whose file is missing from the dataset is treated as not sharing audio.
    """
    if not checks:
        return set()
    from afbench.audio.shared import shares_audio

    needed = {name for check in checks for name in (check.reference, id_of(check.file))}
    with open_dataset(dataset, lambda member: id_of(member) in needed) as layout:
        references = audio_by_id(layout.references)

        def passes(check: _Check) -> bool:
            reference = references.get(check.reference)
            if reference is None or not check.file.startswith(HELD_OUT):
                return False
            return shares_audio(layout.root / check.file, check.begin, check.end, reference, check.speeds)

        passed = list(parallel_map(passes, checks, threads))
    return {(id_of(check.file), check.reference) for check in compress(checks, passed)}
