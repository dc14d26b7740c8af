"""Annotations and matches side by side, grouped into (query, reference) pairs."""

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
    """Many `Segment`s as arrays, ordered by pair, query range and reference range. A missing range is empty."""

    row: Ints  # in the table
    query: TimeRanges
    reference: TimeRanges

    def __len__(self) -> int:
        return len(self.row)

    @property
    def pair(self) -> Ints:
        return self.query.group


@dataclass(frozen=True)
class Cover:
    """How much of each segment's two ranges is covered by the other table's segments that meet it."""

    reference: Ints
    query: Ints


@dataclass(frozen=True)
class Pairing:
    """Pairs are numbered in the order of query id, then reference id. Times are in units of `unit` ticks."""

    query_ids: np.ndarray
    reference_ids: np.ndarray
    pair_query: Ints  # each pair's place in `query_ids`
    pair_reference: Ints
    annotations: Segments
    matches: Segments
    tempo: Floats  # of each annotation
    tags: Tags  # of each annotation
    score: Floats | None  # of each match
    offset: Floats | None  # of each match, in seconds, from a matcher that gives only that
    unit: int
    negative_queries: int = 0  # of the dataset, whether or not a match names them
    rank: Ints | None = None  # of each match, from a matcher that lists candidates in order

    @property
    def pairs(self) -> int:
        return len(self.pair_query)

    def above(self, threshold: float) -> "Pairing":
        """Without the matches that score less."""
        return self if self.score is None else self.with_matches(self.score >= threshold)

    def with_matches(self, kept: np.ndarray) -> "Pairing":
        """With only some of the matches. The pairs stay, so a mean over pairs would count some that are gone."""
        matches = Segments(self.matches.row[kept], self.matches.query[kept], self.matches.reference[kept])
        score, offset = (None if values is None else values[kept] for values in (self.score, self.offset))
        rank = None if self.rank is None else self.rank[kept]
        return replace(self, matches=matches, score=score, offset=offset, rank=rank)

    def best_first(self) -> "Pairing":
        """Reorder each query's matches by descending score, then by descending length, then last to first.

        A falling threshold accepts matches in this order. The result is for `Level.gains`, not for `Level.count`.
        """
        assert self.score is not None
        keys = (self.matches.query.length, self.score, -self.pair_query[self.matches.pair])
        return self.with_matches(np.lexsort(keys)[::-1])

    def added_cover(self) -> tuple[Ints, Ints, Cover]:
        """Return the rows of `meeting`, sorted, and the cover that each match adds to that of the earlier matches."""
        annotation, match = self.meeting
        order = np.lexsort((match, annotation))
        annotation, match = annotation[order], match[order]
        reference = added_lengths(clipped(self.annotations.reference, annotation, self.matches.reference[match]))
        query = added_lengths(clipped(self.annotations.query, annotation, self.matches.query[match]))
        return annotation, match, Cover(reference, query)

    def rows_in_each_pair(self, segments: Segments) -> Ints:
        return np.bincount(segments.pair, minlength=self.pairs)

    @cached_property
    def overlapping(self) -> tuple[Ints, Ints]:
        """The (annotation, match) rows of one pair whose query ranges overlap."""
        return overlapping_rows(self.annotations.query, self.matches.query)

    @cached_property
    def meeting(self) -> tuple[Ints, Ints]:
        """The (annotation, match) rows of one pair that overlap both in the query and in the reference."""
        annotation, match = self.overlapping
        meet = overlap_lengths(self.annotations.reference[annotation], self.matches.reference[match]) > 0
        return annotation[meet], match[meet]

    @cached_property
    def annotation_cover(self) -> Cover:
        """How much of each annotation lies under the matches that meet it."""
        annotation, match = self.meeting
        return _cover(self.annotations, annotation, self.matches, match)

    @cached_property
    def match_cover(self) -> Cover:
        """How much of each match lies under the annotations that meet it."""
        annotation, match = self.meeting
        return _cover(self.matches, match, self.annotations, annotation)

    @cached_property
    def pair_tags(self) -> np.ndarray:
        """The tags of each pair's first annotation, as one text."""
        first = np.flatnonzero(np.diff(self.annotations.pair, prepend=-1))
        codes = np.full(self.pairs, len(self.tags.sets))
        codes[self.annotations.pair[first]] = self.tags.codes[first]
        return np.array([*map(", ".join, self.tags.sets), ""], dtype=object)[codes]


def _cover(own: Segments, rows: Ints, other: Segments, other_rows: Ints) -> Cover:
    return Cover(
        reference=covered_lengths(own.reference, rows, other.reference[other_rows]),
        query=covered_lengths(own.query, rows, other.query[other_rows]),
    )


def pair_up(annotations: pd.DataFrame, matches: pd.DataFrame, tags: Tags, unit: int) -> Pairing:
    """Group both tables by pair, with times snapped outward to `unit` ticks. `tags` are those of the annotations."""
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
    """The sorted ids in use, and the place among them of each row of each column in turn."""
    used = [column.cat.remove_unused_categories() if _has_unused(column) else column for column in columns]
    names = sorted(dict.fromkeys(name for column in used for name in column.cat.categories.tolist()))
    index = pd.Index(names, dtype=object)
    codes = [index.get_indexer(column.cat.categories)[column.cat.codes.to_numpy()] for column in used]
    return index.to_numpy(), np.concatenate(codes).astype(np.int64)


def _has_unused(column: pd.Series) -> bool:
    return not np.bincount(column.cat.codes.to_numpy(), minlength=len(column.cat.categories)).all()


def _segments(frame: pd.DataFrame, pair: Ints, unit: int) -> Segments:
    def ranges(begin: str, end: str) -> TimeRanges:
        times = (ticks(frame[name]) if name in frame else np.zeros(len(frame), np.int64) for name in (begin, end))
        return TimeRanges(pair, *times).snapped(unit)

    query, reference = ranges(*QUERY_RANGE), ranges(*REFERENCE_RANGE)
    (first,), (second,) = sort_keys((pair, query.begin)), sort_keys((query.end, reference.begin))
    order = np.lexsort((reference.end, second, first))
    return Segments(order, query[order], reference[order])
