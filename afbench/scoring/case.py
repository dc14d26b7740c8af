"""Annotations and matches side by side, grouped into (query, reference) pairs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from afbench.scoring.intervals import Floats, Ints, Ranges, covered, overlaps, shared, sort_keys, ticks
from afbench.scoring.tags import Tags, tags_of
from afbench.tables.columns import QUERY_RANGE, REFERENCE_RANGE


@dataclass(frozen=True)
class Segments:
    """One table's rows, ordered by pair, query range and reference range. A range that it lacks is empty."""

    row: Ints  # in the table
    query: Ranges
    reference: Ranges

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
class Case:
    """Pairs are numbered in the order of query id, then reference id. Times are in units of `unit` ticks."""

    query_ids: np.ndarray
    reference_ids: np.ndarray
    pair_query: Ints
    pair_reference: Ints
    annotations: Segments
    matches: Segments
    tempo: Floats
    tags: Tags
    score: Floats | None
    unit: int

    @property
    def pairs(self) -> int:
        return len(self.pair_query)

    def above(self, threshold: float) -> "Case":
        """Without the matches that score less. The pairs stay, so only pooled rates are right."""
        if self.score is None:
            return self
        keep, matches = self.score >= threshold, self.matches
        return replace(
            self,
            matches=Segments(matches.row[keep], matches.query[keep], matches.reference[keep]),
            score=self.score[keep],
        )

    def count(self, segments: Segments) -> Ints:
        return np.bincount(segments.pair, minlength=self.pairs)

    @cached_property
    def overlapping(self) -> tuple[Ints, Ints]:
        """The (annotation, match) rows of one pair whose query ranges overlap."""
        return overlaps(self.annotations.query, self.matches.query)

    @cached_property
    def covers(self) -> tuple[Cover, Cover]:
        """Of the annotations, and of the matches."""
        annotation, match = self.overlapping
        meet = shared(self.annotations.reference[annotation], self.matches.reference[match]) > 0
        annotation, match = annotation[meet], match[meet]

        def cover(own: Segments, rows: Ints, other: Segments, other_rows: Ints) -> Cover:
            reference = covered(own.reference, rows, other.reference[other_rows])
            return Cover(reference, covered(own.query, rows, other.query[other_rows]))

        return cover(self.annotations, annotation, self.matches, match), cover(
            self.matches, match, self.annotations, annotation
        )

    @cached_property
    def pair_tags(self) -> np.ndarray:
        """The tags of each pair's first annotation, as one text."""
        first = np.flatnonzero(np.diff(self.annotations.pair, prepend=-1))
        codes = np.full(self.pairs, len(self.tags.sets))
        codes[self.annotations.pair[first]] = self.tags.codes[first]
        return np.array([*map(", ".join, self.tags.sets), ""], dtype=object)[codes]


def make_case(annotations: pd.DataFrame, matches: pd.DataFrame, unit: int = 1) -> Case:
    query_ids, queries = _shared_codes(annotations["query_id"], matches["query_id"])
    reference_ids, references = _shared_codes(annotations["reference_id"], matches["reference_id"])
    width = max(len(reference_ids), 1)
    distinct, pair = np.unique(queries * width + references, return_inverse=True)
    annotated = _segments(annotations, pair[: len(annotations)], unit)
    matched = _segments(matches, pair[len(annotations) :], unit)
    tags = tags_of(annotations)
    return Case(
        query_ids,
        reference_ids,
        distinct // width,
        distinct % width,
        annotated,
        matched,
        annotations["tempo"].to_numpy()[annotated.row],
        replace(tags, codes=tags.codes[annotated.row]),
        matches["score"].to_numpy()[matched.row] if "score" in matches else None,
        unit,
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
    def ranges(begin: str, end: str) -> Ranges:
        times = (ticks(frame[name]) if name in frame else np.zeros(len(frame), np.int64) for name in (begin, end))
        return Ranges(pair, *times).snapped(unit)

    query, reference = ranges(*QUERY_RANGE), ranges(*REFERENCE_RANGE)
    (first,), (second,) = sort_keys((pair, query.begin)), sort_keys((query.end, reference.begin))
    order = np.lexsort((reference.end, second, first))
    return Segments(order, query[order], reference[order])
