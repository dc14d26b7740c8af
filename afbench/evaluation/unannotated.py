"""A dataset's unannotated audio, and each matcher's false alarms in it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, capture_notes, first_few
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.dataset.archive import open_dataset
from afbench.dataset.manifest import read_manifest
from afbench.evaluation.results import UnannotatedAudio
from afbench.evaluation.systems import Benchmark, System
from afbench.evaluation.truth import Truth, measure_queries
from afbench.scoring.budget import Alarms, distinct_fraction, joining_scores
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import TICKS, Ints, TimeRanges, clipped, first_cover, overlapping_rows, ticks
from afbench.tables.columns import QUERY_RANGE
from afbench.tables.ids import respellings

MARGIN = 2  # seconds on each side of an annotation, where a match may be only a late or early boundary
SHORTEST_STRETCH = 10  # seconds, without the margins


class SourceChunk(NamedTuple):
    """A part of a query, from `begin` to `end` seconds, that was cut from the dataset's `file`."""

    query: str
    begin: float
    end: float
    file: str
    source_begin: float
    source_end: float


class FalseMatches(NamedTuple):
    """The parts of a pairing's matches that lie in unannotated audio. Each array has an item for each part."""

    match: Ints  # its position in the pairing
    times: TimeRanges  # grouped by stretch
    chunk: Ints  # its position in `Unannotated.chunks`, or the number of chunks if its source is not known


@dataclass(frozen=True)
class Unannotated:
    """The stretches of a dataset's queries in which any match is a false alarm.

    Stretches are in ticks, and are grouped by their position in `queries`. A query with no annotation is one whole
    stretch, and `chunks` has its sources if they are known. `lengths` has each query's length in ticks.
    """

    queries: pd.Index
    lengths: Ints
    stretches: TimeRanges
    is_whole: np.ndarray
    chunks: list[SourceChunk]

    @property
    def hours(self) -> float:
        """The total length of the stretches."""
        return float(self.stretches.length.sum()) / TICKS / 3600

    @cached_property
    def distinct_hours(self) -> float:
        """The total length without repeated source audio. Audio whose source is not known counts as distinct."""
        fraction = distinct_fraction(
            [chunk.file for chunk in self.chunks],
            [chunk.source_begin for chunk in self.chunks],
            [chunk.source_end - chunk.source_begin for chunk in self.chunks],
        )
        has_source = self.queries.isin([chunk.query for chunk in self.chunks])[self.stretches.group]
        return self.hours - (1 - fraction) * float(self.stretches.length[has_source].sum()) / TICKS / 3600

    def available_to(self, system: System) -> Self:
        """Return the audio on which a matcher can be judged. Without query times, that is only the whole queries."""
        if _has_times(system.matches):
            return self
        return replace(self, stretches=self.stretches[self.is_whole], is_whole=self.is_whole[self.is_whole])

    def tracks(self) -> set[str]:
        """Return the ids of the source tracks. A query whose sources are not known stands for its own track."""
        others = set(self.queries[self.stretches.group]).difference(chunk.query for chunk in self.chunks)
        return others.union(id_of(chunk.file) for chunk in self.chunks)

    def summary(self) -> UnannotatedAudio:
        """Describe the audio for the JSON output."""
        whole, parts = (float(self.stretches.length[kind].sum()) / TICKS for kind in (self.is_whole, ~self.is_whole))
        tracks, clusters = len({chunk.file for chunk in self.chunks}), self._clusters()[2]
        return {
            "hours": self.hours,
            "distinct_hours": self.distinct_hours,
            "negative_hours": whole / 3600,
            "stretch_hours": parts / 3600,
            "tracks": tracks,
            "queries": clusters - tracks,
        }

    def false_matches(self, pairing: Pairing) -> FalseMatches:
        """Cut a pairing's matches, which must be in ticks, to the stretches.

        A match that overlaps an annotation of its own reference is left out, however far it overruns. A match in a
        query with no annotation always counts, whatever its times. A match past the end of its query is moved there.
        """
        claimed = pairing.matches.query
        query = _positions(pairing.query_ids, self.queries)[pairing.pair_query[claimed.group]]
        in_whole_query = np.isin(query, self.stretches.group[self.is_whole])
        whole = np.flatnonzero(in_whole_query)
        others = np.setdiff1d(np.flatnonzero(~in_whole_query & (query >= 0)), pairing.overlapping[1])
        begin = np.minimum(claimed.begin, np.append(self.lengths, 1)[query] - 1)
        times = TimeRanges(query, begin, np.maximum(claimed.end, begin + 1))
        stretch, overlapping = overlapping_rows(self.stretches, times[others])
        match = np.concatenate([whole, others[overlapping]])
        stretch = np.concatenate([np.searchsorted(self.stretches.group, query[whole]), stretch])
        parts = clipped(self.stretches, stretch, times[match])
        parts = TimeRanges(stretch, np.minimum(parts.begin, parts.end), parts.end)
        return FalseMatches(
            match, parts, first_cover(self._chunk_times(), query[match], (parts.begin + parts.end) // 2)
        )

    def alarms(self, pairing: Pairing) -> Alarms:
        """Return the false alarms of a pairing in ticks. Without a score column, every match scores zero."""
        match, times, chunk = self.false_matches(pairing)
        score = np.zeros(len(match)) if pairing.score is None else pairing.score[match].astype(float)
        pair = np.unique(pairing.matches.pair[match] * len(self.stretches) + times.group, return_inverse=True)[1]
        of_chunk, of_stretch, clusters = self._clusters()
        cluster = np.where(chunk < len(self.chunks), np.append(of_chunk, 0)[chunk], of_stretch[times.group])
        joined_at = joining_scores(pair, times.begin / TICKS, times.end / TICKS, score)
        alarms = Alarms(score, joined_at, cluster, clusters, self.hours, self.hours / self.distinct_hours)
        return alarms if pairing.score is None else replace(alarms, other_scores=np.unique(pairing.score))

    def _chunk_times(self) -> TimeRanges:
        """Return the chunks' times, each extended to the next chunk so that they cover their query's gaps too."""
        query = _positions([chunk.query for chunk in self.chunks], self.queries)
        begin = ticks([chunk.begin for chunk in self.chunks])
        length = self.stretches.end[np.searchsorted(self.stretches.group, query)]
        is_first, is_last = np.diff(query, prepend=-1) != 0, np.diff(query, append=-1) != 0
        return TimeRanges(query, np.where(is_first, 0, begin), np.where(is_last, length + 1, np.roll(begin, -1)))

    def _clusters(self) -> tuple[Ints, Ints, int]:
        """Number the source tracks and then the other queries. Return each chunk's, each stretch's, and their count."""
        files, of_chunk = np.unique([chunk.file for chunk in self.chunks], return_inverse=True)
        has_source = self.queries.isin([chunk.query for chunk in self.chunks])
        others = np.unique(self.stretches.group[~has_source[self.stretches.group]])
        return of_chunk, len(files) + np.searchsorted(others, self.stretches.group), len(files) + len(others)


def find_unannotated(benchmark: Benchmark, dataset: PathLike) -> Unannotated:
    """Find the queries with no annotation and, if annotations have query times, the long stretches in the others."""
    seconds, chunks = _lengths_and_sources(dataset, benchmark.truth)
    queries, annotations = pd.Index(sorted(seconds), dtype=object), benchmark.truth.annotations
    lengths, ids = ticks([seconds[query] for query in queries]), annotations["query_id"].cat
    positions = _positions(ids.categories, queries)
    if (positions < 0).any():
        strangers = first_few(ids.categories[positions < 0].tolist())
        raise AfbenchError(f"{dataset} lacks queries that are annotated ({strangers}); use its own annotations.")
    annotated = positions[ids.codes.to_numpy()]
    negative = np.setdiff1d(np.flatnonzero(lengths > 0), annotated)
    stretches = TimeRanges(negative, np.zeros_like(negative), lengths[negative])
    if _has_times(annotations) and len(annotations):
        times = TimeRanges(annotated, *(ticks(annotations[name]) for name in QUERY_RANGE))
        stretches = stretches.followed_by(_long_gaps(times, lengths))
    stretches = stretches[np.lexsort((stretches.begin, stretches.group))]
    negative_ids = set(queries[negative])
    chunks = [chunk for chunk in chunks if chunk.query in negative_ids]
    return Unannotated(queries, lengths, stretches, np.isin(stretches.group, negative), chunks)


def unknown_queries(system: System, audio: Unannotated) -> list[str]:
    """Return the query ids in a matcher's table that name no query of the dataset."""
    names = system.matches["query_id"].unique().tolist()
    return list(compress(names, _positions(names, audio.queries) < 0))


def _has_times(table: pd.DataFrame) -> bool:
    """Return whether a table gives query times. An empty table counts as giving them."""
    return set(QUERY_RANGE) <= set(table) or not len(table)


def _long_gaps(annotations: TimeRanges, lengths: Ints) -> TimeRanges:
    """Return the long stretches before, between and after each query's annotations, without their margins."""
    queries = np.unique(annotations.group)
    ends = TimeRanges(queries, lengths[queries], lengths[queries])
    covered = TimeRanges(annotations.group, annotations.begin - MARGIN * TICKS, annotations.end + MARGIN * TICKS)
    covered = covered.followed_by(ends)
    covered = covered[np.lexsort((covered.begin, covered.group))]
    reach = pd.Series(covered.end).groupby(covered.group, sort=False).cummax().to_numpy()
    begin = np.where(np.diff(covered.group, prepend=-1) == 0, np.roll(reach, 1), 0)
    gaps = TimeRanges(covered.group, begin, covered.begin)
    return gaps[gaps.length >= SHORTEST_STRETCH * TICKS]


def _positions(names: Iterable[str], queries: pd.Index) -> Ints:
    """Return the position in `queries` of each of a table's query ids, however it is spelt, or -1."""
    ids = [id_of(name) for name in names]
    with capture_notes():  # Reading the tables has already remarked on their spelling.
        respelt = respellings(set(ids), set(queries), "")
    return queries.get_indexer(pd.Index([respelt.get(name, name) for name in ids], dtype=object)).astype(np.int64)


def _lengths_and_sources(dataset: PathLike, truth: Truth) -> tuple[Mapping[str, float], list[SourceChunk]]:
    """Return each query's length in seconds, and the chunks of all queries if the dataset has a readable recipe."""
    from afbench.generation.planning.recipe import read_recipes  # which imports the audio code

    with open_dataset(dataset, lambda member: member.endswith((".json", ".jsonl"))) as layout:
        manifest = read_manifest(layout.manifest)
        if manifest and manifest.rerecordings:
            return manifest.rerecordings[-1].seconds, []
        seconds, chunks = dict[str, float](), list[SourceChunk]()
        try:
            for recipe in read_recipes(layout.recipe):
                query, rate = recipe.query_id, recipe.sample_rate
                seconds[query] = recipe.seconds
                for chunk, (begin, end) in zip(recipe.chunks, recipe.spans, strict=True):
                    source = chunk.begin / rate, (chunk.begin + chunk.length) / rate
                    chunks.append(SourceChunk(query, begin / rate, end / rate, chunk.file, *source))
        except (AfbenchError, FileNotFoundError):  # A recipe may need a plug-in that is not installed.
            return truth.query_seconds or measure_queries(dataset, set()), []
    return truth.query_seconds or seconds, chunks
