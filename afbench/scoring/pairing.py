"""Annotations and matches as arrays, grouped by query and reference.

A "pair" is a query and a reference that occur together in at least one annotation or match. A "segment" is one
annotation or one match, with a time range in the query and a time range in the reference. Every scoring level takes a
`Pairing` as its input.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from afbench.scoring.ranges import (
    Floats,
    Ints,
    TimeRanges,
    added_lengths,
    clipped,
    covered_lengths,
    overlap_lengths,
    overlapping_rows,
    sort_keys,
    ticks,
)
from afbench.scoring.tags import Tags
from afbench.tables.columns import QUERY_RANGE, RANK, REFERENCE_RANGE


@dataclass(frozen=True)
class Segments:
    """The annotations or the matches of a pairing, sorted by pair, then query range, then reference range.

    If the table lacks the query times or the reference times, those ranges begin and end at 0.
    """

    row: Ints  # This is each segment's row number in the table that it came from.
    query: TimeRanges
    reference: TimeRanges

    def __len__(self) -> int:
        return len(self.row)

    @property
    def pair(self) -> Ints:
        return self.query.group


@dataclass(frozen=True)
class Cover:
    """How much of each annotation is covered by matches, or how much of each match is covered by annotations.

    The covered length is measured separately in the reference and in the query. An annotation and a match cover each
    other only if they overlap both in the query and in the reference.
    """

    reference: Ints
    query: Ints


@dataclass(frozen=True)
class Pairing:
    """One matcher's matches and the annotations, grouped into (query, reference) pairs.

    Pairs are numbered in order of query id and then reference id.

    Attributes:
        query_ids, reference_ids: The sorted ids that occur in either table.
        pair_query, pair_reference: For each pair, its index in `query_ids` and in `reference_ids`.
        annotations, matches: The segments of the two tables.
        tempo: The tempo of each annotation, as a percentage of the reference's tempo.
        tags: The distortion tags of each annotation.
        score: The score of each match, if the matcher reports scores.
        offset: For each match, the reference time minus the query time in seconds, if the matcher reports an offset
            instead of a reference range.
        unit: The unit of the segments' times, in microseconds. For example, `unit` is 1,000,000 if the times are whole
            seconds.
        negative_queries: The number of queries in the dataset that have no annotation, whether or not they have a
            match.
        rank: The rank of each match, if the matcher reports a ranked list of candidates.
        hours: The total length of the dataset's queries, if it is known.
    """

    query_ids: np.ndarray
    reference_ids: np.ndarray
    pair_query: Ints
    pair_reference: Ints
    annotations: Segments
    matches: Segments
    tempo: Floats
    tags: Tags
    score: Floats | None
    offset: Floats | None
    unit: int
    negative_queries: int = 0
    rank: Ints | None = None
    hours: float | None = None

    @property
    def pairs(self) -> int:
        """Return the number of pairs."""
        return len(self.pair_query)

    def above(self, threshold: float) -> "Pairing":
        """Return the pairing without the matches whose score is below `threshold`."""
        return self if self.score is None else self.with_matches(self.score >= threshold)

    def with_matches(self, selection: np.ndarray) -> "Pairing":
        """Return the pairing with only the matches that `selection`, a mask or an index array, selects.

        A pair stays in the list of pairs even if it has no annotation and no match left. Exclude such empty pairs
        before you average over pairs.
        """
        matches = Segments(
            self.matches.row[selection], self.matches.query[selection], self.matches.reference[selection]
        )
        score, offset = (None if values is None else values[selection] for values in (self.score, self.offset))
        rank = None if self.rank is None else self.rank[selection]
        return replace(self, matches=matches, score=score, offset=offset, rank=rank)

    def best_first(self) -> "Pairing":
        """Return the pairing with each query's matches sorted from the highest match score to the lowest.

        This is the order in which the matches are accepted as the threshold is lowered. Among equal scores, longer
        matches come first, and any remaining ties are in the reverse of their current order. The result is meant for
        `Level.gains`. Do not pass it to `Level.count`, which needs the matches sorted by pair.
        """
        assert self.score is not None
        keys = (self.matches.query.length, self.score, -self.pair_query[self.matches.pair])
        return self.with_matches(np.lexsort(keys)[::-1])

    def added_cover(self) -> tuple[Ints, Ints, Cover]:
        """Measure how much new coverage each match adds to the annotations that it overlaps.

        The matches are taken in their current order. A part of an annotation counts only for the first match that
        covers it.

        Return the annotations' indices, the matches' indices and the newly covered lengths. Each of these has one
        element for each overlap between an annotation and a match. The overlaps are sorted by annotation, and then by
        match.
        """
        annotation, match = self.overlapping_in_both
        order = np.lexsort((match, annotation))
        annotation, match = annotation[order], match[order]
        reference = added_lengths(clipped(self.annotations.reference, annotation, self.matches.reference[match]))
        query = added_lengths(clipped(self.annotations.query, annotation, self.matches.query[match]))
        return annotation, match, Cover(reference, query)

    def rows_in_each_pair(self, segments: Segments) -> Ints:
        """Count the segments in each pair."""
        return np.bincount(segments.pair, minlength=self.pairs)

    @cached_property
    def overlapping(self) -> tuple[Ints, Ints]:
        """Return the indices of every annotation and match that belong to the same pair and overlap in the query."""
        return overlapping_rows(self.annotations.query, self.matches.query)

    @cached_property
    def overlapping_in_both(self) -> tuple[Ints, Ints]:
        """Return the indices of every annotation and match that overlap both in the query and in the reference."""
        annotation, match = self.overlapping
        overlaps_in_reference = (
            overlap_lengths(self.annotations.reference[annotation], self.matches.reference[match]) > 0
        )
        return annotation[overlaps_in_reference], match[overlaps_in_reference]

    @cached_property
    def annotation_cover(self) -> Cover:
        """Return how much of each annotation is covered by matches that overlap it in both query and reference."""
        annotation, match = self.overlapping_in_both
        return _cover(self.annotations, annotation, self.matches, match)

    @cached_property
    def match_cover(self) -> Cover:
        """Return how much of each match is covered by annotations that overlap it in both query and reference."""
        annotation, match = self.overlapping_in_both
        return _cover(self.matches, match, self.annotations, annotation)

    @cached_property
    def pair_tags(self) -> np.ndarray:
        """Return the tags of each pair's first annotation as a comma-separated string, or an empty string."""
        first = np.flatnonzero(np.diff(self.annotations.pair, prepend=-1))
        codes = np.full(self.pairs, len(self.tags.sets))
        codes[self.annotations.pair[first]] = self.tags.codes[first]
        return np.array([*map(", ".join, self.tags.sets), ""], dtype=object)[codes]


def _cover(segments: Segments, rows: Ints, covers: Segments, cover_rows: Ints) -> Cover:
    """Measure how much of each of `segments` is covered by `covers`.

    The two index arrays list the overlaps: `covers[cover_rows[k]]` overlaps `segments[rows[k]]`.
    """
    return Cover(
        reference=covered_lengths(segments.reference, rows, covers.reference[cover_rows]),
        query=covered_lengths(segments.query, rows, covers.query[cover_rows]),
    )


def pair_up(annotations: pd.DataFrame, matches: pd.DataFrame, tags: Tags, unit: int) -> Pairing:
    """Group the annotations and matches into (query, reference) pairs.

    Begin times are rounded down and end times are rounded up, to multiples of `unit` microseconds. `tags` holds the
    tags of the annotations, in table order.
    """
    query_ids, queries = _shared_codes(annotations["query_id"], matches["query_id"])
    reference_ids, references = _shared_codes(annotations["reference_id"], matches["reference_id"])
    width = max(len(reference_ids), 1)
    distinct, pair = np.unique(queries * width + references, return_inverse=True)
    annotated = _segments(annotations, pair[: len(annotations)], unit)
    matched = _segments(matches, pair[len(annotations) :], unit)
    return Pairing(
        query_ids=query_ids,
        reference_ids=reference_ids,
        pair_query=distinct // width,
        pair_reference=distinct % width,
        annotations=annotated,
        matches=matched,
        tempo=annotations["tempo"].to_numpy()[annotated.row],
        tags=replace(tags, codes=tags.codes[annotated.row]),
        score=matches["score"].to_numpy()[matched.row] if "score" in matches else None,
        offset=matches["offset"].to_numpy()[matched.row] if "offset" in matches else None,
        unit=unit,
        rank=matches[RANK].to_numpy()[matched.row] if RANK in matches else None,
    )


def _shared_codes(*columns: pd.Series) -> tuple[np.ndarray, Ints]:
    """Return the sorted distinct ids, and one array that gives each cell's position in that list.

    The columns are concatenated in the array. For example, the columns [b, a] and [c] give [a, b, c] and [1, 0, 2].
    """
    used = [column.cat.remove_unused_categories() if _has_unused(column) else column for column in columns]
    names = sorted(dict.fromkeys(name for column in used for name in column.cat.categories.tolist()))
    index = pd.Index(names, dtype=object)
    codes = [index.get_indexer(column.cat.categories)[column.cat.codes.to_numpy()] for column in used]
    return index.to_numpy(), np.concatenate(codes).astype(np.int64)


def _has_unused(column: pd.Series) -> bool:
    """Return whether a categorical column has a category that none of its cells uses."""
    return not np.bincount(column.cat.codes.to_numpy(), minlength=len(column.cat.categories)).all()


def _segments(frame: pd.DataFrame, pair: Ints, unit: int) -> Segments:
    """Convert a table of annotations or matches to sorted `Segments`. `pair` has the pair number of each row."""

    def ranges(begin: str, end: str) -> TimeRanges:
        times = (ticks(frame[name]) if name in frame else np.zeros(len(frame), np.int64) for name in (begin, end))
        return TimeRanges(pair, *times).snapped(unit)

    query, reference = ranges(*QUERY_RANGE), ranges(*REFERENCE_RANGE)
    (primary_key,) = sort_keys((pair, query.begin))
    (secondary_key,) = sort_keys((query.end, reference.begin))
    order = np.lexsort((reference.end, secondary_key, primary_key))
    return Segments(order, query[order], reference[order])
