"""Find a dataset's unannotated audio, and each matcher's false alarms in it.

Unannotated audio is query audio that no annotation covers, so it is assumed not to be from the catalogue. It is divided
into spans of time, called "stretches". A negative query, which has no annotation at all, is one whole stretch.
In the other queries, each long gap before, between or after the annotations is a stretch.

The "source" of a chunk is the track that it was cut from. Sources are known only if the dataset has a recipe file,
which records how each query was generated. A `Pairing` holds the annotations and one matcher's matches, grouped by
query-reference pair. Times are in "ticks", which are microseconds, unless stated otherwise.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, first_few
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.dataset.archive import open_dataset
from afbench.dataset.manifest import read_manifest
from afbench.evaluation.results import UnannotatedAudio
from afbench.evaluation.systems import Benchmark, System
from afbench.evaluation.truth import Truth, measure_queries
from afbench.scoring.budget import Alarms, distinct_fraction, joining_scores
from afbench.scoring.pairing import Pairing
from afbench.scoring.ranges import (
    TICKS,
    Ints,
    TimeRanges,
    clipped,
    first_cover,
    overlap_lengths,
    overlapping_rows,
    ticks,
)
from afbench.scoring.tally import BLOCK_SECONDS, LONG_RECORDING
from afbench.tables.columns import QUERY_RANGE
from afbench.tables.ids import as_known_ids

# This many seconds on each side of an annotation are excluded, because a match there may simply have an imprecise
# boundary.
MARGIN = 2
SHORTEST_STRETCH = 10  # A gap is used only if it is at least this many seconds long after the margins are removed.


class SourceChunk(NamedTuple):
    """A part of a query and the place that it was cut from.

    The part runs from `begin` to `end` in the query, and from `source_begin` to `source_end` in the source track.
    `file` is the name of that track's file in the dataset. All times are in seconds. If the chunk was cut up, looped or
    played at a varying speed, `pieces` holds the `(begin, end, source_begin, source_end)` of each piece.
    """

    query: str
    begin: float
    end: float
    file: str
    source_begin: float
    source_end: float
    pieces: Sequence[tuple[float, float, float, float]] = ()


def piece_at(
    pieces: Sequence[tuple[float, float, float, float]], begin: float, end: float
) -> tuple[float, float, float, float]:
    """Return the piece of a `SourceChunk` that overlaps most with the time from `begin` to `end` in the query."""
    return max(pieces, key=lambda piece: min(piece[1], end) - max(piece[0], begin))


class FalseMatches(NamedTuple):
    """The parts of a matcher's matches that lie in unannotated audio. Each array has one item per part.

    Attributes:
        match: The index of the part's match in the pairing.
        times: The part's time range in the query. `times.group` is the index of the stretch that contains the part.
        chunk: The index in `Unannotated.chunks` of the chunk at the middle of the part. If the part's source is
            unknown, the value is `len(chunks)`, which is one past the last index.
    """

    match: Ints
    times: TimeRanges
    chunk: Ints


@dataclass(frozen=True)
class Unannotated:
    """The stretches of a dataset's queries in which any match is a false alarm.

    Attributes:
        queries: The sorted ids of all the dataset's queries.
        lengths: The length of each query, in ticks (microseconds).
        stretches: The stretches, in ticks. `stretches.group` gives each stretch's query, as an index into `queries`.
        is_whole: Whether each stretch is a whole negative query.
        chunks: The sources of the negative queries' audio, where they are known.
        join: The join time in seconds if the matchers are scored by play, and otherwise None. Matches within this time
            of each other are then one false alarm, and a match within this time of a play of its reference is none.
    """

    queries: pd.Index
    lengths: Ints
    stretches: TimeRanges
    is_whole: np.ndarray
    chunks: list[SourceChunk]
    join: float | None = None

    @property
    def hours(self) -> float:
        """Return the total length of the stretches, in hours."""
        return float(self.stretches.length.sum()) / TICKS / 3600

    @cached_property
    def distinct_hours(self) -> float:
        """Return the total length of the stretches in hours, counting each part of a source track only once.

        Audio whose source is unknown is assumed not to be repeated.
        """
        fraction = distinct_fraction(
            [chunk.file for chunk in self.chunks],
            [chunk.source_begin for chunk in self.chunks],
            [chunk.source_end - chunk.source_begin for chunk in self.chunks],
        )
        has_source = self.queries.isin([chunk.query for chunk in self.chunks])[self.stretches.group]
        return self.hours - (1 - fraction) * float(self.stretches.length[has_source].sum()) / TICKS / 3600

    def available_to(self, system: System) -> Self:
        """Return the audio that a matcher can be judged on.

        If the matcher reports no times, its matches cannot be placed in a gap, so only the negative queries are used.
        """
        if _has_times(system.matches):
            return self
        return replace(self, stretches=self.stretches[self.is_whole], is_whole=self.is_whole[self.is_whole])

    def tracks(self) -> set[str]:
        """Return the ids of the source tracks. If a query's sources are unknown, the query's id is used instead."""
        without_source = set(self.queries[self.stretches.group]).difference(chunk.query for chunk in self.chunks)
        return without_source.union(id_of(chunk.file) for chunk in self.chunks)

    def summary(self) -> UnannotatedAudio:
        """Describe the audio for the JSON output."""
        negative_seconds, gap_seconds = (
            float(self.stretches.length[mask].sum()) / TICKS for mask in (self.is_whole, ~self.is_whole)
        )
        tracks = len({chunk.file for chunk in self.chunks})
        _, blocks, clusters = self._clusters()
        first_blocks = self._block_at(np.arange(len(self.queries)), np.zeros(len(self.queries), np.int64))
        short_queries = int(np.isin(first_blocks[self.lengths <= LONG_RECORDING * TICKS], blocks).sum())
        return {
            "hours": self.hours,
            "distinct_hours": self.distinct_hours,
            "negative_hours": negative_seconds / 3600,
            "stretch_hours": gap_seconds / 3600,
            "tracks": tracks,
            "queries": short_queries,
            "blocks": clusters - tracks - short_queries,
        }

    def false_matches(self, pairing: Pairing) -> FalseMatches:
        """Return the parts of a pairing's matches that lie in the stretches. The pairing must be in ticks.

        If a match overlaps an annotation that names the same reference, the match is left out, even if it extends far
        into a stretch. A match in a negative query always counts, whatever its times. If a match begins after its query
        has ended, the match is moved to the last tick of the query.
        """
        matched = pairing.matches.query
        query = _positions(pairing.query_ids, self.queries)[pairing.pair_query[matched.group]]
        in_whole_query = np.isin(query, self.stretches.group[self.is_whole])
        in_negative_query = np.flatnonzero(in_whole_query)
        in_annotated_query = np.setdiff1d(np.flatnonzero(~in_whole_query & (query >= 0)), self._at_own_play(pairing))
        begin = np.minimum(matched.begin, np.append(self.lengths, 1)[query] - 1)
        times = TimeRanges(query, begin, np.maximum(matched.end, begin + 1))
        stretch, overlapping = overlapping_rows(self.stretches, times[in_annotated_query])
        match = np.concatenate([in_negative_query, in_annotated_query[overlapping]])
        stretch = np.concatenate([np.searchsorted(self.stretches.group, query[in_negative_query]), stretch])
        parts = clipped(self.stretches, stretch, times[match])
        parts = TimeRanges(stretch, np.minimum(parts.begin, parts.end), parts.end)
        return FalseMatches(
            match, parts, first_cover(self._chunk_times(), query[match], (parts.begin + parts.end) // 2)
        )

    def chunks_covering(self, parts: TimeRanges) -> tuple[Ints, Ints]:
        """Return the indexes of each of the `parts` of stretches and each chunk that covers at least half of it."""
        times = TimeRanges(self.stretches.group[parts.group], parts.begin, parts.end)
        chunk_times = TimeRanges(
            _positions([chunk.query for chunk in self.chunks], self.queries),
            ticks([chunk.begin for chunk in self.chunks]),
            ticks([chunk.end for chunk in self.chunks]),
        )
        part, chunk = overlapping_rows(times, chunk_times)
        covers_half = 2 * overlap_lengths(times[part], chunk_times[chunk]) >= times[part].length
        return part[covers_half], chunk[covers_half]

    def alarms(self, pairing: Pairing) -> Alarms:
        """Return the false alarms of a pairing, which must be in ticks. If there are no scores, all scores are zero."""
        match, times, chunk = self.false_matches(pairing)
        score = np.zeros(len(match)) if pairing.score is None else pairing.score[match].astype(float)
        chunk_cluster, blocks, cluster_count = self._clusters()
        block = np.searchsorted(blocks, self._block_at(self.stretches.group[times.group], times.begin))
        block_cluster = cluster_count - len(blocks) + block
        cluster = np.where(chunk < len(self.chunks), np.append(chunk_cluster, 0)[chunk], block_cluster)
        if self.join is None:
            pair = np.unique(pairing.matches.pair[match] * len(self.stretches) + times.group, return_inverse=True)[1]
            joined_at = joining_scores(pair, times.begin / TICKS, times.end / TICKS, score)
        else:  # A report is one false alarm, even if it continues through the plays of other references.
            rows = pairing.matches.query[match]
            joined_at = joining_scores(rows.group, rows.begin / TICKS, rows.end / TICKS, score, self.join)
        alarms = Alarms(score, joined_at, cluster, cluster_count, self.hours, self.hours / self.distinct_hours)
        return alarms if pairing.score is None else replace(alarms, other_scores=np.unique(pairing.score))

    def _at_own_play(self, pairing: Pairing) -> Ints:
        """Return the indices of the matches that overlap an annotation of their reference, widened by any join time."""
        if self.join is None:
            return pairing.overlapping[1]
        plays, rows, margin = pairing.annotations.query, pairing.matches.query, round(self.join * TICKS)
        widened = replace(plays, begin=plays.begin - margin, end=plays.end + margin)
        return overlapping_rows(widened, replace(rows, end=np.maximum(rows.end, rows.begin + 1)))[1]

    def _chunk_times(self) -> TimeRanges:
        """Return the chunks' time ranges, extended over the gaps between them so that they cover the whole query."""
        query = _positions([chunk.query for chunk in self.chunks], self.queries)
        begin = ticks([chunk.begin for chunk in self.chunks])
        length = self.stretches.end[np.searchsorted(self.stretches.group, query)]
        is_first, is_last = np.diff(query, prepend=-1) != 0, np.diff(query, append=-1) != 0
        return TimeRanges(query, np.where(is_first, 0, begin), np.where(is_last, length + 1, np.roll(begin, -1)))

    def _clusters(self) -> tuple[Ints, Ints, int]:
        """Number the clusters, which are the units that confidence intervals treat as independent.

        Each source track is a cluster, and so is each query whose sources are unknown. If such a query is a long
        recording, each of its blocks is a cluster.

        Returns:
            The cluster of each chunk, the sorted `_block_at` numbers of the clusters that follow those of the tracks,
            and the number of clusters.
        """
        files, chunk_cluster = np.unique([chunk.file for chunk in self.chunks], return_inverse=True)
        has_source = self.queries.isin([chunk.query for chunk in self.chunks])
        stretches = self.stretches[~has_source[self.stretches.group]]
        first, last = (self._block_at(stretches.group, time) for time in (stretches.begin, stretches.end - 1))
        blocks = np.unique(np.concatenate([first, *map(np.arange, first[first < last], last[first < last] + 1)]))
        return chunk_cluster, blocks, len(files) + len(blocks)

    def _block_at(self, query: Ints, time: Ints) -> Ints:
        """Return a number for the block that contains each `time` of each `query`. A short query is a single block."""
        block_length = BLOCK_SECONDS * TICKS
        block = np.where(self.lengths[query] > LONG_RECORDING * TICKS, time // block_length, 0)
        return query * (self.lengths.max(initial=0) // block_length + 1) + block


def find_unannotated(benchmark: Benchmark, dataset: PathLike) -> Unannotated:
    """Find the negative queries and, if the annotations have query times, the long gaps in the other queries."""
    seconds, chunks = _lengths_and_sources(dataset, benchmark.truth)
    queries = pd.Index(sorted(seconds), dtype=object)
    annotations = benchmark.truth.annotations
    lengths = ticks([seconds[query] for query in queries])
    ids = annotations["query_id"].cat
    positions = _positions(ids.categories, queries)
    if (positions < 0).any():
        missing = first_few(ids.categories[positions < 0].tolist())
        raise AfbenchError(
            f"{dataset} lacks queries that the annotations name ({missing}); pass the annotations of this dataset."
        )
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
    """Return the query ids in a matcher's output that are not in the dataset."""
    names = system.matches["query_id"].unique().tolist()
    return list(compress(names, _positions(names, audio.queries) < 0))


def _has_times(table: pd.DataFrame) -> bool:
    """Return whether a table has query times. An empty table counts as having them."""
    return set(QUERY_RANGE) <= set(table) or not len(table)


def _long_gaps(annotations: TimeRanges, lengths: Ints) -> TimeRanges:
    """Return the long gaps before, between and after each query's annotations, excluding the margins."""
    queries = np.unique(annotations.group)
    ends = TimeRanges(queries, lengths[queries], lengths[queries])
    covered = TimeRanges(annotations.group, annotations.begin - MARGIN * TICKS, annotations.end + MARGIN * TICKS)
    covered = covered.followed_by(ends)
    covered = covered[np.lexsort((covered.begin, covered.group))]
    begin = np.where(np.diff(covered.group, prepend=-1) == 0, np.roll(covered.latest_ends(), 1), 0)
    gaps = TimeRanges(covered.group, begin, covered.begin)
    return gaps[gaps.length >= SHORTEST_STRETCH * TICKS]


def _positions(names: Iterable[str], queries: pd.Index) -> Ints:
    """Return the index in `queries` of each query id in `names`, or -1 for an id that is not in `queries`.

    A different spelling of an id is accepted, such as `7` for `007`.
    """
    return queries.get_indexer(pd.Index(as_known_ids(names, set(queries)), dtype=object)).astype(np.int64)


def _lengths_and_sources(dataset: PathLike, truth: Truth) -> tuple[Mapping[str, float], list[SourceChunk]]:
    """Return each query's length in seconds, and the chunks of all queries if the dataset has a readable recipe."""
    # This is imported late because it loads the audio code, which scoring does not otherwise need.
    from afbench.generation.planning.recipe import read_recipes

    with open_dataset(dataset, lambda member: member.endswith((".json", ".jsonl"))) as layout:
        manifest = read_manifest(layout.manifest)
        if manifest and manifest.rerecordings:
            return truth.query_seconds or manifest.rerecordings[-1].seconds, []
        seconds: dict[str, float] = {}
        chunks: list[SourceChunk] = []
        try:
            for recipe in read_recipes(layout.recipe):
                query, rate = recipe.query_id, recipe.sample_rate
                seconds[query] = recipe.seconds
                for chunk, (begin, end) in zip(recipe.chunks, recipe.spans, strict=True):
                    source = chunk.begin / rate, (chunk.begin + chunk.length) / rate
                    pieces = chunk.pieces_in_seconds(begin, rate)
                    chunks.append(SourceChunk(query, begin / rate, end / rate, chunk.file, *source, pieces))
        except (AfbenchError, FileNotFoundError):  # A recipe may need a plug-in that is not installed.
            return truth.query_seconds or measure_queries(dataset, set()), []
    return truth.query_seconds or seconds, chunks
